"""The Jacobian as a matrix, from the sources' and the receivers' fields, for any physics.

By reciprocity, a parameter changes the data by −Λᵀ dA U, and only the few rows of dA U that it
touches count.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.colouring import Sparsity, find_sparsity, probe_count
from jaxinv.forward.prepared import MatrixRequest
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.linalg.devices import device_memory, release_host_memory
from jaxinv.linalg.segments import add_rows
from jaxinv.trees import flat_size, flatten

# Products with a larger matrix are bound by memory, so it is held in float32.
DOUBLE_VALUES = 2**20
# A matrix is formed unasked if a product through the fields takes at least so many
# multiplications, which repays the compilation, and if its own products are so many times cheaper.
LEAST_WORK, LEAST_GAIN = 2**24, 8
MOST_PROBED = 2**28  # values, to find which rows each parameter touches


def jacobian_if_it_pays(derivative: Derivative, request: MatrixRequest) -> Array | None:
    transform, params, residual, data, data_count, mapping_work, products = request
    unknowns, work = derivative.fields.shape[-2], derivative.fields.size * data.shape[-2]
    count = flat_size(params)
    values = count * data_count * (1 + (data.dtype.kind == "c"))
    room = device_memory() / (2 if products == math.inf else 4)  # The fields need some too.
    fits = 4 * values <= room and probe_count(params) * unknowns <= MOST_PROBED
    if products == math.inf and not fits:
        raise ValueError(
            f"An explicit Jacobian of {count:,} parameters and {data_count:,} data does not fit in "
            'memory. Pass jacobian="auto".'
        )
    if products < math.inf and not (fits and work >= max(LEAST_WORK, LEAST_GAIN * values)):
        return None
    sparsity = find_sparsity(derivative, transform, params, data.size, products / 2)
    if sparsity is None:
        return None
    # Each group of rows costs its share of a product, and a pass through the data map.
    cost = sparsity.rows.size / unknowns + sparsity.params.size * mapping_work / work
    if max(cost, len(sparsity.first_blocks) - 1) > products / 2:
        return None
    release_host_memory()
    return explicit_jacobian(derivative, transform, params, residual, data, sparsity)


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
    derivative = prepared.derivative(simulation, mix, True)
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
