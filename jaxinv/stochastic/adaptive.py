"""Ascher's algorithm: fit a small random sample, and double it when it stops helping."""

import math
from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.optimizers.optimizer import (
    AbstractOptimizer,
    OptimizerState,
    failure_unless_finite,
    has_failed,
    report,
)
from jaxinv.optimizers.preconditioner import Preconditioner
from jaxinv.problem.iterate import chi2_floor, cost, is_exact, measure
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch, Gaussian, require_sketch
from jaxinv.stochastic.sampling import draw_sample, fold_in, split
from jaxinv.stochastic.stopping import Ledger, StoppingTest, checked_test
from jaxinv.trace.bounds import sample_size
from jaxinv.validation import require, require_choice

# (ε, δ) of the cross-validation and of the uncertainty check.
VALIDATION_ACCURACY, CHECK_ACCURACY = (0.05, 0.3), (0.1, 0.3)
_STRICT = (1 - VALIDATION_ACCURACY[0]) / (1 + VALIDATION_ACCURACY[0])
MARGINS = {"plain": 1.0, "aggressive": _STRICT, "relaxed": 1 / _STRICT}


class _State(NamedTuple):
    fit: OptimizerState
    size: int
    ledger: Ledger


class _Validation(NamedTuple):
    passed: bool
    before: float  # the chi² of the probes
    after: float
    exact: bool
    solves: int


