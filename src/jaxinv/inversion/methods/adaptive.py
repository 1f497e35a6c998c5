"""Ascher's algorithm: fit a small random sample, and double it when it stops helping."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxinv.inversion.method import AbstractMethod, Report
from jaxinv.inversion.methods.gauss_newton import GaussNewton
from jaxinv.inversion.optimizer import AbstractOptimizer, Fit, failure_unless_finite, report
from jaxinv.inversion.point import cost, evaluate, is_exact, misfit_floor
from jaxinv.inversion.preconditioner import Preconditioner
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.result import Status
from jaxinv.inversion.sampling import StoppingTest, Verdict, draw_sample
from jaxinv.sketch.mixes import AbstractSketch, Gaussian
from jaxinv.validation import require


class _State(NamedTuple):
    fit: Fit
    size: int
    verdict: Verdict


class AdaptiveGaussNewton(AbstractMethod):
    """Gauss-Newton on a random sample of the sources that grows as needed.

    Each step fits a fresh sample, then cross-validates: on a second sample, the misfit must fall
    to `decrease` times its old value, or the sample size doubles. A step that raises it is undone.
    If a third sample then meets the target, the stopping test decides.

    Args:
        sketch: draws the samples to fit, and gives their first size. By default `Gaussian(4)`.
        decrease: κ, in (0, 1].
        test: by default `StoppingTest()`.
        cg_steps: as for `GaussNewton`, like `cg_rtol` and `preconditioner`.
    """

    optimizer: AbstractOptimizer
    sketch: AbstractSketch
    test: StoppingTest
    decrease: float = eqx.field(static=True)

    def __init__(
        self,
        *,
        sketch: AbstractSketch | None = None,
        decrease: float = 0.7,
        test: StoppingTest | None = None,
        cg_steps: int = 20,
        cg_rtol: float = 1e-3,
        preconditioner: Preconditioner = "auto",
    ) -> None:
        require("decrease", decrease, lambda decrease: 0 < decrease <= 1, "lie in (0, 1]")
        self.optimizer = GaussNewton(
            cg_steps=cg_steps, cg_rtol=cg_rtol, preconditioner=preconditioner
        )
        self.sketch, self.test = sketch or Gaussian(4), test or StoppingTest()
        self.decrease = decrease

    def init(
        self, problem: Problem, params: Any, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        sample_key, test_key = jax.random.split(key)
        sample = draw_sample(problem, self.sketch, sample_key)
        fit = self.optimizer.load(problem, self.optimizer.begin(problem, params), sample)
        state, outcome = _State(fit, self.sketch.size, Verdict()), report(problem, fit)
        return self._try_to_stop(problem, state, outcome, target, test_key)

    def step(
        self, problem: Problem, state: _State, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        fit_key, validation_key, check_key, test_key = jax.random.split(key, 4)
        old, solves = state.fit, 0
        sample = draw_sample(problem, self.sketch.resized(state.size), fit_key)
        if sample is not old.sample:
            old = self.optimizer.load(problem, old, sample)
            solves = old.solves
        new = old._replace(solves=0) if old.status else self.optimizer.advance(problem, old, target)
        outcome = report(problem, new)._replace(solves=solves + new.solves)
        if is_exact(problem, sample) or new.status == Status.SOLVER_FAILURE:
            return state._replace(fit=new), outcome

        probes = draw_sample(problem, Gaussian(state.size), validation_key)
        before, after = (evaluate(problem, fit.point, probes).misfit for fit in (old, new))
        floor, solves = misfit_floor(problem, probes), outcome.solves + 2 * cost(problem, probes)
        validated = after - floor <= self.decrease * (before - floor)
        status = failure_unless_finite(before, after)
        fit, misfit = (new, after) if after <= before else (old, before)
        if not status and (validated or misfit <= target):
            probes = draw_sample(problem, Gaussian(state.size), check_key)
            misfit = evaluate(problem, fit.point, probes).misfit
            solves, status = solves + cost(problem, probes), failure_unless_finite(misfit)
        state = _State(fit, state.size if validated else 2 * state.size, state.verdict)
        outcome = outcome._replace(
            params=fit.point.params, misfit=misfit, solves=solves, status=status
        )
        return self._try_to_stop(problem, state, outcome, target, test_key)

    def _try_to_stop(
        self, problem: Problem, state: _State, outcome: Report, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        if outcome.status or outcome.exact or outcome.misfit > target:
            return state, outcome
        verdict = self.test.run(problem, state.fit.point, target, state.verdict, key)
        return state._replace(verdict=verdict), outcome._replace(
            misfit=verdict.misfit,
            exact=verdict.exact,
            solves=outcome.solves + verdict.solves,
            status=Status.TARGET_REACHED
            if verdict.passed
            else failure_unless_finite(verdict.misfit),
        )
