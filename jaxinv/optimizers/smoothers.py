"""Preconditioners that shape a step: smooth, or stronger at depth."""

import functools
from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.trees import Jittable, map_arrays, to_device
from jaxinv.validation import require_finite, require_positive, require_shape


class AbstractSmoother(Jittable):
    """A preconditioner S Sᵀ for one array on a grid. On a pytree it acts on every array."""

    def __call__(self, gradient: PyTree) -> PyTree:
        return map_arrays(lambda values: self._factor(self._transposed(values)), gradient)

    def root(self, amplitudes: PyTree) -> PyTree:
        """S y."""
        return map_arrays(self._factor, amplitudes)

    @abstractmethod
    def _factor(self, amplitudes: Array) -> Array: ...

    @abstractmethod
    def _transposed(self, gradient: ArrayLike) -> Array: ...


class Laplacian(AbstractSmoother):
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

    def _transposed(self, gradient: ArrayLike) -> Array:
        require_shape("params", gradient, self.eigenvalues.shape, "the preconditioner's grid")
        values = jnp.asarray(gradient)
        # Each contraction moves the first axis last, so a round of them restores the order.
        for vectors in self.eigenvectors:
            values = jnp.tensordot(values, vectors, (0, 0), precision="highest")
        return values / jnp.sqrt(self.eigenvalues)

    def _factor(self, amplitudes: Array) -> Array:
        values = amplitudes / jnp.sqrt(self.eigenvalues)
        for vectors in self.eigenvectors:
            values = jnp.tensordot(values, vectors, (0, 1), precision="highest")
        return values


class DepthWeighting(AbstractSmoother):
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

    def _transposed(self, gradient: ArrayLike) -> Array:
        require_shape("params", gradient, self.root_weights.shape, "the preconditioner's grid")
        values = self.root_weights * gradient
        return values if self.smoothing is None else self.smoothing._transposed(values)

    def _factor(self, amplitudes: Array) -> Array:
        smooth = amplitudes if self.smoothing is None else self.smoothing.root(amplitudes)
        return self.root_weights * smooth


def _modes(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs of −d²/dx² on one axis, orthonormal under the cells' widths."""
    links = 2 / (widths[1:] + widths[:-1])
    diagonal = (np.append(links, 0) + np.append(0, links)) / widths
    scale = np.sqrt(widths)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, -links / (scale[1:] * scale[:-1]))
    values[0] = 0
    return values, vectors / scale[:, None]