class Adaptive(AbstractMethod[_State]):
    """Any optimizer, on a random sample of the sources that grows as needed.

    Each step fits a fresh sample, then cross-validates: on a second sample, the misfit must fall
    to `decrease` times its old value, or the sample size doubles. A step that raises it is undone.
    If a third sample then meets the target, the stopping test decides.

    Args:
        sketch: draws the samples to fit, and gives their first size. By default `Gaussian(4)`.
        optimizer: `GaussNewton()` (the default), `LBFGS()`, `SteepestDescent()` or one of Optax's.
        decrease: κ, in (0, 1]. By default 0.7 for Gauss-Newton steps, and 1 for others.
        checks: "cheap" makes the second and third samples as large as the first. "theorem" sizes
            them for (ε, δ) = (0.05, 0.3) and (0.1, 0.3): 239 and 64 columns, or all the data where
            sources cannot be mixed.
        cross_validation: "aggressive" scales κ by (1 − ε)/(1 + ε), so that a pass can be trusted,
            and "relaxed" by the inverse, so that a failure can. That verdict is then confirmed
            on the theorem's sample, for which ε holds. "plain" leaves κ as it is.
        test: by default `StoppingTest()`.
    """

    optimizer: AbstractOptimizer
    sketch: AbstractSketch
    test: StoppingTest
    decrease: float = eqx.field(static=True)
    checks: str = eqx.field(static=True)
    cross_validation: str = eqx.field(static=True)

    def __init__(
        self,
        sketch: AbstractSketch | None = None,
        optimizer: OptimizerLike | None = None,
        *,
        decrease: float | None = None,
        checks: str = "cheap",
        cross_validation: str = "plain",
        test: StoppingTest | None = None,
    ) -> None:
        self.optimizer = as_optimizer(optimizer or GaussNewton())
        self.sketch, self.test = sketch or Gaussian(4), checked_test(test)
        self.decrease = self.optimizer.expected_decrease if decrease is None else decrease
        self.checks, self.cross_validation = checks, cross_validation
        require_sketch(self.sketch)
        require("decrease", self.decrease, lambda decrease: 0 < decrease <= 1, "lie in (0, 1]")
        require_choice("checks", checks, ("cheap", "theorem"))
        require_choice("cross_validation", cross_validation, tuple(MARGINS))

    def init(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        check_key, test_key = split(key)
        state = _State(self.optimizer.begin(problem, params), self.sketch.size, Ledger())
        outcome = Report(params, math.nan, 0, sample_size=min(state.size, problem.rank))
        return self._try_to_stop(problem, state, outcome, target, check_key, test_key)

    def step(
        self, problem: Problem, state: _State, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        fit_key, validation_key, check_key, test_key = split(key, 4)
        sample = draw_sample(problem, self.sketch.resized(state.size), fit_key, padded=True)
        old, new = self.optimizer.step_on(problem, state.fit, sample, target)
        outcome = report(problem, new)
        if is_exact(problem, sample) or has_failed(new.status):
            return state._replace(fit=new), outcome

        is_sized = self.checks == "theorem"
        validation = self._validate(problem, old, new, state.size, is_sized, validation_key)
        # The margin holds only for the theorem's probes, so they confirm what it vouches for.
        vouches = self.cross_validation == ("aggressive" if validation.passed else "relaxed")
        if vouches and not is_sized and not validation.exact:
            again = self._validate(problem, old, new, state.size, True, fold_in(validation_key, 1))
            validation = again._replace(solves=validation.solves + again.solves)
        validated, before, after, exact, solves = validation
        fit, chi2 = (new, after) if after <= before or validated else (old, before)
        state = state._replace(fit=fit)
        outcome = outcome._replace(
            params=fit.iterate.params,
            chi2=chi2,
            exact=exact,
            solves=outcome.solves + solves,
            status=failure_unless_finite(before, after),
        )
        if self.test.is_due(validated or chi2 <= target) and not (outcome.status or outcome.exact):
            state, outcome = self._try_to_stop(problem, state, outcome, target, check_key, test_key)
        return state if validated else state._replace(size=2 * state.size), outcome

    def save(self, problem: Problem, state: _State) -> dict[str, PyTree]:
        return state._asdict() | {"fit": self.optimizer.save(problem, state.fit)}

    def restore(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray, saved: PyTree
    ) -> _State:
        fit = self.optimizer.restore(problem, params, target, key, saved["fit"])
        return _State(fit, saved["size"], Ledger(**saved["ledger"]))

    def _validate(
        self,
        problem: Problem,
        old: OptimizerState,
        new: OptimizerState,
        size: int,
        is_sized: bool,
        key: PRNGKeyArray,
    ) -> _Validation:
        probes = self._probes(problem, size, VALIDATION_ACCURACY if is_sized else None, key)
        before, after = (measure(problem, fit.iterate, probes) for fit in (old, new))
        floor, factor = chi2_floor(problem, probes), MARGINS[self.cross_validation]
        passed = after - floor <= self.decrease * factor * (before - floor)
        if is_cooled(problem) and min(before, old.chi2) > floor:
            # The weight, not the sample, limits a step that gains about as much on both samples.
            seen = (old.chi2 - new.chi2) / (old.chi2 - floor)
            unseen = (before - after) / (before - floor)
            passed = passed or unseen > max(seen / 2, 0.01)
        solves = 2 * cost(problem, probes)
        return _Validation(passed, before, after, is_exact(problem, probes), solves)

    def _try_to_stop(
        self,
        problem: Problem,
        state: _State,
        outcome: Report,
        target: float,
        check_key: PRNGKeyArray,
        test_key: PRNGKeyArray,
    ) -> tuple[_State, Report]:
        """The uncertainty check, and the stopping test if that gives hope."""
        iterate = state.fit.iterate
        if self.test.hard:  # The soft test makes its own checks.
            accuracy = CHECK_ACCURACY if self.checks == "theorem" else None
            probes = self._probes(problem, state.size, accuracy, check_key)
            chi2 = measure(problem, iterate, probes)
            outcome = outcome._replace(
                chi2=chi2,
                exact=is_exact(problem, probes),
                solves=outcome.solves + cost(problem, probes),
                status=failure_unless_finite(chi2),
            )
            if outcome.exact or not chi2 <= target:
                return state, outcome
        ledger, outcome = self.test.run(problem, iterate, target, state.ledger, outcome, test_key)
        return state._replace(ledger=ledger), outcome

    def _probes(
        self, problem: Problem, size: int, accuracy: tuple[float, float] | None, key: PRNGKeyArray
    ) -> SketchedData:
        """As many as the fitting sample has columns, or as `accuracy` takes."""
        if not problem.observations.mixable:
            if accuracy is not None:  # The theorems say nothing of subsets.
                return problem.observations.exact
            return draw_sample(problem, self.sketch.resized(size), key, padded=True)
        if accuracy is not None:
            size = max(sample_size(*accuracy, side) for side in ("lower", "upper"))
        return draw_sample(problem, Gaussian(size), key, padded=True)


class AdaptiveGaussNewton(Adaptive):
    """`Adaptive` with Gauss-Newton steps: the method to try first on many sources.

    It takes the options of both `Adaptive` and `GaussNewton`.
    """

    def __init__(
        self,
        sketch: AbstractSketch | None = None,
        *,
        cg_steps: int | None = None,
        cg_rtol: float = 1e-3,
        min_progress: float = 0.01,
        preconditioner: Preconditioner = "auto",
        decrease: float | None = None,
        checks: str = "cheap",
        cross_validation: str = "plain",
        test: StoppingTest | None = None,
    ) -> None:
        steps = GaussNewton(
            cg_steps=cg_steps,
            cg_rtol=cg_rtol,
            min_progress=min_progress,
            preconditioner=preconditioner,
        )
        super().__init__(
            sketch,
            steps,
            decrease=decrease,
            checks=checks,
            cross_validation=cross_validation,
            test=test,
        )
