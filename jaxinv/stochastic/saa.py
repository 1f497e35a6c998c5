"""Sample average approximation."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.optimizers.optimizer import AbstractOptimizer, OptimizerState, has_failed, report
from jaxinv.problem.iterate import chi2_floor
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.status import Status
from jaxinv.stochastic.sampling import draw_sample, split
from jaxinv.stochastic.stopping import Ledger, StoppingTest, checked_test

# A sample that is fitted to this share of the target has nothing left to teach.
EXHAUSTED = 0.1


class _State(NamedTuple):
    fit: OptimizerState
    ledger: Ledger


class SAA(AbstractMethod[_State]):
    """Sample average approximation: draw one sample, and fit it throughout.

    The in-sample misfit is biased low, so only the stopping test ends a run at the target. A
    sample that is too small ends in a stall.

    Args:
        sketch: draws the sample.
        optimizer: `GaussNewton()` (the default), `LBFGS()`, `SteepestDescent()` or one of Optax's.
        test: by default `StoppingTest()`.
    """

    sketch: AbstractSketch
    optimizer: AbstractOptimizer
    test: StoppingTest

    def __init__(
        self,
        sketch: AbstractSketch,
        optimizer: OptimizerLike | None = None,
        *,
        test: StoppingTest | None = None,
    ) -> None:
        require_sketch(sketch)
        self.sketch, self.test = sketch, checked_test(test)
        self.optimizer = as_optimizer(optimizer or GaussNewton())

    def init(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        sample_key, test_key = split(key)
        sample = draw_sample(problem, self.sketch, sample_key)
        fit = self.optimizer.load(problem, self.optimizer.begin(problem, params), sample)
        return self._conclude(problem, fit, Ledger(), target, test_key)

    def step(
        self, problem: Problem, state: _State, target: float, key: PRNGKeyArray
    ) -> tuple[_State, Report]:
        fit = self.optimizer.advance(problem, state.fit, target)
        return self._conclude(problem, fit, state.ledger.after(fit.solves), target, key)

    def save(self, problem: Problem, state: _State) -> dict[str, PyTree]:
        return state._asdict() | {"fit": self.optimizer.save(problem, state.fit)}

    def restore(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray, saved: PyTree
    ) -> _State:
        fit = self.optimizer.restore(problem, params, target, key, saved["fit"])
        return _State(fit, Ledger(**saved["ledger"]))

    def _conclude(
        self,
        problem: Problem,
        fit: OptimizerState,
        ledger: Ledger,
        target: float,
        key: PRNGKeyArray,
    ) -> tuple[_State, Report]:
        outcome = report(problem, fit)
        floor = chi2_floor(problem, fit.sample)
        if not outcome.exact and fit.chi2 - floor < EXHAUSTED * (target - floor):
            outcome = outcome._replace(status=fit.status or Status.STALLED)
        due = outcome.status is not None or (fit.chi2 <= target and ledger.pause <= 0)
        if self.test.is_due(due) and not outcome.exact and not has_failed(fit.status):
            ledger, outcome = self.test.run(problem, fit.iterate, target, ledger, outcome, key)
        return _State(fit, ledger), outcome
