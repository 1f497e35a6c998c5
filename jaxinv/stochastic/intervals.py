"""How good a model is, judged from samples alone (Liu, section 4.3)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.segments import segment_sum
from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.optimizers.state import OptimizerState, has_failed
from jaxinv.problem.iterate import cost
from jaxinv.problem.objective import AbstractProblem, check_params
from jaxinv.problem.problem import Problem
from jaxinv.problem.sample import SketchedData
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.svd import TruncatedSVD
from jaxinv.stochastic.coupled import Coupled
from jaxinv.stochastic.coupled_objective import (
    CoupledObjective,
    completed_problem,
    coupled_objective,
)
from jaxinv.stochastic.sampling import draw_sample
from jaxinv.trace.intervals import Interval, interval
from jaxinv.trees import as_arrays
from jaxinv.validation import HostArray, require_count, require_fraction, require_instance


class OptimalityGap(NamedTuple):
    """The outcome of `optimality_gap`: three confidence intervals, each a `ji.trace.Interval`.

    All are for the objective: misfit + β R(p), or that of `Coupled`.

    Attributes:
        objective: the objective at the given parameters.
        minimum: the mean of the samples' own minima, which is at most the true minimum.
        gap: their difference, taken sample by sample. Its `upper` bounds how far the objective is
            above its minimum, if each run found its sample's global minimum.
    """

    objective: Interval
    minimum: Interval
    gap: Interval


def misfit_interval(
    problem: Problem,
    params: PyTree,
    sketch: AbstractSketch,
    *,
    key: PRNGKeyArray,
    confidence: float = 0.95,
    completed_data: HostArray | None = None,
) -> Interval:
    """A confidence interval for the misfit over all the data, from k PDE solves.

    Each column w of the mix W gives one estimate ½ k ‖r w‖² of `problem.misfit(params)`, and
    `ji.trace.interval` bounds their mean. If k reaches `problem.rank`, the misfit is exact.

    Args:
        problem: a `Problem`, such as one part of a `Joint`.
        params: the parameters p.
        sketch: draws W; take k ≥ 16. Under a scattered mask it must be a `Subset`.
        key: seeds W. It must be one that the parameters were not fitted with.
        confidence: the probability that the interval holds the misfit.
        completed_data: those of a run of `Coupled`. The interval is then for the misfit on them,
            which is at least the masked one, and any random sketch will do.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> sketch, key = ji.Gaussian(16), jax.random.key(1)
        >>> interval = ji.misfit_interval(example.problem, example.start, sketch, key=key)
        >>> interval.solves, interval.lower < interval.value < interval.upper
        (16, True)
    """
    _require_random(sketch, confidence)
    require_count("The sketch's size", sketch.size, least=2)
    require_instance("problem", problem, Problem, "a ji.Problem, such as one part of a Joint")
    if completed_data is not None:
        problem = completed_problem(problem, completed_data)
    (sample,) = draw_sample(problem, sketch, key)
    simulated = problem.forward(problem.model(as_arrays(params)), sample.mix)
    solves = cost(problem, (sample,))
    if sample.is_exact:
        exact = float(sample.misfit(simulated))
        return Interval(exact, exact, exact, confidence, np.array([exact]), solves)
    finite = isinstance(sketch, Subset) and not sketch.replace
    population = problem.forward.source_count if finite else None
    found = interval(
        _by_column(sample, simulated, problem.observations.sources),
        confidence=confidence,
        population=population,
    )
    return dataclasses.replace(found, lower=max(found.lower, 0.0), solves=solves)


def optimality_gap(
    problem: AbstractProblem,
    params: PyTree,
    sketch: AbstractSketch,
    optimizer: OptimizerLike | Coupled | None = None,
    *,
    key: PRNGKeyArray,
    runs: int = 16,
    max_steps: int = 10,
    confidence: float = 0.95,
    completed_data: HostArray | None = None,
    start: PyTree = None,
) -> OptimalityGap:
    """A confidence interval for the optimality gap: how much lower the objective could go.

    Each of several runs starts at p, and minimizes the objective f_W of one mix W. Since
    E[min f_W] ≤ min f for the full objective f, the mean of f_W(p) − min f_W overestimates the gap
    f(p) − min f, the more so the smaller the sketch. A run that is cut short has the opposite
    effect. The cost is at most `runs` × `max_steps` steps of the optimizer on k source columns.

    Args:
        problem: a `Problem` or a `Joint`. A regularizer needs its `regularization_weight`.
        params: the parameters p to judge.
        sketch: a random sketch that draws each run's W, of shape (sources, k).
        optimizer: takes the steps; by default `GaussNewton()`. Or the `Coupled` of a run, for the
            gap in its objective, which each run then lowers in the parameters and the data by
            turns.
        key: seeds the samples.
        runs: the number of replications, each on a sample of its own.
        max_steps: the most steps in each run.
        confidence: the confidence level of each interval.
        completed_data: with `Coupled`, those of its run.
        start: with `Coupled`, the initial parameters of its run. It takes a solve for every source.

    Returns:
        An `OptimalityGap`, with intervals for the objective, its minimum and their difference.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> options = {"key": jax.random.key(1), "runs": 4, "max_steps": 2}
        >>> found = ji.optimality_gap(example.problem, example.start, ji.Gaussian(4), **options)
        >>> found.gap.value > 0.5 * found.objective.value  # The start is far from optimal.
        True
    """
    _require_random(sketch, confidence)
    require_count("runs", runs, least=2)
    require_count("max_steps", max_steps)
    if is_cooled(problem):
        raise ValueError(
            "A gap belongs to one objective. Give the problem a regularization_weight, such as "
            "result.history[-1].regularization_weight."
        )
    check_params(problem, params)
    coupled, solves = None, 0
    if isinstance(optimizer, Coupled):
        if completed_data is None or start is None:
            raise ValueError("The gap of ji.Coupled needs its run's completed_data= and start=.")
        coupled, solves = coupled_objective(problem, optimizer, start, completed_data, key)
        problem, optimizer = coupled.state.filled, optimizer.steps.optimizer
    elif completed_data is not None or start is not None:
        raise ValueError("completed_data and start need the run's ji.Coupled as the optimizer.")
    optimizer = as_optimizer(optimizer or GaussNewton())
    first = optimizer.begin(problem, as_arrays(params))

    def objective(state: OptimizerState, data: CoupledObjective | None) -> float:
        if has_failed(state.status):
            raise RuntimeError(f"A run on one of the samples ended with {state.status}.")
        floor = float(state.misfit.counts @ state.misfit.floors) / 2
        data_terms = 0.0 if data is None else data.data_terms
        return state.iterate.objective(state.misfit, state.weight or 0.0) + floor + data_terms

    given, least = np.zeros(runs), np.zeros(runs)
    for run, sample_key in enumerate(jax.random.split(key, runs)):
        # `evaluate` and `move` leave the loss at its own scale.
        state, data = optimizer.evaluate(first, draw_sample(problem, sketch, sample_key)), coupled
        given[run] = least[run] = objective(state, data)
        solves += state.solves
        for _ in range(max_steps):
            state = optimizer.move(state, 0.0, True)
            if data is not None and not has_failed(state.status):
                data, pull_solves = data.refitted(state)
                solves, filled = solves + state.solves + pull_solves, data.state.filled
                sample = draw_sample(filled, sketch, sample_key)  # the same mix, of the new data
                state = optimizer.evaluate(state.replace(problem=filled), sample)
            least[run], solves = min(least[run], objective(state, data)), solves + state.solves
            if state.status is not None:
                break
    intervals = (
        interval(values, confidence=confidence) for values in (given, least, given - least)
    )
    return OptimalityGap(*(dataclasses.replace(found, solves=solves) for found in intervals))


def _require_random(sketch: AbstractSketch, confidence: float) -> None:
    require_sketch(sketch)
    require_fraction("confidence", confidence)
    if isinstance(sketch, TruncatedSVD):
        raise ValueError("TruncatedSVD is biased and gives no interval. Use ji.Rademacher(size).")


@filter_jit
def _by_column(sample: SketchedData, simulated: Array, sources: Array | None) -> Array:
    """Each column's estimate of the misfit. Under a data map, `sources` gives each datum's."""
    losses, mix = sample.losses(sample.residual(simulated)), sample.mix
    columns = losses.reshape(-1, losses.shape[-1]).sum(axis=0)
    if sources is not None and mix is not None:
        totals = segment_sum(losses.ravel(), sources.ravel(), len(mix))
        columns = totals / jnp.maximum(mix.sum(axis=1), 1) @ mix
    return len(columns) * columns + sample.offset / 2
