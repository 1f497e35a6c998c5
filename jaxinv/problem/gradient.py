"""The gradient in memory that follows a chunk of sources, not their number (Haber, section 6.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.forward.equations import Equations
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.problem.observations import SketchedData
from jaxinv.trees import flatten


class Route(NamedTuple):
    """How a gradient is computed."""

    chunk_size: int | None  # None holds all the fields at once.
    by_reciprocity: bool


def choose_route(equations: Equations, sample: SketchedData, size: int, chunk_size: int) -> Route:
    chunk_size *= equations.column_shares
    if size > chunk_size and not equations.reciprocity:
        return Route(chunk_size, False)
    return Route(None, equations.takes_reciprocity(size, equations.shares_fields(sample.mix), 1))


def gradient_solves(equations: Equations, sample: SketchedData, route: Route) -> int:
    size = adjoints = sample.size(equations)
    if route.by_reciprocity:
        adjoints = 0 if equations.shares_fields(sample.mix) else equations.receivers.shape[0]
    elif route.chunk_size and not _is_separable(sample):
        adjoints = 2 * size
    return equations.channel_count * (size + adjoints)


def model_gradient(
    prepared: PreparedModel, sample: SketchedData, route: Route
) -> tuple[Array, Array]:
    """½‖r‖², and its gradient with respect to the flattened model."""
    model, _ = flatten(prepared.model)
    count, chunk_size = sample.width(prepared.equations), route.chunk_size
    if chunk_size is None:
        simulation = prepared.simulate(sample.mix)
        misfit, cotangent = _value_and_cotangent(sample, simulation.data)
        derivative = simulation.derivative(route.by_reciprocity)
        return misfit, jax.linear_transpose(derivative, model)(cotangent)[0]

    misfit, cotangents = sample.offset / 2, None
    if not _is_separable(sample):
        misfit, cotangents = _value_and_cotangent(sample, prepared.predict(sample.mix))

    def add_chunk(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = index * chunk_size + jnp.arange(chunk_size)

        def take(array: Array) -> Array:  # The last chunk is filled up with zeros.
            return jnp.take(array, chosen, axis=-1, fill_value=0)

        simulation = prepared.simulate(chosen if sample.mix is None else take(sample.mix))
        if cotangents is None:
            per_source = sample.weights.shape[-1:] == (count,)
            weights = take(sample.weights) if per_source else sample.weights
            part = SketchedData(None, take(sample.observed), weights, jnp.zeros(()))
            misfit, cotangent = _value_and_cotangent(part, simulation.data)
        else:
            misfit, cotangent = 0, take(cotangents)
        derivative = Derivative(prepared, simulation.fields, None)
        return totals[0] + misfit, totals[1] + jax.linear_transpose(derivative, model)(cotangent)[0]

    start = jnp.asarray(misfit, float), jnp.zeros_like(model)
    return jax.lax.fori_loop(0, -(-count // chunk_size), add_chunk, start)


def _is_separable(sample: SketchedData) -> bool:
    return sample.expand is None and sample.observe is None and not sample.estimates_spectrum


def _value_and_cotangent(sample: SketchedData, simulated: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda data: sample.squared_residual(data) / 2)(simulated)
