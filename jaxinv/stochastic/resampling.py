"""Methods that take each step on another sample."""

import math
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.optimizers.optimizer import AbstractOptimizer, OptimizerState, has_failed, report
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.stochastic.sampling import fold_in, split
from jaxinv.stochastic.stopping import Ledger, StoppingTest
from jaxinv.trees import flatten, to_device


class State(NamedTuple):
    fit: OptimizerState
    ledger: Ledger
    run_key: PRNGKeyArray
    steps: int
    output: PyTree  # the parameters to report: the iterate, or the iterates' average
    sound_output: PyTree  # the one before, all of whose iterates have been simulated


class AbstractResampling(AbstractMethod[State]):
    optimizer: AbstractOptimizer
    test: StoppingTest
    average: bool = eqx.field(static=True)

    @abstractmethod
    def sample(
        self, problem: Problem, step: int, run_key: PRNGKeyArray, key: PRNGKeyArray
    ) -> SketchedData:
        """The sample of a step, counted from zero. `run_key` is the same at every step."""

    def init(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        state = State(self.optimizer.begin(problem, params), Ledger(), key, 0, params, params)
        return self.try_to_stop(
            problem, state, Report(params, math.nan, 0), target, fold_in(key, 1)
        )

    def step(
        self, problem: Problem, state: State, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        sample_key, test_key = split(key)
        sample = self.sample(problem, state.steps, state.run_key, sample_key)
        state, outcome = self.move(problem, state, sample, target)
        if has_failed(outcome.status):
            return state, outcome
        return self.try_to_stop(problem, state, outcome, target, test_key)

    def save(self, problem: Problem, state: State) -> dict[str, PyTree]:
        return state._asdict() | {"fit": self.optimizer.save(problem, state.fit)}

    def restore(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray, saved: PyTree
    ) -> State:
        fit = self.optimizer.restore(problem, params, target, key, saved["fit"])
        outputs = (filled(params, saved[name]) for name in ("output", "sound_output"))
        return State(fit, Ledger(**saved["ledger"]), key, saved["steps"], *outputs)

    def move(
        self, problem: Problem, state: State, sample: SketchedData, target: float
    ) -> tuple[State, Report]:
        before, fit = self.optimizer.step_on(problem, state.fit, sample, target)
        # Only the misfit from before the step is independent of the sample.
        outcome = report(problem, fit)._replace(chi2=before.chi2, exact=False)
        if has_failed(fit.status):
            output = state.sound_output if has_failed(before.status) else state.output
            return state, outcome._replace(params=output)

        output, steps = fit.iterate.params, state.steps + 1
        if self.average:
            output = _blend(state.output, output, to_device(4 / (steps + 3)))
        state = State(
            fit, state.ledger.after(fit.solves), state.run_key, steps, output, state.output
        )
        return state, outcome._replace(params=output, status=None)

    def try_to_stop(
        self, problem: Problem, state: State, outcome: Report, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        has_hope = min(float(outcome.chi2), state.fit.chi2) <= target and state.ledger.pause <= 0
        if not self.test.is_due(has_hope):
            return state, outcome
        iterate = Iterate(problem, state.output) if self.average else state.fit.iterate
        ledger, outcome = self.test.run(problem, iterate, target, state.ledger, outcome, key)
        return state._replace(ledger=ledger), outcome


@eqx.filter_jit
def _blend(old: PyTree, new: PyTree, share: Array) -> PyTree:
    (start, unflatten), (end, _) = flatten(old), flatten(new)
    return unflatten((start + share * (end - start)).astype(start.dtype))
