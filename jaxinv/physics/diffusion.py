"""The finite-volume form of −div(σ grad u) + c u, and what conduction problems share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.stencil import Stencil, along_axis, shift, unit_offset
from jaxinv.physics.grid import Grid
from jaxinv.solvers.multigrid import network_stencil
from jaxinv.validation import ModelError, require_positive, require_shape


def diffusion_stencil(grid: Grid, conductivity: ArrayLike, absorption: ArrayLike = 0.0) -> Stencil:
    """−div(σ grad u) + c u on the grid's nodes, with no flux through the walls.

    Each row is integrated over the volume around its node, so a unit point source on a node is a
    unit vector. The matrix is symmetric and second-order accurate, and singular where c = 0.

    Args:
        conductivity: σ, one value a cell or a scalar.
        absorption: c, likewise. It may be complex.
    """

    def to_nodes(name: str, density: ArrayLike, factor: np.ndarray, skip: int | None) -> Array:
        """Share each cell's integral among its corners, or its edges along the axis `skip`."""
        if np.ndim(density):
            require_shape(name, density, grid.shape, "one value a cell")
        values = jnp.pad(jnp.asarray(density) * (grid.volumes * factor), (0, 1))
        for axis in range(grid.ndim):
            if axis != skip:
                values = (values + shift(values, unit_offset(axis, grid.ndim, -1))) / 2
        return values

    links = [
        to_nodes("conductivity", conductivity, along_axis(widths**-2, axis, grid.ndim), axis)
        for axis, widths in enumerate(grid.widths)
    ]
    return network_stencil(links, to_nodes("absorption", absorption, np.ones(()), None), grid.nodes)


def check_conductivity(grid: Grid, conductivity: Any) -> None:
    require_shape("conductivity", conductivity, grid.shape, "one value a cell")
    if np.iscomplexobj(conductivity):
        raise ValueError("conductivity must be real, but is complex.")
    require_positive("conductivity", conductivity, ModelError)


def guard_conductivity(conductivity: Any) -> Array:
    """Under `jit` values cannot be checked; NaN makes the solve fail instead of mislead."""
    conductivity = jnp.asarray(conductivity, float)
    return jnp.where(conductivity > 0, conductivity, jnp.nan)
