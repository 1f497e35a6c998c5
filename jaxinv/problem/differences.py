"""Differences between the cells of a grid."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.linalg.stencil import along_axis, shift, unit_offset
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.trees import to_device
from jaxinv.validation import require_shape

# Across the face ahead of each cell and the one behind, along each axis. Walls have none.
Slopes = Float[Array, "axes 2 *cells"]


class Differences(eqx.Module):
    """It holds the geometry as arrays, so that all grids of one shape share their programs."""

    widths: tuple[Array, ...]
    volumes: Float[Array, "*cells"]
    nearness: tuple[Array, ...]  # one over the distance to the next cell, or zero for the last

    def __init__(self, grid: Grid) -> None:
        require_grid(grid)
        self.widths, self.volumes = tuple(map(to_device, grid.widths)), to_device(grid.volumes)
        self.nearness = tuple(
            to_device(along_axis(np.append(2 / (widths[1:] + widths[:-1]), 0), axis, grid.ndim))
            for axis, widths in enumerate(grid.widths)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volumes.shape

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, [np.asarray(widths, float) for widths in self.widths])

    def links(self, weights: Slopes) -> list[Array]:
        """From each cell to the next, the w for which Σ w · jump² is Σ weights · slopes² / 2."""
        return [
            (ahead + shift(behind, unit_offset(axis, ahead.ndim))) * self.nearness[axis] ** 2 / 2
            for axis, (ahead, behind) in enumerate(weights)
        ]

    def jumps(self, field: Array, reference: Array | float = 0.0) -> list[Array]:
        """Along each axis, from each cell to the next."""
        require_shape("params", field, self.shape, "the regularizer's grid")
        values = field - reference
        return [shift(values, unit_offset(axis, field.ndim)) - values for axis in range(field.ndim)]

    def slopes(self, field: Array, reference: Array | float = 0.0) -> Slopes:
        slopes = []
        for axis, jump in enumerate(self.jumps(field, reference)):
            ahead = jump * self.nearness[axis]
            slopes.append(jnp.stack([ahead, shift(ahead, unit_offset(axis, field.ndim, -1))]))
        return jnp.stack(slopes)
