"""A check that a function which stands for a matrix is linear."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import filter_jit
from jaxinv.linalg.operator import white_noise
from jaxinv.trees import is_traced
from jaxinv.validation import warn

SCALE = 1024.0  # brings out a weak term of higher order
# Relative misses that warn and that are refused. A function may hold a loose iterative solve.
SUSPECT, NOT_LINEAR = 1e-3, 1e-2


def require_linear(
    name: str,
    function: Callable[[Array], object],
    x: jax.ShapeDtypeStruct,
    over_reals: bool = False,
    remedy: str | None = None,
) -> None:
    """Try it on four vectors shaped like x, where values are known: not under `jit`.

    Args:
        over_reals: allow maps of a complex x, such as conjugation, that keep only real factors.
        remedy: ends the message. With one, a function that calls the host is tried too.
    """
    factor = SCALE if over_reals or x.dtype.kind != "c" else SCALE * (0.6 + 0.8j)
    images = _images(function, x, factor, remedy is None)
    if images is None or is_traced(images):
        return
    zero, first, second, combined = np.asarray(images).reshape(4, -1)
    size = np.abs([first, second]).max(initial=0)
    if not size < np.finfo(zero.dtype).max / (2 * SCALE):  # The run reports that as a failure.
        return
    if zero.any():
        raise ValueError(
            f"{name} is not linear: it maps zero to values of up to {np.abs(zero).max():.3g}. "
            + (remedy or "Move the constant term to the right-hand side.")
        )
    miss = np.abs(combined / factor - (first - second)).max(initial=0)
    if not miss <= NOT_LINEAR * size:
        raise ValueError(
            f"{name} is not linear: f(a x + b y) differs from a f(x) + b f(y)"
            f"{' for complex a and b' * isinstance(factor, complex)}. "
            + (remedy or "Pass its linearization at a point, from jax.linearize.")
        )
    if miss > SUSPECT * size:
        warn(f"{name} is linear only to {miss / size:.1%}, so residuals will be as far off.")


@filter_jit
def _images(
    function: Callable, x: jax.ShapeDtypeStruct, factor: complex, trusts_host: bool
) -> Array | None:
    traced, image = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    # A call to the host may be dear or be counted, so it is trusted. Callers refuse other results.
    if (trusts_host and "callback[" in str(traced)) or not isinstance(image, jax.ShapeDtypeStruct):
        return None
    parts = white_noise((2, 2, *x.shape), x.dtype) - 0.3  # No filter removes noise with a mean.
    first, second = parts[0] + 1j * parts[1] if x.dtype.kind == "c" else parts[0]
    vectors = jnp.stack([0 * first, first, second, factor * (first - second)]).astype(x.dtype)
    return jax.lax.map(lambda x: 1.0 * function(x), vectors)
