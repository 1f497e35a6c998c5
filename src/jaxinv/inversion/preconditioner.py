"""The Laplacian preconditioner, which makes steps smooth."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike

from jaxinv.physics.grid import Grid
from jaxinv.validation import require_shape

Preconditioner = Callable[[Any], Any] | Literal["auto"] | None


class Laplacian(eqx.Module):
    """The inverse of −∇² + μ on a grid's cells, with no flux through the walls.

    μ is the least positive eigenvalue of −∇², so a constant counts like the smoothest variation.
    The inverse is exact, from the eigenvectors along each axis, on stretched grids too.
    """

    eigenvectors: tuple[Array, ...]
    eigenvalues: Array

    def __init__(self, grid: Grid) -> None:
        values, vectors = zip(*map(_modes, grid.widths), strict=True)
        shift = min((axis[1] for axis in values if len(axis) > 1), default=1.0)
        self.eigenvectors = tuple(map(jnp.asarray, vectors))
        self.eigenvalues = jnp.asarray(functools.reduce(np.add.outer, values) + shift)

    def __call__(self, gradient: ArrayLike) -> Array:
        require_shape("params", gradient, self.eigenvalues.shape, "the preconditioner's grid")
        values = jnp.asarray(gradient)
        # Each contraction moves the first axis last, so a round of them restores the order.
        for vectors in self.eigenvectors:
            values = jnp.tensordot(values, vectors, (0, 0), precision="highest")
        values = values / self.eigenvalues
        for vectors in self.eigenvectors:
            values = jnp.tensordot(values, vectors, (0, 1), precision="highest")
        return values


def choose_preconditioner(
    choice: Preconditioner, grid: Grid | None, params: Any
) -> Callable | None:
    if not isinstance(choice, str) and (choice is None or callable(choice)):
        return choice
    if not isinstance(choice, str) or choice != "auto":
        raise ValueError(f'preconditioner must be a function, "auto" or None, but is {choice!r}.')
    on_grid = grid is not None and eqx.is_array(params) and params.shape == grid.shape
    return Laplacian(grid) if grid is not None and on_grid else None


def _modes(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs of −d²/dx² on one axis, orthonormal under the cells' widths."""
    links = 2 / (widths[1:] + widths[:-1])
    diagonal = (np.append(links, 0) + np.append(0, links)) / widths
    scale = np.sqrt(widths)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, -links / (scale[1:] * scale[:-1]))
    values[0] = 0
    return values, vectors / scale[:, None]
