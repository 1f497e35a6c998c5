"""The Laplacian preconditioner, which makes steps smooth."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike

from jaxinv.inversion.problem import Problem
from jaxinv.inversion.regularizers import TotalVariation
from jaxinv.physics.grid import Grid
from jaxinv.trees import Jittable, flatten
from jaxinv.validation import require_shape

Preconditioner = Callable[[Any], Any] | Literal["auto"] | None


class Laplacian(Jittable):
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
        return self.root(values / jnp.sqrt(self.eigenvalues))

    def root(self, amplitudes: Array) -> Array:
        """S y, where S Sᵀ is this preconditioner."""
        values = amplitudes / jnp.sqrt(self.eigenvalues)
        for vectors in self.eigenvectors:
            values = jnp.tensordot(values, vectors, (0, 1), precision="highest")
        return values


class Smoother(eqx.Module):
    """A method's choice of preconditioner, settled for one problem."""

    fixed: Callable[[Any], Any] | None
    varying: TotalVariation | None  # gives a new one at each step

    def __init__(self, choice: Preconditioner, problem: Problem, params: Any) -> None:
        self.fixed, self.varying, grid = None, None, problem.forward.grid
        if choice is None or callable(choice):
            self.fixed = choice
        elif not isinstance(choice, str) or choice != "auto":
            raise ValueError(f'preconditioner must be a function, "auto" or None, not {choice!r}.')
        else:
            if isinstance(problem.regularizer, TotalVariation):
                self.varying = problem.regularizer
            if grid is not None and eqx.is_array(params) and params.shape == grid.shape:
                self.fixed = Laplacian(grid)

    def at(self, params: Any) -> Callable[[Array], Array]:
        """The preconditioner for flattened gradients at `params`."""
        function = self.fixed if self.varying is None else self.varying.preconditioner(params)
        return _on_vectors(function, params)

    def root_at(self, params: Any) -> Callable[[Array], Array]:
        """A change of flattened variables that is the same at all parameters."""
        return _on_vectors(
            self.fixed.root if isinstance(self.fixed, Laplacian) else self.fixed, params
        )


def _on_vectors(function: Callable[[Any], Any] | None, like: Any) -> Callable[[Array], Array]:
    if function is None:
        return lambda vector: vector
    _, unflatten = flatten(like)
    return lambda vector: flatten(function(unflatten(vector)))[0].astype(vector.dtype)


def _modes(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs of −d²/dx² on one axis, orthonormal under the cells' widths."""
    links = 2 / (widths[1:] + widths[:-1])
    diagonal = (np.append(links, 0) + np.append(0, links)) / widths
    scale = np.sqrt(widths)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, -links / (scale[1:] * scale[:-1]))
    values[0] = 0
    return values, vectors / scale[:, None]
