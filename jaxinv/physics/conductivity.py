"""The check that conduction problems make of their model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.mesh.grid import Grid
from jaxinv.validation import HostArray, ModelError, require_positive, require_shape


def check_conductivity(grid: Grid, conductivity: HostArray) -> None:
    require_shape("conductivity", conductivity, grid.shape, "one value a cell")
    if np.iscomplexobj(conductivity):
        raise ValueError("conductivity must be real, but is complex.")
    require_positive("conductivity", conductivity, ModelError)


def guard_conductivity(conductivity: HostArray) -> Array:
    """Under `jit` values cannot be checked; NaN makes the solve fail instead of mislead."""
    conductivity = jnp.asarray(conductivity, float)
    return jnp.where(conductivity > 0, conductivity, jnp.nan)
