"""`jit` for the library's own programs, with XLA's settings for a GPU.

By default XLA times several kernels for each matrix product and reduction, and keeps the fastest.
That takes longer than most inversions run, and the choice, and so the rounding, can differ between
processes. The settings here hold for one program each, so a user's own programs keep theirs.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Without Triton, matrix products go to cuBLAS, whose kernels need no compilation.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def jit(function: Callable[Arguments, Result], **settings: object) -> Callable[Arguments, Result]:
    """`jax.jit`, with `GPU_OPTIONS` on a GPU."""
    return _with_options(functools.partial(jax.jit, **settings), function)


def filter_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`equinox.filter_jit`, with `GPU_OPTIONS` on a GPU."""
    return _with_options(eqx.filter_jit, function)


def default_platform() -> str:
    """The kind of device on which new arrays lie: "cpu", "gpu" or "tpu"."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def _with_options(transform: Callable, function: Callable) -> Callable:
    plain = transform(function)
    with_options = functools.cache(lambda: transform(function, compiler_options=GPU_OPTIONS))

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        # JAX takes options only for the outermost program, which a transformed call may not be.
        takes_options = default_platform() == "gpu" and not _is_transformed()
        return (with_options() if takes_options else plain)(*args, **kwargs)

    return call


def _is_transformed() -> bool:
    """Whether the caller runs under `jit`, `grad`, `vmap` or another transformation."""
    current = get_opaque_trace_state()
    with eval_context():
        return current != get_opaque_trace_state()
