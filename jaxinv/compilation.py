"""`jit` for the library's own programs: their settings on a GPU, and how long they are kept.

By default XLA times several kernels for each matrix product and reduction, and keeps the fastest.
That takes longer than most inversions run, and the choice, and so the rounding, can differ between
processes. The settings here hold for one program each, so a user's own programs keep theirs.

JAX would keep a program for every mesh that a process has seen. Here all are dropped once there are
too many, and those with a user's code in them when that code has changed.
"""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxinv.user_code import has_changed, user_code

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Without Triton, matrix products go to cuBLAS, whose kernels need no compilation.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
MOST_PROGRAMS = 150  # An inversion compiles 10 to 30, of a few megabytes each.
# Each kernel of a CPU holds three memory mappings, and XLA crashes if Linux refuses one.
SPARE_MAPPINGS = 10_000


class _Statics:
    """What a program's arguments hold besides their arrays, such as a mesh's index tables.

    JAX keeps the static arguments of Equinox's programs in a cache that nothing public clears. So
    they lie in this box, which can be emptied.
    """

    def __init__(self, structure: PyTree, leaves: tuple) -> None:
        self.contents: tuple | None = structure, leaves
        self._hash = hash(self.contents)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Statics) and self.contents == other.contents

    def joined(self, arrays: list) -> PyTree:
        assert self.contents is not None
        structure, leaves = self.contents[0], iter(self.contents[1])
        return structure.unflatten([next(leaves) if each is None else each for each in arrays])


class _Programs:
    """The jitted copies of the library's functions. A new copy shares no program with the last."""

    def __init__(self) -> None:
        self.copies: dict[tuple[Callable, bool], Callable] = {}
        self.with_user_code: set[Callable] = set()
        self.traces = self.count = 0  # The count is that of programs since all were dropped.
        self.boxes: list[_Statics] = []
        self.least_free_mappings = SPARE_MAPPINGS

    def drop_user_code(self) -> None:
        self.copies = {k: v for k, v in self.copies.items() if k[0] not in self.with_user_code}
        self.with_user_code.clear()

    def drop_all(self) -> None:
        """JAX's own caches hold the meshes too, so the user's programs go with ours."""
        for box in self.boxes:
            box.contents = None
        self.copies, self.with_user_code, self.boxes, self.count = {}, set(), [], 0
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()

    def note_compilation(self) -> None:
        self.count += 1
        is_crowded = _free_mappings() < self.least_free_mappings
        if is_crowded or self.count > MOST_PROGRAMS:
            self.drop_all()
        if is_crowded:
            # If other code holds the mappings, dropping every new program would not help.
            self.least_free_mappings = min(SPARE_MAPPINGS, _free_mappings() // 2)


_programs = _Programs()


def jit(function: Callable[Arguments, Result], **settings: object) -> Callable[Arguments, Result]:
    """`jax.jit`, with `GPU_OPTIONS` on a GPU."""
    return _managed(functools.partial(jax.jit, **settings), function)


def filter_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`equinox.filter_jit`, with `GPU_OPTIONS` on a GPU."""

    @functools.wraps(function)  # The program takes its name.
    def on_arrays(statics: _Statics, arrays: list) -> Result:
        _programs.boxes.append(statics)  # This runs only when a program is traced.
        args, kwargs = statics.joined(arrays)
        if any(user_code((args, kwargs))):
            _programs.with_user_code.add(on_arrays)
        return function(*args, **kwargs)  # pyright: ignore[reportCallIssue]

    vars(on_arrays)["__signature__"] = inspect.signature(lambda statics, arrays: None)
    program = _managed(eqx.filter_jit, on_arrays)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(leaf for leaf, array in zip(leaves, arrays, strict=True) if array is None)
        return program(_Statics(structure, others), arrays)

    return call


def refresh(call: Callable, owner: PyTree, *arguments: PyTree) -> bool:
    """Compile anew if the user's code in `owner` makes `call(owner, *arguments)` differ by now.

    Returns whether it does.
    """
    if changed := has_changed(call, owner, *arguments):
        _programs.drop_user_code()
    return changed


def default_platform() -> str:
    """The kind of device on which new arrays lie: "cpu", "gpu" or "tpu"."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def _managed(transform: Callable, function: Callable) -> Callable:
    def copy(takes_options: bool) -> Callable:
        @functools.wraps(function)
        def traced(*args: object, **kwargs: object) -> object:
            _programs.traces += 1
            return function(*args, **kwargs)

        return transform(traced, **({"compiler_options": GPU_OPTIONS} if takes_options else {}))

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        # JAX takes options only for the outermost program, which a transformed call may not be.
        is_outermost = not _is_transformed()
        key = function, is_outermost and default_platform() == "gpu"
        if (program := _programs.copies.get(key)) is None:
            program = _programs.copies[key] = copy(key[1])
        before = _programs.traces
        result = program(*args, **kwargs)
        if is_outermost and _programs.traces > before:
            _programs.note_compilation()
        return result

    return call


def _is_transformed() -> bool:
    """Whether the caller runs under `jit`, `grad`, `vmap` or another transformation."""
    current = get_opaque_trace_state()
    with eval_context():
        return current != get_opaque_trace_state()


def _free_mappings() -> int:
    """Only Linux has a limit."""
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    return SPARE_MAPPINGS
