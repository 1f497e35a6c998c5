"""How good a model is, judged from samples alone (Liu, section 4.3)."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.optimizers.optimizer import OptimizerState, has_failed
from jaxinv.problem.iterate import cost, is_exact
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.svd import TruncatedSVD
from jaxinv.stochastic.sampling import draw_sample
from jaxinv.trace.intervals import Interval, interval
from jaxinv.trees import as_arrays
from jaxinv.validation import require_count, require_fraction


class OptimalityGap(NamedTuple):
    """Three intervals, all for the objective misfit + β · regularizer.

    Attributes:
        objective: at the given parameters.
        minimum: the mean of the samples' own minima, which is at most the true minimum.
        gap: their difference, taken sample by sample. Its `upper` bounds how far the parameters
            are from the best ones, if each run found its sample's global minimum.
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
) -> Interval:
    """An interval for `problem.misfit(params)`, for one solve a column of the sketch.

    Each column gives one estimate; take 16 or more. Under a scattered mask, the sketch must be a
    `Subset`. The key must be one that the parameters were not fitted with.
    """
    _require_random(sketch, confidence)
    require_count("The sketch's size", sketch.size, least=2)
    sample = draw_sample(problem, sketch, key)
    simulated = problem.forward(problem.model(as_arrays(params)), sample.mix)
    solves = cost(problem, sample)
    if is_exact(problem, sample):
        exact = float(sample.squared_residual(simulated)) / 2
        return Interval(exact, exact, exact, confidence, np.array([exact]), solves)
    finite = isinstance(sketch, Subset) and not sketch.replace
    population = problem.forward.source_count if finite else None
    found = interval(_by_column(sample, simulated), confidence=confidence, population=population)
    return dataclasses.replace(found, lower=max(found.lower, 0.0), solves=solves)


def optimality_gap(
    problem: Problem,
    params: PyTree,
    sketch: AbstractSketch,
    optimizer: OptimizerLike | None = None,
    *,
    key: PRNGKeyArray,
    runs: int = 16,
    max_steps: int = 10,
    confidence: float = 0.95,
) -> OptimalityGap:
    """How much lower the objective could go, from runs that each fit one sample from `params`.

    A sample can be fitted better than all the data can, so the gap errs on the high side, the more
    so the smaller the sketch. A run that is cut short has the opposite effect.

    Args:
        optimizer: as for `SAA`.
        runs: each on a sample of its own.
        max_steps: in each run.
    """
    _require_random(sketch, confidence)
    require_count("runs", runs, least=2)
    require_count("max_steps", max_steps)
    if is_cooled(problem):
        raise ValueError(
            "A gap belongs to one objective. Give the problem a regularization_weight, such as "
            "result.history[-1].regularization_weight."
        )
    optimizer = as_optimizer(optimizer or GaussNewton())
    problem.forward.check_model(problem.model(params))
    start = optimizer.begin(problem, as_arrays(params))

    def objective(fit: OptimizerState) -> float:
        if has_failed(fit.status):
            raise RuntimeError(f"A run on one of the samples ended with {fit.status}.")
        return fit.iterate.objective(problem, fit.chi2, fit.weight or 0.0)

    given, least, solves = np.zeros(runs), np.zeros(runs), 0
    for run, sample_key in enumerate(jax.random.split(key, runs)):
        fit = optimizer.load(problem, start, draw_sample(problem, sketch, sample_key))
        given[run] = least[run] = objective(fit)
        solves += fit.solves
        for _ in range(max_steps):
            fit = optimizer.advance(problem, fit, 0.0)
            least[run], solves = min(least[run], objective(fit)), solves + fit.solves
            if fit.status is not None:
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


@eqx.filter_jit
def _by_column(sample: SketchedData, simulated: Array) -> Array:
    squares = jnp.abs(sample.differences(simulated)) ** 2
    columns = squares.reshape(-1, squares.shape[-1]).sum(axis=0)
    return (len(columns) * columns + sample.offset) / 2
