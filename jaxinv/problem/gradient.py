"""The gradient in memory that follows a chunk of sources, not their number (Haber, section 6.2)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.forward.equations import Equations
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.problem.sample import Simulated, SketchedData
from jaxinv.trees import flatten, is_traced


class Route(NamedTuple):
    """How a gradient is computed."""

    chunk_size: int | None  # None holds all the fields at once.
    by_reciprocity: bool


def choose_route(equations: Equations, sample: SketchedData, chunk_size: int) -> Route:
    size = sample.width(equations) if is_traced(sample.padding) else sample.size(equations)
    chunk_size *= equations.column_shares
    if size > chunk_size and not equations.reciprocity:
        return Route(chunk_size, False)
    return Route(None, equations.takes_reciprocity(size, equations.shares_fields(sample.mix), 1))


def gradient_solves(equations: Equations, sample: SketchedData, route: Route) -> int:
    solves = sample.size(equations) * equations.channel_count
    if route.by_reciprocity:
        return solves + equations.receiver_solves(equations.shares_fields(sample.mix))
    return solves * (3 if route.chunk_size and not _is_separable(sample) else 2)


def model_gradient(
    prepared: PreparedModel, sample: SketchedData, route: Route
) -> tuple[Simulated, Array]:
    """The simulated data, and the misfit's gradient with respect to the flattened model."""
    model, _ = flatten(prepared.model)
    count, chunk_size = sample.width(prepared.equations), route.chunk_size
    if chunk_size is None:
        simulation = prepared.simulate(sample.mix)
        cotangent = jax.grad(sample.misfit)(simulation.data)
        derivative = simulation.derivative(route.by_reciprocity)
        return simulation.data, jax.linear_transpose(derivative, model)(cotangent)[0]

    cotangents = None
    if not _is_separable(sample):
        cotangents = jax.grad(sample.misfit)(prepared.predict(sample.mix))

    def add_chunk(gradient: Array, chosen: Array) -> tuple[Array, Array]:
        def take(array: Array) -> Array:  # The last chunk is filled up with zeros.
            is_per_column = array.shape[-1:] == (count,)
            return jnp.take(array, chosen, axis=-1, fill_value=0) if is_per_column else array

        simulation = prepared.simulate(chosen if sample.mix is None else take(sample.mix))
        if cotangents is None:
            columns = {
                name: getattr(sample, name) for name in ("observed", "weights", "multiplicity")
            }
            part = dataclasses.replace(sample, **jax.tree.map(take, columns))
            cotangent = jax.grad(part.misfit)(simulation.data)
        else:
            cotangent = take(cotangents)
        derivative = Derivative(prepared, simulation.fields, None)
        return gradient + jax.linear_transpose(derivative, model)(cotangent)[0], simulation.data

    chunks = jnp.arange(-(-count // chunk_size) * chunk_size).reshape(-1, chunk_size)
    gradient, data = jax.lax.scan(add_chunk, jnp.zeros_like(model), chunks)
    return jnp.moveaxis(data, 0, -2).reshape(*data.shape[1:-1], -1)[..., :count], gradient


def _is_separable(sample: SketchedData) -> bool:
    return sample.expand is None and sample.observe is None and not sample.estimates_spectrum
