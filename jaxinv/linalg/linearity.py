"""A check that a function which stands for a matrix is linear."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.trees import is_traced

SCALE = 1024.0  # brings out a weak term of higher order
TOLERANCE = 1e-2  # It leaves room for a function that holds a loose iterative solve.


def require_linear(name: str, function: Callable[[Array], object], x: jax.ShapeDtypeStruct) -> None:
    """Try it on four vectors shaped like x, where values are known: not under `jit`."""
    images = _images(function, x)
    if images is None or is_traced(images):
        return
    zero, first, second, combined = np.asarray(images).reshape(4, -1)
    size = np.abs([first, second]).max(initial=0)
    if not size < np.finfo(zero.dtype).max / (2 * SCALE):  # The run reports that as a failure.
        return
    if zero.any():
        raise ValueError(
            f"{name} is not linear: it maps zero to values of up to {np.abs(zero).max():.3g}. "
            "Move the constant term to the right-hand side."
        )
    if not np.abs(combined / SCALE - (first - second)).max(initial=0) <= TOLERANCE * size:
        raise ValueError(
            f"{name} is not linear: f(a x + b y) differs from a f(x) + b f(y). Pass its "
            "linearization at a point, from jax.linearize."
        )


@eqx.filter_jit
def _images(function: Callable, x: jax.ShapeDtypeStruct) -> Array | None:
    traced, image = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    # A call to the host may be dear or be counted, so it is trusted. Callers refuse other results.
    if "callback[" in str(traced) or not isinstance(image, jax.ShapeDtypeStruct):
        return None
    places = jnp.arange(math.prod(x.shape), dtype=jnp.finfo(x.dtype).dtype).reshape(x.shape)
    first, second = jnp.sin(1 + 2.1 * places), jnp.cos(2 + 0.7 * places)
    vectors = jnp.stack([0 * first, first, second, SCALE * (first - second)]).astype(x.dtype)
    return jax.lax.map(lambda x: 1.0 * function(x), vectors)
