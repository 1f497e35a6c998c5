"""A problem at one set of parameters: what methods evaluate, and what that costs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.forward.simulation import STREAMED_VALUES, PreparedModel, Simulation
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.trees import flatten, to_device


class Iterate(eqx.Module):
    """Parameters with the set-up of their model. A failed solve here gives NaN."""

    params: PyTree
    prepared: PreparedModel
    penalty: Array | float

    def __init__(self, problem: Problem, params: PyTree) -> None:
        model, self.penalty = _model_and_penalty(problem, params)
        self.params, self.prepared = (
            params,
            PreparedModel(problem.forward.equations, model, raises=False),
        )

    def moved(self, problem: Problem, step: Array, length: float | np.ndarray) -> "Iterate":
        """The point `length` times a flattened `step` away, or the sum of several such."""
        return Iterate(problem, _moved(self.params, step, to_device(length, float)))

    def objective(self, problem: Problem, chi2: float, weight: float) -> float:
        """½‖r‖² + β R, from the mean squared residual."""
        return int(problem.data_count) * chi2 / 2 + weight * float(self.penalty)


class Evaluation(NamedTuple):
    """A sample simulated at a point, with the fields kept for derivatives."""

    iterate: Iterate
    sample: SketchedData
    simulation: Simulation
    chi2: float  # the mean squared normalized residual


def evaluate(problem: Problem, iterate: Iterate, sample: SketchedData) -> Evaluation:
    fields, data, chi2 = _simulated(iterate.prepared, sample, problem.data_count)
    shared = problem.forward.equations.shares_fields(sample.mix)
    simulation = Simulation(iterate.prepared, fields, data, shared)
    return Evaluation(iterate, sample, simulation, float(chi2))


def measure(problem: Problem, iterate: Iterate, sample: SketchedData) -> float:
    """The misfit alone, in memory that does not grow with the sample."""
    if cost(problem, sample) * problem.forward.equations.sources.shape[1] <= STREAMED_VALUES:
        return evaluate(problem, iterate, sample).chi2  # That kernel is likely to be compiled.
    return float(_streamed(iterate.prepared, sample, problem.data_count))


def is_exact(problem: Problem, sample: SketchedData) -> bool:
    return sample is problem.observations.exact


def cost(problem: Problem, sample: SketchedData) -> int:
    """The solves that simulate a sample once."""
    return sample.size(problem.forward.equations) * problem.forward.equations.channel_count


def chi2_floor(problem: Problem, sample: SketchedData) -> float:
    """The part of the sample's misfit that no model can change."""
    return float(sample.offset) / int(problem.data_count)


@eqx.filter_jit
def _model_and_penalty(problem: Problem, params: PyTree) -> tuple[PyTree, Array | float]:
    return problem.model(params), 0.0 if problem.regularizer is None else problem.regularizer(
        params
    )


@eqx.filter_jit
def _simulated(
    prepared: PreparedModel, sample: SketchedData, count: Array
) -> tuple[Array, Array, Array]:
    fields, data = prepared.fields_and_data(sample.mix)
    return fields, data, sample.squared_residual(data) / count


@eqx.filter_jit
def _streamed(prepared: PreparedModel, sample: SketchedData, count: Array) -> Array:
    return sample.squared_residual(prepared.predict(sample.mix)) / count


@eqx.filter_jit
def _moved(params: PyTree, step: Array, length: Array) -> PyTree:
    origin, unflatten = flatten(params)
    return unflatten((origin + jnp.dot(length, step, precision="highest")).astype(origin.dtype))
