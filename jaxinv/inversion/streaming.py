"""The gradient in memory that follows a chunk of sources, not their number (Haber, section 6.2)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.inversion.observations import Sample
from jaxinv.physics.simulation import Derivative, Equations, SetUp
from jaxinv.trees import flatten


def model_gradient(set_up: SetUp, sample: Sample, chunk_size: int) -> tuple[Array, Array]:
    """½‖r‖², and its gradient with respect to the flattened model."""
    equations, (model, _) = set_up.equations, flatten(set_up.model)
    count = sample.size(equations)
    if not _is_streamed(equations, sample, chunk_size):
        simulation = set_up.simulate(sample.mix)
        misfit, cotangent = _value_and_cotangent(sample, simulation.data)
        derivative = simulation.linearize(products=1)[0]
        return misfit, jax.linear_transpose(derivative, model)(cotangent)[0]

    misfit, cotangents = sample.offset / 2, None
    chunk_size *= equations.column_shares
    if not _is_separable(sample):
        misfit, cotangents = _value_and_cotangent(sample, set_up.predict(sample.mix))

    def add_chunk(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = index * chunk_size + jnp.arange(chunk_size)

        def take(array: Array) -> Array:  # The last chunk is filled up with zeros.
            return jnp.take(array, chosen, axis=-1, fill_value=0)

        simulation = set_up.simulate(chosen if sample.mix is None else take(sample.mix))
        if cotangents is None:
            per_source = sample.weights.shape[-1:] == (count,)
            weights = take(sample.weights) if per_source else sample.weights
            part = Sample(None, take(sample.observed), weights, jnp.zeros(()))
            misfit, cotangent = _value_and_cotangent(part, simulation.data)
        else:
            misfit, cotangent = 0, take(cotangents)
        derivative = Derivative(set_up, simulation.fields, None)
        return totals[0] + misfit, totals[1] + jax.linear_transpose(derivative, model)(cotangent)[0]

    start = jnp.asarray(misfit, float), jnp.zeros_like(model)
    return jax.lax.fori_loop(0, -(-count // chunk_size), add_chunk, start)


def gradient_solves(equations: Equations, sample: Sample, chunk_size: int) -> int:
    """What `model_gradient` costs."""
    count = sample.size(equations)
    adjoints, shared = count, equations.shares_fields(sample.mix)
    if _is_streamed(equations, sample, chunk_size):
        adjoints = count if _is_separable(sample) else 2 * count
    elif equations.takes_reciprocity(count, shared, products=1):
        adjoints = 0 if shared else equations.receivers.shape[0]
    return equations.channel_count * (count + adjoints)


def _is_streamed(equations: Equations, sample: Sample, chunk_size: int) -> bool:
    return (
        sample.size(equations) > chunk_size * equations.column_shares and not equations.reciprocity
    )


def _is_separable(sample: Sample) -> bool:
    return sample.expand is None and sample.observe is None and not sample.estimates_spectrum


def _value_and_cotangent(sample: Sample, simulated: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda data: sample.squared_residual(data) / 2)(simulated)
