"""Methods that take each step on another sample."""

import math
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.state import OptimizerState, has_failed, report
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Sample
from jaxinv.stochastic.method import AbstractSampling
from jaxinv.stochastic.sampling import fold_in, split
from jaxinv.stochastic.stopping import Ledger
from jaxinv.trees import flatten, to_device


class State(NamedTuple):
    inner: OptimizerState
    ledger: Ledger
    run_key: Key  # the same at every step
    steps: int
    output: PyTree  # the parameters to report: the iterate, or the iterates' average
    sound_output: PyTree  # the one before, all of whose iterates have been simulated
    snapshot: PyTree = None  # what a method keeps of its last pass over all the data


class AbstractResampling(AbstractSampling[State]):
    average: bool = eqx.field(static=True)

    @abstractmethod
    def sample(self, problem: AbstractProblem, state: State, key: Key) -> Sample:
        """The next step's."""

    def begin(self, problem: AbstractProblem, params: PyTree, key: Key) -> State:
        return State(self.optimizer.begin(problem, params), Ledger(), key, 0, params, params)

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[State, Report]:
        state = self.begin(problem, params, key)
        return self.try_to_stop(
            problem, state, Report(params, math.nan, 0), target, fold_in(key, 1)
        )

    def step(
        self, problem: AbstractProblem, state: State, target: float, key: Key
    ) -> tuple[State, Report]:
        sample_key, test_key = split(key)
        sample = self.sample(problem, state, sample_key)
        state, outcome = self.move(problem, state, sample, target)
        if has_failed(outcome.status):
            return state, outcome
        return self.try_to_stop(problem, state, outcome, target, test_key)

    def move(
        self, problem: AbstractProblem, state: State, sample: Sample, target: float
    ) -> tuple[State, Report]:
        before, inner = self.optimizer.step_on(state.inner.replace(problem=problem), sample, target)
        # Only the misfit from before the step is independent of the sample.
        outcome = report(inner)._replace(**before.misfit.figures(), exact=False)
        if has_failed(inner.status):
            output = state.sound_output if has_failed(before.status) else state.output
            return state, outcome._replace(params=output)

        output, steps = inner.iterate.params, state.steps + 1
        if self.average:
            output = blend(state.output, output, to_device(4 / (steps + 3)))
        ledger, outputs = state.ledger.after(inner.solves), (output, state.output)
        state = State(inner, ledger, state.run_key, steps, *outputs, state.snapshot)
        return state, outcome._replace(params=output, status=None)

    def try_to_stop(
        self, problem: AbstractProblem, state: State, outcome: Report, target: float, key: Key
    ) -> tuple[State, Report]:
        has_hope = min(float(outcome.chi2), state.inner.chi2) <= target and state.ledger.pause <= 0
        if not self.test.is_due(has_hope):
            return state, outcome
        iterate = Iterate(problem, state.output) if self.average else state.inner.iterate
        # `Coupled` steps on other data than it tests.
        is_same = state.inner.problem.parts[0].observations is problem.parts[0].observations
        known = self.known(state.inner) if is_same and not self.average else None
        ledger, outcome = self.test.run(problem, iterate, target, state.ledger, outcome, key, known)
        return state._replace(ledger=ledger), outcome


@filter_jit
def blend(old: PyTree, new: PyTree, share: Array) -> PyTree:
    (start, unflatten), (end, _) = flatten(old), flatten(new)
    return unflatten((start + share * (end - start)).astype(start.dtype))
