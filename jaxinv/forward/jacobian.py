"""The Jacobian as a matrix, from the sources' and the receivers' fields, for any physics.

By reciprocity, a parameter changes the data by −Λᵀ dA U, and only the few rows of dA U that it
touches count.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.colouring import Sparsity, find_sparsity
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.linalg.segments import add_rows
from jaxinv.trees import flatten

# Products with a larger matrix are bound by memory, so it is held in float32.
DOUBLE_VALUES = 2**20


@filter_jit
def explicit_jacobian(
    derivative: Derivative,
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    residual: Callable[[Array], Array],
    simulated: Array,
    sparsity: Sparsity,
    rounds: bool = True,
) -> Float[Array, "params residuals"]:
    """Jᵀ of `residual(F(model(params)))`. The derivative must hold the receivers' fields.

    Args:
        rounds: hold a large matrix in float32.
    """
    equations, (origin, unflatten) = derivative.prepared.equations, flatten(params)
    value, to_residual = jax.linearize(residual, simulated)
    _, to_model = jax.linearize(lambda x: flatten(model(unflatten(x)))[0], origin)
    channels = equations.channel_count
    weights = 1 if equations.channel_weights is None else equations.channel_weights[:, None]

    def gathered(fields: Array | None, rows: Array) -> Array:
        assert fields is not None
        fields = fields.reshape(channels, *fields.shape[-2:])
        return jnp.take(fields, rows, axis=1, mode="clip").swapaxes(0, 1)

    def add_colour(colour: Array, matrix: Array) -> Array:
        loads = derivative.loads(to_model((sparsity.colours == colour).astype(origin.dtype)))

        def add_block(block: Array, matrix: Array) -> Array:
            rows = sparsity.rows[block]
            factors = -weights * (rows < loads.shape[-2])[:, None]
            left = gathered(derivative.adjoints, rows) * factors[..., None]
            axes = "gcir,gcis->g" + "c" * (simulated.ndim == 3) + "rs"
            changes = jnp.einsum(axes, left, gathered(loads, rows), precision="highest")
            columns = jax.vmap(to_residual)(changes.astype(simulated.dtype))
            return add_rows(matrix, columns.astype(matrix.dtype), sparsity.params[block])

        first, last = jax.lax.dynamic_slice_in_dim(sparsity.first_blocks, colour, 2)
        return jax.lax.fori_loop(first, last, add_block, matrix)

    dtype = jnp.float32 if rounds and origin.size * value.size > DOUBLE_VALUES else value.dtype
    empty = jnp.zeros((origin.size, value.size), dtype)
    return jax.lax.fori_loop(0, len(sparsity.first_blocks) - 1, add_colour, empty)


def model_jacobian(prepared: PreparedModel, mix: Array | None) -> PyTree:
    """For each array of the model, the data's derivative, of shape (*data, *array)."""
    simulation = prepared.simulate(mix)
    derivative = simulation.derivative(True)
    sparsity = find_sparsity(derivative, _same, prepared.model, simulation.data.size)
    assert sparsity is not None
    return _by_array(derivative, simulation.data, sparsity)


@filter_jit
def _by_array(derivative: Derivative, data: Array, sparsity: Sparsity) -> PyTree:
    model, first = eqx.filter(derivative.prepared.model, eqx.is_inexact_array), 0
    matrix = explicit_jacobian(
        derivative, _same, derivative.prepared.model, _vector, data, sparsity, rounds=False
    )
    matrix = jax.vmap(flatten(data)[1], out_axes=-1)(matrix)
    parts = []
    for array in jax.tree.leaves(model):
        parts.append(matrix[..., first : first + array.size].reshape(data.shape + array.shape))
        first += array.size * (1 + jnp.iscomplexobj(array))
    return jax.tree.unflatten(jax.tree.structure(model), parts)


def _same(model: PyTree) -> PyTree:
    return model


def _vector(data: Array) -> Array:
    return flatten(data)[0]
