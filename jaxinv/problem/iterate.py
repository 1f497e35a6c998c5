"""A problem at one set of parameters: what methods evaluate, and what that costs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.forward.simulation import STREAMED_VALUES, PreparedModel, Simulation
from jaxinv.problem.objective import AbstractProblem, Maps
from jaxinv.problem.sample import Misfit, Sample, SketchedData
from jaxinv.trees import flatten, to_device


class Iterate(eqx.Module):
    """Parameters with the set-up of each part's model. A failed solve here gives NaN."""

    params: PyTree
    prepared: tuple[PreparedModel, ...]
    penalty: Float[Array, ""]
    penalty_gradient: Float[Array, " params"]

    def __init__(self, problem: AbstractProblem, params: PyTree) -> None:
        models, self.penalty, self.penalty_gradient = models_and_penalty(problem.maps, params)
        pairs = zip(problem.parts, models, strict=True)
        self.params = params
        self.prepared = tuple(PreparedModel(p.forward.equations, m, raises=False) for p, m in pairs)

    def moved(self, problem: AbstractProblem, step: Array, length: float | np.ndarray) -> "Iterate":
        """The point `length` times a flattened `step` away, or the sum of several such."""
        return Iterate(problem, _moved(self.params, step, to_device(length, float)))

    def objective(self, misfit: Misfit, weight: float) -> float:
        """Misfit + β R, above the floor."""
        return misfit.value + weight * float(self.penalty)


class Evaluation(NamedTuple):
    """A sample simulated at a point, with the fields kept for derivatives."""

    iterate: Iterate
    sample: Sample
    simulations: tuple[Simulation, ...]
    misfit: Misfit

    def rescaled(self, sample: Sample) -> "Evaluation":
        """For the same mixes under other scales of the loss, which takes no solve."""
        summaries = [_summary(*pair) for pair in zip(sample, self.simulated, strict=True)]
        return self._replace(sample=sample, misfit=Misfit.of(summaries))

    @property
    def simulated(self) -> list[Array]:
        return [simulation.data for simulation in self.simulations]


def evaluate(iterate: Iterate, sample: Sample) -> Evaluation:
    simulations, summaries = [], []
    for prepared, part in zip(iterate.prepared, sample, strict=True):
        fields, data, summary = _simulated(prepared, part)
        shared = prepared.equations.shares_fields(part.mix)
        simulations.append(Simulation(prepared, fields, data, shared))
        summaries.append(summary)
    return Evaluation(iterate, sample, tuple(simulations), Misfit.of(summaries))


def measure(iterate: Iterate, sample: Sample) -> Misfit:
    """The misfit alone, in memory that does not grow with the sample."""

    def summary(prepared: PreparedModel, part: SketchedData) -> Array:
        equations = prepared.equations
        values = part.size(equations) * equations.channel_count * equations.sources.shape[1]
        if values <= STREAMED_VALUES:
            return _simulated(prepared, part)[2]  # That kernel is likely to be compiled.
        return _streamed(prepared, part)

    return Misfit.of(list(map(summary, iterate.prepared, sample)))


def sizes(problem: AbstractProblem, sample: Sample) -> list[int]:
    """Each part's source columns."""
    return [each.size(p.forward.equations) for p, each in zip(problem.parts, sample, strict=True)]


def cost(problem: AbstractProblem, sample: Sample) -> int:
    """The solves that simulate a sample once."""
    channels = [part.forward.equations.channel_count for part in problem.parts]
    return int(np.dot(sizes(problem, sample), channels))


@eqx.filter_jit
def models_and_penalty(maps: Maps, params: PyTree) -> tuple[list[PyTree], Array, Array]:
    vector, unflatten = flatten(params)
    regularizer = (lambda _: jnp.zeros(())) if maps.regularizer is None else maps.regularizer
    penalty = jax.value_and_grad(lambda vector: regularizer(unflatten(vector)))(vector)
    return [transform(params) for transform in maps.transforms], *penalty


_summary = eqx.filter_jit(SketchedData.summary)


@eqx.filter_jit
def _simulated(prepared: PreparedModel, sample: SketchedData) -> tuple[Array, Array, Array]:
    fields, data = prepared.fields_and_data(sample.mix)
    return fields, data, sample.summary(data)


@eqx.filter_jit
def _streamed(prepared: PreparedModel, sample: SketchedData) -> Array:
    return sample.summary(prepared.predict(sample.mix))


@eqx.filter_jit
def _moved(params: PyTree, step: Array, length: Array) -> PyTree:
    origin, unflatten = flatten(params)
    return unflatten((origin + jnp.dot(length, step, precision="highest")).astype(origin.dtype))
