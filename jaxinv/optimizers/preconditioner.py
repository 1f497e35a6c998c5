"""Preconditioners that shape a step: smooth, or stronger at depth."""

import functools
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import TotalVariation
from jaxinv.trees import Jittable, flatten, to_device
from jaxinv.validation import (
    require_finite,
    require_function,
    require_positive,
    require_shape,
    result_shape,
)

Preconditioner = Callable[[PyTree], PyTree] | Literal["auto"] | None


class Laplacian(Jittable):
    """The inverse of −∇² + μ on a grid's cells, with no flux through the walls.

    The inverse is exact, from the eigenvectors along each axis, on stretched grids too.

    Args:
        length: over which it smooths, 1/√μ. By default μ is the least positive eigenvalue of −∇²,
            so a constant counts like the smoothest variation.
    """

    eigenvectors: tuple[Array, ...]
    eigenvalues: Array

    def __init__(self, grid: Grid, *, length: float | None = None) -> None:
        require_grid(grid)
        values, vectors = zip(*map(_modes, grid.widths), strict=True)
        shift = min((axis[1] for axis in values if len(axis) > 1), default=1.0)
        if length is not None:
            require_positive("length", length)
            shift = length**-2
        self.eigenvectors = tuple(map(to_device, vectors))
        self.eigenvalues = to_device(functools.reduce(np.add.outer, values) + shift)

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


class DepthWeighting(Jittable):
    """Scales steps by depth to a power, to make up for what surface data lose with depth.

    Args:
        power: of the depth of a cell's centre. Two cells are added, so the top row can move too.
        length: also smooth over this length, as `Laplacian` does.
    """

    root_weights: Array
    smoothing: Laplacian | None

    def __init__(self, grid: Grid, *, power: float = 1.0, length: float | None = None) -> None:
        require_grid(grid)
        require_finite("power", power)
        depth = grid.centers[-1] + 2 * grid.widths[-1][0]
        self.root_weights = to_device((depth / depth.max()) ** (power / 2))
        self.smoothing = None if length is None else Laplacian(grid, length=length)

    def __call__(self, gradient: ArrayLike) -> Array:
        require_shape("params", gradient, self.root_weights.shape, "the preconditioner's grid")
        values = self.root_weights * gradient
        return self.root_weights * (values if self.smoothing is None else self.smoothing(values))

    def root(self, amplitudes: Array) -> Array:
        """S y, where S Sᵀ is this preconditioner."""
        smooth = amplitudes if self.smoothing is None else self.smoothing.root(amplitudes)
        return self.root_weights * smooth


class Smoother(eqx.Module):
    """A method's choice of preconditioner, settled for one problem."""

    fixed: Callable[[PyTree], PyTree] | None
    varying: TotalVariation | None  # gives a new one at each step

    def __init__(self, choice: Preconditioner, problem: Problem, params: PyTree) -> None:
        self.fixed, self.varying, grid = None, None, problem.forward.grid
        if choice is None or callable(choice):
            self.fixed = None if choice is None else _checked(choice, params)
        elif not isinstance(choice, str) or choice != "auto":
            found = repr(choice) if isinstance(choice, str) else type(choice).__name__
            raise ValueError(f'preconditioner must be a function, "auto" or None, not {found}.')
        else:
            if isinstance(problem.regularizer, TotalVariation):
                self.varying = problem.regularizer
            if grid is not None and eqx.is_array(params) and params.shape == grid.shape:
                length = problem.forward.smoothing_length(problem.model(params))
                self.fixed = Laplacian(grid, length=length)

    def at(self, params: PyTree) -> Callable[[Array], Array]:
        """The preconditioner for flattened gradients at `params`."""
        function = self.fixed if self.varying is None else self.varying.preconditioner(params)
        return _on_vectors(function, params)

    def root_at(self, params: PyTree) -> Callable[[Array], Array]:
        """A change of flattened variables that is the same at all parameters."""
        return _on_vectors(
            self.fixed.root if isinstance(self.fixed, Laplacian | DepthWeighting) else self.fixed,
            params,
        )


def _checked(function: Callable, params: PyTree) -> Callable:
    require_function("preconditioner", function, "ji.Laplacian(grid)")
    given, found = (
        result_shape("preconditioner", lambda tree, f=f: flatten(f(tree))[0], params).size
        for f in (lambda tree: tree, function)
    )
    if found != given:
        raise ValueError(
            f"preconditioner must map a gradient to a step like the parameters, which hold {given} "
            f"values, but returns {found}."
        )
    return function


def _on_vectors(
    function: Callable[[PyTree], PyTree] | None, like: PyTree
) -> Callable[[Array], Array]:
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
