"""Penalties on parameters that live on a grid. Any function to a scalar can serve as well."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxinv.linalg.stencil import along_axis, shift, unit_offset
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.solvers.multigrid import Multigrid, network_stencil
from jaxinv.trees import Jittable, flatten, to_device
from jaxinv.validation import require_finite, require_positive, require_shape


class Smoothness(Jittable):
    """½ ∫ |∇(params − reference)|², which favours smooth models."""

    grid: Grid
    reference: Array

    def __init__(self, grid: Grid, *, reference: ArrayLike = 0.0) -> None:
        self.grid, self.reference = grid, _checked_reference(grid, reference)

    def __call__(self, params: ArrayLike) -> Float[Array, ""]:
        return jnp.sum(self.grid.volumes * _squared_slope(self.grid, params, self.reference)) / 2


class TotalVariation(Jittable):
    """∫ |∇(params − reference)|, which favours blocks with sharp edges.

    Edges form over many steps, so the weight is lowered gently and runs take longer.

    Args:
        smoothing: jumps between neighbouring cells that are smaller than this are penalized
            quadratically, which makes the penalty differentiable.
    """

    grid: Grid
    reference: Array
    smoothing: Array

    def __init__(self, grid: Grid, *, reference: ArrayLike = 0.0, smoothing: float = 0.002) -> None:
        require_positive("smoothing", smoothing)
        self.grid, self.reference = grid, _checked_reference(grid, reference)
        self.smoothing = to_device(smoothing, float)

    def __call__(self, params: ArrayLike) -> Float[Array, ""]:
        return jnp.sum(self.grid.volumes * (self._slope(params) - self._least_slope()))

    def surrogate(self, params: ArrayLike) -> Callable[[ArrayLike], Array]:
        """The quadratic that touches the penalty from above at `params`, up to a constant.

        The true Hessian vanishes across an edge, where Newton steps would therefore overshoot.
        """
        weights = self.grid.volumes / self._slope(params)
        return lambda other: jnp.sum(weights * _squared_slope(self.grid, other, self.reference)) / 2

    def preconditioner(self, params: ArrayLike) -> Callable[[Array], Array]:
        """About the inverse of the surrogate's Hessian, which lets steps sharpen edges."""
        grid, links = self.grid, []
        weights = jnp.asarray(grid.volumes) / self._slope(params)
        for axis, widths in enumerate(grid.widths):
            nearness = np.append(2 / (widths[1:] + widths[:-1]), 0)
            on_faces = (weights + shift(weights, unit_offset(axis, grid.ndim))) / 2
            links.append(on_faces * along_axis(nearness**2, axis, grid.ndim))
        # As for `Laplacian`, a constant counts like the smoothest variation.
        leak = weights * (np.pi / max(grid.extent)) ** 2
        centers = [(nodes[1:] + nodes[:-1]) / 2 for nodes in grid.nodes]
        return Multigrid().set_up(network_stencil(links, leak, centers))

    def _least_slope(self) -> Array:
        return self.smoothing / self.grid.volumes ** (1 / self.grid.ndim)

    def _slope(self, params: ArrayLike) -> Array:
        squared = _squared_slope(self.grid, params, self.reference)
        return jnp.sqrt(squared + self._least_slope() ** 2)


def linearize_penalty(regularizer: Callable | None, params: PyTree) -> tuple[Array, Callable]:
    """The gradient in flattened parameters, and products with the curvature that steps assume."""
    vector, unflatten = flatten(params)
    if regularizer is None:
        return jnp.zeros_like(vector), jnp.zeros_like
    surrogate = getattr(regularizer, "surrogate", None)
    penalty = regularizer if surrogate is None else surrogate(params)
    return jax.linearize(jax.grad(lambda vector: penalty(unflatten(vector))), vector)


def _squared_slope(grid: Grid, params: ArrayLike, reference: Array) -> Array:
    """|∇(params − reference)|² in each cell: the mean over its two faces along each axis."""
    require_shape("params", params, grid.shape, "the regularizer's grid")
    values, total = jnp.asarray(params) - reference, jnp.zeros(())
    for axis, widths in enumerate(grid.widths):
        distance = along_axis((widths[1:] + widths[:-1]) / 2, axis, grid.ndim)
        on_faces = (jnp.diff(values, axis=axis) / distance) ** 2 / 2
        for side in ((0, 1), (1, 0)):
            total += jnp.pad(on_faces, [side if a == axis else (0, 0) for a in range(grid.ndim)])
    return total


def _checked_reference(grid: Grid, reference: ArrayLike) -> Array:
    require_grid(grid)
    if np.ndim(reference):
        require_shape("reference", reference, grid.shape, "one value a cell")
    require_finite("reference", reference)
    return to_device(reference, float)
