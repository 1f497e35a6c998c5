"""Liu's coupled method: complete the data and fit the model in turn."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv import archive
from jaxinv.compilation import filter_jit
from jaxinv.completion.low_rank import AbstractCompletion, checked_completion
from jaxinv.completion.proximal import (
    MAX_STEPS,
    THRESHOLD,
    Filling,
    Pull,
    estimates,
    pull_filling,
    start_filling,
)
from jaxinv.linalg.operator import matmul
from jaxinv.optimizers.method import AbstractMethod, Key, Report
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.optimizers.state import OptimizerState, failure_unless_finite, has_failed
from jaxinv.problem.iterate import cost
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.observations import Observations
from jaxinv.problem.problem import Problem
from jaxinv.problem.sample import SketchedData
from jaxinv.problem.weights import factored_where_given
from jaxinv.sketch.mixes import AbstractSketch
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.svd import TruncatedSVD
from jaxinv.sketch.two_sided import of_sources
from jaxinv.status import Record, Status
from jaxinv.stochastic.local_mixes import (
    SourceGroups,
    draw_local_sample,
    filled_weights,
    source_groups,
)
from jaxinv.stochastic.resampling import State
from jaxinv.stochastic.sa import SA
from jaxinv.stochastic.sampling import draw_sample, per_part, split
from jaxinv.validation import HostArray, require, require_fraction, warn

COMPLETION_STEPS = 10  # after each step of the model
FEW_COLUMNS = 12


class CoupledState(NamedTuple):
    run: State
    filled: Problem  # the problem on the completed data, whose sources can be mixed
    reference: Array
    fillings: Filling  # of the scattered data over their noise
    weights: tuple[Array, Array]  # Their product is 1 / noise. The second is the sources'.
    aim: float  # the filled problem's misfit at which the masked one is expected to meet the target
    groups: SourceGroups | None  # if the noise does not factor, and the sketch mixes


class Coupled(AbstractMethod[CoupledState]):
    """Mix the sources although data are missing, by completing the data along with the model.

    Block coordinate descent, in the parameters and the whole data matrix X, on

        α₁‖X − F(m₀)‖_* + (α₂/2)‖mask ⊙ (X − D)‖² + ½‖(F(m) − X) W‖² + β R(p).

    The start costs a solve for every source, which gives F(m₀). Then each step is one of `SA` on
    the completed data, followed by a few steps of completion. `result.completed_data` holds X.

    If the noise is no receiver's factor times a source's, as with errors relative to each datum,
    each column mixes only a group of sources whose noise is alike. Take a dozen columns or more.

    The history's estimates count the filled entries' residuals too, so they err on the high side.
    Only the exact masked misfit ends a run at the target.

    Args:
        sketch: draws W afresh for each step. `TruncatedSVD(size, None)` takes it from the latest X.
        optimizer: takes the steps; by default `GaussNewton()`.
        completion: `NuclearNorm()` (the default), `Factored()` or `MidpointOffset()`.
        coupling: the weight of the coupling term against the given data's, ‖W‖²/α₂. With 0 the
            data are completed once and then inverted.
        threshold: α₁/α₂, as a share of the largest singular value of the masked scattered data.
        scattered: complete X − F(m₀). Completing X itself fails where a direct wave dominates.
        drop_empty: leave out sources and receivers that have no datum, which is exact. They are
            NaN in `result.completed_data`. Otherwise they are filled, by the coupling term alone
            unless the completion is `MidpointOffset`.
        average: return an average of the iterates, as `SA` does.

    Examples:
        >>> box = ji.examples.wave_box(coarsening=4, sources=12)
        >>> (problem,) = box.stages(ji.examples.missing_at_random(jax.random.key(0), (12, 12), 0.3))
        >>> result = ji.invert(problem, box.start, ji.Coupled(ji.Rademacher(2)), max_steps=0)
        >>> bool(np.isfinite(result.completed_data).all())
        True
    """

    steps: SA
    completion: AbstractCompletion
    coupling: float = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    scattered: bool = eqx.field(static=True)
    drop_empty: bool = eqx.field(static=True)

    def __init__(
        self,
        sketch: AbstractSketch,
        optimizer: OptimizerLike | None = None,
        *,
        completion: AbstractCompletion | None = None,
        coupling: float = 0.1,
        threshold: float = THRESHOLD,
        scattered: bool = True,
        drop_empty: bool = True,
        average: bool = True,
    ) -> None:
        require("coupling", coupling, lambda c: 0 <= c < math.inf, "be finite and not negative")
        require_fraction("threshold", threshold)
        self.steps = SA(sketch, optimizer, average=average)
        self.completion = checked_completion(completion)
        self.coupling, self.threshold = float(coupling), float(threshold)
        self.scattered, self.drop_empty = scattered, drop_empty

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        return self.steps.posed(_least_squares(problem), start)

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[CoupledState, Report]:
        observations = problem.parts[0].observations
        reference = jnp.zeros_like(observations.data)
        filled, weights = unmasked(problem, self.drop_empty, reference)
        is_filled = int(filled.data_count) > int(problem.data_count)
        if is_filled and not self.scattered and not filled.observations.mixable:
            raise ValueError(
                "This noise differs from datum to datum, so that of the missing entries must come "
                "from the starting model's data. Leave out scattered=False."
            )
        run, outcome = self.steps.init(filled, params, target, key)
        if self.scattered:
            # The masked problem's own basis may leave out sources that are to be filled.
            everything = observations.each_source() if not self.drop_empty else observations.exact
            simulated = run.inner.iterate.prepared[0].predict(everything.mix)
            reference = observations.unmixed(everything, simulated)
            chi2 = float(everything.summary(simulated)[1])
            solves = cost(problem, (everything,))
            outcome = Report(params, chi2, solves, True, status=failure_unless_finite(chi2))
            if not filled.observations.mixable:
                filled, weights = unmasked(problem, self.drop_empty, reference)
        fillings = start_filling(
            self.completion,
            jnp.nan_to_num(observations.data - reference) * weights[0] * weights[1],
            observations.entry_weights > 0,
            jnp.asarray(self.threshold),
            MAX_STEPS,
        )
        groups = self._groups(filled)
        state = CoupledState(run, filled, reference, fillings, weights, target, groups)
        return self._refill(problem, state, outcome)

    def step(
        self, problem: AbstractProblem, state: CoupledState, target: float, key: Key
    ) -> tuple[CoupledState, Report]:
        sample_key, test_key = split(key)
        sketch, given = self._sketch(state.filled), problem.parts[0].observations.entry_weights > 0
        if state.groups is None:
            sample = draw_sample(state.filled, sketch, sample_key)
        else:
            sample = (draw_local_sample(state.filled, given, state.groups, sketch, sample_key),)
        run, outcome = self.steps.move(state.filled, state.run, sample, state.aim)
        if has_failed(outcome.status):
            return self._refill(problem, state, outcome)
        if self.coupling:
            fillings, solves = pulled(self, state, run.inner, self.coupling)
            state = state._replace(fillings=fillings)
            outcome = outcome._replace(solves=outcome.solves + solves)
        run, tested = self.steps.try_to_stop(problem, run, outcome, target, test_key)
        # If the filled entries held no error, the given ones would hold all of the residual.
        share = int(problem.data_count) / int(state.filled.data_count)
        if tested.exact:
            state = state._replace(aim=max(0.9 * state.aim, share * target))
        else:
            tested = tested._replace(chi2=outcome.chi2 / share)
        return self._refill(problem, state._replace(run=run), tested)

    def save(self, problem: AbstractProblem, state: CoupledState) -> dict[str, PyTree]:
        kept = {name: getattr(state, name) for name in ("reference", "fillings", "aim")}
        return kept | {"run": self.steps.save(state.filled, state.run)}

    def restore(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key, saved: PyTree
    ) -> CoupledState:
        reference, fillings = archive.filled(None, (saved["reference"], saved["fillings"]))
        filled, weights = unmasked(problem, self.drop_empty, reference)
        run = self.steps.restore(filled, params, target, key, saved["run"])
        rest = Filling(**fillings), weights, saved["aim"], self._groups(filled)
        state = CoupledState(run, filled, reference, *rest)
        return self._refill(problem, state, Report(params, math.nan, 0))[0]

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        if status == Status.OUT_OF_STEPS and (last.sample_size or 0) < FEW_COLUMNS:
            yield f"The sample may be too small for a fit: try {FEW_COLUMNS} columns or more."

    def _groups(self, filled: Problem) -> SourceGroups | None:
        (sketch,), observations = per_part(filled, self.steps.sketch), filled.observations
        takes_single = isinstance(of_sources(sketch), Subset) or sketch.size >= filled.rank
        if observations.mixable or takes_single:
            return None
        return source_groups(np.asarray(observations.entry_weights), sketch.size)

    def _sketch(self, filled: Problem) -> AbstractSketch:
        (sketch,), observations = per_part(filled, self.steps.sketch), filled.observations
        if isinstance(sketch, TruncatedSVD) and sketch.directions is None:
            return TruncatedSVD(sketch.size, observations.data * observations.entry_weights)
        return sketch

    def _refill(
        self, problem: AbstractProblem, state: CoupledState, outcome: Report
    ) -> tuple[CoupledState, Report]:
        observations, completed = _refilled(
            self.completion, problem.parts[0].observations, state[1:5]
        )
        filled = eqx.tree_at(lambda problem: problem.observations, state.filled, observations)
        return state._replace(filled=filled), outcome._replace(completed_data=completed)


def unmasked(
    problem: AbstractProblem, drop_empty: bool, reference: HostArray, compress: bool = True
) -> tuple[Problem, tuple[Array, Array]]:
    """The problem with nothing masked but whole sources and receivers, and its weights.

    If the noise does not factor, the missing entries' follows the amplitudes of `reference`.
    """
    problem = _least_squares(problem)
    observations = problem.observations
    if observations.exact.observe is not None:
        raise ValueError(
            "Coupled completes a data matrix, and observe= hides it. Use ji.GaussNewton()."
        )
    weights = np.asarray(observations.entry_weights)
    if (factors := factored_where_given(weights)) is None:
        factors = filled_weights(weights, np.abs(reference)), np.ones(weights.shape[-1])
    given = weights > 0
    live = given.any(axis=-1, keepdims=True) & given.reshape(-1, given.shape[-1]).any(axis=0)
    whole = Observations(
        problem.forward,
        observations.data,
        1 / (factors[0] * factors[1]),
        live if drop_empty else None,
        None,
        observations.exact.loss,
        compress and observations.compress,
        observations.exact.estimates_spectrum,
    )
    if drop_empty and (np.any(live, axis=-2) & ~np.any(given, axis=-2)).any():
        warn(
            "A source is missing whole at some frequencies only, where its data will stay near "
            "the starting model's. Fit the frequencies in stages, which drops it exactly."
        )
    filled = eqx.tree_at(lambda problem: problem.observations, problem, whole)
    return filled, (jnp.asarray(factors[0]), jnp.asarray(factors[1]))


def pulled(
    method: Coupled, state: CoupledState, inner: OptimizerState, coupling: float
) -> tuple[Filling, int]:
    """Steps of completion toward the data that `inner` predicts, and the solves that they took."""
    (sample,), simulated, solves = inner.sample, method.steps.optimizer.simulated(inner), 0
    if simulated is None:
        simulated = [inner.iterate.prepared[0].predict(sample.mix)]
        solves = cost(state.filled, inner.sample)
    pull = _pull if state.filled.observations.mixable else _local_pull
    pull = pull(sample, simulated[0], state.reference, state.weights)
    if not jnp.isfinite(pull.target).all():  # The next step reports the failure.
        return state.fillings, solves
    controls = jnp.asarray(coupling), jnp.asarray(method.threshold), COMPLETION_STEPS
    return pull_filling(method.completion, state.fillings, pull, *controls), solves


def _least_squares(problem: AbstractProblem) -> Problem:
    if not isinstance(problem, Problem) or problem.exact[0].is_robust:
        raise ValueError(
            "Coupled mixes the sources of one problem under least squares. For a Joint or a "
            "robust loss, use ji.SA(ji.Subset(size)) or ji.GaussNewton()."
        )
    return problem


@filter_jit
def _pull(
    sample: SketchedData, simulated: Array, reference: Array, weights: tuple[Array, Array]
) -> Pull:
    mix, predicted = sample.mix, sample.predicted(simulated)
    if mix is None:  # Every other sample has the sources' weights in its mix.
        mix, predicted = jnp.diag(weights[1]), predicted * weights[1]
    # What is dropped has no part in the coupling term.
    target = jnp.where(sample.weights > 0, weights[0] * (predicted - matmul(reference, mix)), 0)
    mix = mix / weights[1][:, None]
    size = jnp.linalg.norm(mix, 2)
    return Pull(mix / size, target / size)


@filter_jit
def _local_pull(
    sample: SketchedData, simulated: Array, reference: Array, weights: tuple[Array, Array]
) -> Pull:
    is_whole = sample.mix is None or sample.expand is not None
    mix = jnp.eye(len(weights[1])) if is_whole else sample.mix
    assert mix is not None
    # Only a subset with replacement holds a source twice.
    scales = sample.weights / jnp.sqrt((mix != 0).sum(axis=1).max())
    target = scales * (sample.predicted(simulated) - matmul(reference, mix))
    return Pull(mix, target, 1 / weights[0], scales)


@filter_jit
def _refilled(
    completion: AbstractCompletion, given: Observations, state: tuple
) -> tuple[Observations, Array]:
    filled, reference, fillings, weights = state
    estimate = reference + estimates(completion, fillings, given.data.shape) / (
        weights[0] * weights[1]
    )
    completed = jnp.where(given.entry_weights > 0, given.data, estimate)
    live = filled.observations.entry_weights > 0
    return filled.observations.with_data(completed), jnp.where(live, completed, jnp.nan)
