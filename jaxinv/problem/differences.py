"""Differences between the cells of a grid."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.trees import to_device
from jaxinv.validation import require_shape

# Across the two faces of each cell along each axis, scaled so that their squares sum to |∇|².
Slopes = Float[Array, "axes 2 *cells"]


class Differences(eqx.Module):
    """It holds the widths as arrays, so that all grids of one shape share their programs."""

    widths: tuple[Array, ...]

    def __init__(self, grid: Grid) -> None:
        require_grid(grid)
        self.widths = tuple(map(to_device, grid.widths))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.widths))

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, [np.asarray(widths, float) for widths in self.widths])

    @property
    def volumes(self) -> Float[Array, "*cells"]:
        return functools.reduce(jnp.multiply, jnp.meshgrid(*self.widths, indexing="ij"))

    def nearness(self, axis: int) -> Array:
        """One over the distance from each cell to the next, or zero, shaped to broadcast."""
        widths = self.widths[axis]
        values = jnp.append(2 / (widths[1:] + widths[:-1]), 0)
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.widths))])

    def slopes(self, field: Array, reference: Array | float = 0.0) -> Slopes:
        require_shape("params", field, self.shape, "the regularizer's grid")
        values, slopes = field - reference, []
        for axis in range(values.ndim):
            ahead = (jnp.roll(values, -1, axis) - values) * self.nearness(axis) / 2**0.5
            slopes.append(jnp.stack([ahead, jnp.roll(ahead, 1, axis)]))
        return jnp.stack(slopes)


def inner(first: Slopes, second: Slopes) -> Float[Array, "*cells"]:
    return jnp.sum(first * second, axis=(0, 1))
