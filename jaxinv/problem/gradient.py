"""The gradient in memory that follows a chunk of sources, not their number (Haber, section 6.2)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.forward.cost import Cost
from jaxinv.forward.prepared import AbstractPrepared
from jaxinv.problem.sample import Simulated, SketchedData
from jaxinv.trees import flatten


class Route(NamedTuple):
    """How a gradient is computed."""

    chunk_size: int | None  # None holds all the fields at once.
    by_reciprocity: bool


def choose_route(prepared: AbstractPrepared, sample: SketchedData, chunk_size: int) -> Route:
    cost = prepared.cost
    size, chunk_size = (
        sample.size(cost),
        int(min(chunk_size * cost.column_shares, prepared.held_columns)),
    )
    if size > chunk_size and not cost.reciprocity:
        return Route(chunk_size, False)
    return Route(None, cost.takes_reciprocity(size, cost.shares_fields(sample.mix), 1))


def gradient_solves(cost: Cost, sample: SketchedData, route: Route) -> int:
    if route.by_reciprocity:
        return sample.solves(cost) + cost.receiver_solves(sample.mix)
    return sample.solves(cost) * (3 if route.chunk_size and not _is_separable(sample) else 2)


def model_gradient(
    prepared: AbstractPrepared, sample: SketchedData, route: Route
) -> tuple[Array, Simulated, Array]:
    """The misfit, the simulated data, and the misfit's gradient in the flattened model."""
    model, _ = flatten(prepared.model)
    count, chunk_size = sample.width(prepared.cost), route.chunk_size
    if chunk_size is None:
        simulation = prepared.simulate(sample.mix)
        misfit, cotangent = jax.value_and_grad(sample.misfit)(simulation.data)
        derivative = prepared.derivative(simulation, sample.mix, route.by_reciprocity).linear_map()
        return misfit, simulation.data, jax.linear_transpose(derivative, model)(cotangent)[0]

    misfit, cotangents = sample.offset / 2, None
    if not _is_separable(sample):
        misfit, cotangents = jax.value_and_grad(sample.misfit)(prepared.predict(sample.mix))

    def add_chunk(totals: tuple[Array, Array], chosen: Array) -> tuple[tuple, Array]:
        def take(array: Array) -> Array:  # The last chunk is filled up with zeros.
            is_per_column = array.shape[-1:] == (count,)
            return jnp.take(array, chosen, axis=-1, fill_value=0) if is_per_column else array

        mix = chosen if sample.mix is None else take(sample.mix)
        simulation = prepared.simulate(mix)
        if cotangents is None:
            columns = {
                name: getattr(sample, name) for name in ("observed", "weights", "multiplicity")
            }
            part = dataclasses.replace(
                sample, offset=0 * sample.offset, **jax.tree.map(take, columns)
            )
            share, cotangent = jax.value_and_grad(part.misfit)(simulation.data)
        else:
            share, cotangent = 0, take(cotangents)
        derivative = prepared.derivative(simulation, mix, False).linear_map()
        (gradient,) = jax.linear_transpose(derivative, model)(cotangent)
        return (totals[0] + share, totals[1] + gradient), simulation.data

    chunks = jnp.arange(-(-count // chunk_size) * chunk_size).reshape(-1, chunk_size)
    start = jnp.asarray(misfit, float), jnp.zeros_like(model)
    (misfit, gradient), data = jax.lax.scan(add_chunk, start, chunks)
    return misfit, jnp.moveaxis(data, 0, -2).reshape(*data.shape[1:-1], -1)[..., :count], gradient


def _is_separable(sample: SketchedData) -> bool:
    return sample.expand is None and sample.observe is None and not sample.estimates_spectrum
