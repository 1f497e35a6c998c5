"""The C++ kernels in `native`: loading them, and calling them in programs for a CPU."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxinv.compilation import default_platform, jit
from jaxinv.validation import require_choice, warn

Outputs = TypeVar("Outputs")

INSTRUCTION_SETS = "baseline", "avx2", "avx512"  # Each includes those before it.
_HANDLERS = "factorize", "substitute", "coarsen", "cycle", "cg"
_RESOURCE_EXHAUSTED = 8  # XLA's error code

# Unlike a global variable, this is part of the key under which `jit` keeps its programs.
_pure_jax = jax.make_user_context(default_value=False)


@contextlib.contextmanager
def pure_jax() -> Iterator[None]:
    """A context in which solvers run in pure JAX on the CPU too, as they do on GPUs and TPUs.

    To do so in a whole process, set the environment variable `JAXINV_KERNELS=none`.

    Examples:
        >>> A = ji.Stencil({(0, 0): np.full((2, 2), 4.0), (1, 0): -1, (0, 1): -1}, symmetric=True)
        >>> with ji.pure_jax():
        ...     print(ji.solve(A, np.ones(4), solver=ji.NestedDissection()).value.round(6))
        [0.5 0.5 0.5 0.5]
    """
    with _pure_jax(True):
        yield


def have_kernels(dtype: DTypeLike) -> bool:
    """Whether what is traced now may use the kernels, for a matrix of this type."""
    return not _pure_jax.value and np.dtype(dtype).char in "fdFD" and _library() is not None


def kernels_by_default(dtype: DTypeLike) -> bool:
    """Whether what is traced now will run on the kernels, unless its arrays are put elsewhere."""
    return default_platform() == "cpu" and have_kernels(dtype)


class Cost(NamedTuple):
    """Of a multifrontal factorization, in scalars, multiplications and fronts."""

    factors: float
    workspace: float
    work: float
    fronts: float


def analyze(pattern: np.ndarray, most_scalars: float) -> Cost:
    """The symbolic phase, for a pattern in the form that native/pattern.h describes.

    The kernels keep its outcome, unless the factorization would exceed `most_scalars`.
    """
    library, cost, message = _library(), (ctypes.c_double * 4)(), ctypes.create_string_buffer(200)
    assert library is not None
    words = np.ascontiguousarray(pattern, np.int32)
    code = library.jaxinv_analyze(
        ctypes.c_void_p(words.ctypes.data),
        ctypes.c_int64(words.size),
        ctypes.c_double(most_scalars),
        cost,
        message,
        ctypes.c_size_t(len(message)),
    )
    if code:
        raise (MemoryError if code == _RESOURCE_EXHAUSTED else ValueError)(message.value.decode())
    return Cost(*cost)


def call(
    handler: str, results: Sequence[jax.ShapeDtypeStruct], *arrays: Array, **attributes: object
) -> Sequence[Array]:
    """One of the handlers in native/bindings.cc."""
    kernel = jax.ffi.ffi_call(f"jaxinv_{handler}", results, vmap_method="sequential")
    return kernel(*arrays, **attributes)


def by_device(
    native: Callable[..., Outputs], portable: Callable[..., Outputs], *arguments: PyTree[Array]
) -> Outputs:
    """`native(*arguments)` in a program for a CPU, and `portable(*arguments)` in any other.

    `jax.lax.platform_dependent` would trace both, which takes longer than compiling the kernel's
    call. Here `portable` is traced only when it is lowered, so it may also raise an error there.
    Neither is differentiated.
    """
    arrays, structure = jax.tree.flatten(arguments)
    traced, outputs = jax.make_jaxpr(native, return_shape=True)(*arguments)

    def on_leaves(function: Callable[..., Outputs]) -> Callable[..., list[Array]]:
        return lambda *arrays: jax.tree.leaves(function(*structure.unflatten(arrays)))

    leaves = _by_device.bind(
        *arrays,
        native=on_leaves(native),
        portable=on_leaves(portable),
        outputs=tuple(traced.out_avals),
    )
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)


@functools.cache
def _library() -> ctypes.CDLL | None:
    limit = os.environ.get("JAXINV_KERNELS") or INSTRUCTION_SETS[-1]
    require_choice("JAXINV_KERNELS", limit, ("none", *INSTRUCTION_SETS))
    if limit == "none":
        return None
    folder = Path(__file__).parent / "native"
    try:
        level = ctypes.CDLL(str(folder / "kernels_baseline.so")).jaxinv_instruction_level()
        name = INSTRUCTION_SETS[min(level, INSTRUCTION_SETS.index(limit))]
        library = ctypes.CDLL(str(folder / f"kernels_{name}.so"))
    except OSError as error:
        warn(
            f"jaxinv's CPU kernels cannot be loaded, so its solvers run in pure JAX, several times "
            f"slower. `pip install .` builds them, except on Windows. The cause: {error}"
        )
        return None
    for handler in _HANDLERS:
        target = f"jaxinv_{handler}"
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library[target]), platform="cpu")
    return library


def _evaluate(*arrays: Array, **params: object) -> list[Array]:
    with jax.disable_jit(False):
        return jit(functools.partial(_by_device.bind, **params))(*arrays)


def _output_types(*_: ShapedArray, outputs: tuple[ShapedArray, ...], **__: object) -> tuple:
    return outputs


def _lower(
    context: mlir.LoweringRuleContext,
    *values: object,
    on_cpu: bool,
    native: Callable,
    portable: Callable,
    outputs: tuple[ShapedArray, ...],
) -> Sequence:
    # An exported program must run where jaxinv is not installed.
    is_native = on_cpu and not context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(native if is_native else portable)(context, *values)


def _batch(
    _: object,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    native: Callable,
    portable: Callable,
    outputs: tuple[ShapedArray, ...],
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return by_device(native, portable, *arrays), [None] * len(outputs)
    native, portable = (jax.vmap(function, tuple(axes)) for function in (native, portable))
    return by_device(native, portable, *arrays), [0] * len(outputs)


_by_device = Primitive("jaxinv_by_device")
_by_device.multiple_results = True
_by_device.def_impl(_evaluate)
_by_device.def_abstract_eval(_output_types)
mlir.register_lowering(_by_device, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_by_device, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.fancy_primitive_batchers[_by_device] = _batch
