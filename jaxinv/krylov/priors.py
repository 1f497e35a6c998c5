"""What is known about a solution, in the forms that the Krylov methods take."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.validation import require_count


def polynomials(
    shape: int | Sequence[int], degree: int
) -> Float[np.ndarray, "unknowns directions"]:
    """Orthonormal columns that span the polynomials up to a total degree, on a line or an image."""
    sides = np.atleast_1d(shape).tolist()
    require_count("degree", degree, least=0)
    for side in sides:
        require_count(f"Each side, for degree {degree},", side, least=degree + 1)
    axes = [
        np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), degree))[0].T
        for side in sides
    ]
    powers = [p for p in np.ndindex((degree + 1,) * len(sides)) if sum(p) <= degree]
    factors = ([axis[power] for axis, power in zip(axes, each, strict=True)] for each in powers)
    return np.column_stack([functools.reduce(np.kron, each) for each in factors])


def piecewise_constant(size: int, jumps: Sequence[int]) -> Float[np.ndarray, "unknowns pieces"]:
    """A column of ones for each piece. A jump at i lies between entries i − 1 and i, from 0."""
    require_count("size", size)
    edges = np.array([0, *np.atleast_1d(jumps), size])
    if edges.dtype.kind not in "iu" or (np.diff(edges) <= 0).any():
        raise ValueError(f"jumps must be rising whole numbers from 1 to {size - 1}, not {jumps}.")
    return np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=0)


def integration(order: int) -> Callable[[Array], Array]:
    """Repeated sums along a line, which invert the difference of that order.

    As the smoother of `pcgls` it goes with W = `polynomials(n, order − 1)`.
    """
    require_count("order", order)
    return jax.tree_util.Partial(_integrate, order)


def _integrate(order: int, values: Array) -> Array:
    for _ in range(order):
        values = jnp.cumsum(values, axis=0)
    return values
