"""A problem at one set of parameters: what methods evaluate, and what that costs."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.cost import STREAMED_VALUES
from jaxinv.forward.prepared import AbstractPrepared, Simulation
from jaxinv.problem.objective import AbstractProblem, Maps
from jaxinv.problem.sample import Misfit, Residual, Sample, SketchedData, Weighted
from jaxinv.trees import flat_size, flatten, to_device


class Iterate:
    """Parameters with each part's model. A failed solve here gives NaN."""

    def __init__(
        self, problem: AbstractProblem, params: PyTree, step: Array | np.ndarray | None = None
    ) -> None:
        """At `params`, or a flattened `step` away."""
        self.forwards = [part.forward for part in problem.parts]
        step = to_device(np.zeros(flat_size(params)) if step is None else step, float)
        self.params, self.models, self.penalty, self.penalty_gradient = _at(
            problem.maps, params, step
        )

    @functools.cached_property
    def prepared(self) -> list[AbstractPrepared]:
        pairs = zip(self.forwards, self.models, strict=True)
        return [forward.at(model, raises=False) for forward, model in pairs]

    def objective(self, misfit: Misfit, weight: float) -> float:
        """Misfit + β R, above the floor."""
        return misfit.value + weight * float(self.penalty)


class Evaluation(NamedTuple):
    """A sample simulated at a point, with the fields kept for derivatives."""

    iterate: Iterate
    sample: Sample
    prepared: list[AbstractPrepared]
    simulations: list[Simulation]
    residuals: list[Weighted]
    misfit: Misfit
    matrices: dict[int, Array]  # explicit Jacobians that have taken the place of parts' fields

    def rescaled(self, sample: Sample) -> "Evaluation":
        """For the same mixes under other scales of the loss, which takes no solve."""
        residuals, summaries = zip(*map(_compared, sample, self.simulated), strict=True)
        misfit = Misfit.of(summaries, sample)
        return self._replace(sample=sample, residuals=list(residuals), misfit=misfit)

    @property
    def simulated(self) -> list[Array]:
        return [simulation.data for simulation in self.simulations]


def evaluate(iterate: Iterate, sample: Sample) -> Evaluation:
    def simulated(number: int, part: SketchedData) -> tuple:
        forward = iterate.forwards[number]
        shared = forward.cost.shares_fields(part.mix)
        if shared and forward.cost.reciprocity is not False:  # Derivatives will need no solve.
            prepared = forward.at(iterate.models[number], raises=False, solves_again=False)
        else:
            prepared = iterate.prepared[number]
        # Unfused, the comparison is compiled once for this and for `rescaled`.
        return prepared, *(_simulate if shared else _simulated)(prepared, part.one_sided)

    rows = itertools.starmap(simulated, enumerate(sample))
    prepared, simulations, residuals, summaries = map(list, zip(*rows, strict=True))
    misfit = Misfit.of(summaries, sample)
    return Evaluation(iterate, sample, prepared, simulations, residuals, misfit, {})


def measure(iterate: Iterate, sample: Sample) -> Misfit:
    return compare(iterate, sample)[0]


def compare(iterate: Iterate, sample: Sample) -> tuple[Misfit, list[Residual]]:
    """With the residuals, but without holding all the fields of a large sample."""

    def compared(prepared: AbstractPrepared, part: SketchedData) -> tuple[Weighted, Array]:
        if prepared.cost.fits(part.size(prepared.cost), STREAMED_VALUES):
            return _simulated(prepared, part)[1:]  # That program is likely to be compiled already.
        return _streamed(prepared, part)

    residuals, summaries = zip(*map(compared, iterate.prepared, sample), strict=True)
    return Misfit.of(summaries, sample), [each.residual for each in residuals]


def sizes(problem: AbstractProblem, sample: Sample) -> list[int]:
    """Each part's source columns."""
    return [each.size(p.forward.cost) for p, each in zip(problem.parts, sample, strict=True)]


def cost(problem: AbstractProblem, sample: Sample) -> int:
    """The solves that simulate a sample once."""
    return sum(each.solves(p.forward.cost) for p, each in zip(problem.parts, sample, strict=True))


@filter_jit
def _at(maps: Maps, params: PyTree, step: Array) -> tuple[PyTree, list[PyTree], Array, Array]:
    origin, unflatten = flatten(params)
    vector = (origin + step).astype(origin.dtype)
    regularizer = (lambda _: jnp.zeros(())) if maps.regularizer is None else maps.regularizer
    penalty = jax.value_and_grad(lambda vector: regularizer(unflatten(vector)))(vector)
    params = unflatten(vector)
    return params, [transform(params) for transform in maps.transforms], *penalty


@filter_jit
def _compared(sample: SketchedData, simulated: Array) -> tuple[Weighted, Array]:
    return sample.weighted(sample.residual(simulated)), sample.summary(simulated)


def _simulate(
    prepared: AbstractPrepared, sample: SketchedData
) -> tuple[Simulation, Weighted, Array]:
    simulation = prepared.simulate(sample.mix)
    return simulation, *_compared(sample, simulation.data)


_simulated = filter_jit(_simulate)


@filter_jit
def _streamed(prepared: AbstractPrepared, sample: SketchedData) -> tuple[Weighted, Array]:
    return _compared(sample, prepared.predict(sample.mix))
