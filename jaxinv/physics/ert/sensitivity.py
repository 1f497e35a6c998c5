"""The Jacobian of four-point readings as a matrix, from the electrodes' fields."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.forward.equations import Equations
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.mesh import CORNERS
from jaxinv.physics.ert.model import Elements


def resistance_jacobian(
    equations: Equations,
    conductivity: Array,
    fields: Array,
    readings: Array,
    groups: Sequence[Array],
    shape: tuple[int, ...],
) -> Array:
    """d(resistance) / d(log conductivity) for groups of cells, of shape (*shape, readings).

    By reciprocity, a cell changes the potentials between all electrodes by −σ Uᵀ E U, where E is
    its element matrix and U the fields at its corners. That takes no solve. Products with the
    result are a hundred times cheaper than those through the fields.

    Args:
        groups: the group of each column of cells, and of each row.
    """
    elements = equations.matrix
    assert isinstance(elements, Elements)
    assert equations.channels is not None
    assert equations.channel_weights is not None
    width, height = conductivity.shape
    fields = fields.reshape(len(equations.channels), width + 1, height + 1, -1)

    def add_column(column: Array, jacobian: Array) -> Array:
        sides = jax.lax.dynamic_slice_in_dim(fields, column, 2, axis=1)
        sides = jnp.pad(sides, ((0, 0), (0, 0), (0, 0), (0, 1)))  # for a remote electrode
        # Axes: cell, wavenumber, corner, electrode.
        corners = jnp.stack([sides[:, i, j : j + height] for i, j in CORNERS]).transpose(2, 1, 0, 3)
        stiffness, mass = (
            part[:, :, column].T[:, None] for part in (elements.stiffness, elements.mass)
        )
        matrices = (stiffness + equations.channels[:, None, None] * mass) * (  # pyright: ignore
            conductivity[column][:, None] * equations.channel_weights
        )[..., None, None]
        loads = sum(
            matrices[..., corner, None] * corners[:, :, None, corner] for corner in range(4)
        )
        changes = jnp.einsum("zkca,zkcb->zab", corners, loads, precision="highest")
        grouped = jax.ops.segment_sum(four_point(changes, readings), groups[1], shape[1])
        return jacobian.at[groups[0][column]].add(-grouped.astype(jacobian.dtype))

    return jax.lax.fori_loop(0, width, add_column, jnp.zeros((*shape, len(readings)), jnp.float32))
