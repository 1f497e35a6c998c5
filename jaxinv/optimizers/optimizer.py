"""Optimizers: methods that fit one sample, and can be handed a new one at any step."""

import dataclasses
import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.optimizers.preconditioner import Preconditioner, Smoother
from jaxinv.problem.iterate import Iterate, is_exact
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem, require_traceable
from jaxinv.problem.transforms import share_at_bounds
from jaxinv.status import Status

SLOW_STEPS = 3  # in a row, which make a stall
# What checkpoints hold by name. Set-ups and fields are large, and are made again.
FIT_NUMBERS = "chi2", "weight", "slow_steps"
SAMPLE_ARRAYS = "mix", "observed", "weights", "offset", "expand"


class OptimizerState(NamedTuple):
    """An optimizer's state: a point, and how well it fits the current sample."""

    iterate: Iterate
    sample: SketchedData
    chi2: float
    weight: float | None  # of the regularizer; None until it is chosen, or if there is none
    smoother: Smoother
    memory: PyTree = None  # the optimizer's own
    slow_steps: float = 0  # in a row, on this sample
    solves: int = 0  # that the latest `load` or `advance` took
    status: Status | None = None

    def loaded(
        self, sample: SketchedData, chi2: float, memory: PyTree, solves: int
    ) -> "OptimizerState":
        """The same point on another sample."""
        return self._replace(
            sample=sample,
            chi2=chi2,
            memory=memory,
            slow_steps=0,
            solves=solves,
            status=failure_unless_finite(chi2),
        )


class AbstractOptimizer(AbstractMethod[OptimizerState]):
    """On its own, an optimizer fits all the data."""

    preconditioner: Preconditioner = eqx.field(default="auto", kw_only=True)
    # The share of the misfit that a step should leave at most, if its sample is large enough.
    expected_decrease: ClassVar[float] = 1.0

    def begin(self, problem: Problem, params: PyTree) -> OptimizerState:
        """A state that has evaluated nothing yet."""
        require_traceable(problem, params)
        given = problem.regularization_weight
        return OptimizerState(
            Iterate(problem, params),
            problem.observations.exact,
            math.nan,
            None if given is None else float(given),
            Smoother(self.preconditioner, problem, params),
        )

    @abstractmethod
    def load(self, problem: Problem, state: OptimizerState, sample: SketchedData) -> OptimizerState:
        """Turn to a new sample."""

    @abstractmethod
    def advance(
        self, problem: Problem, state: OptimizerState, target: float, again: bool = True
    ) -> OptimizerState:
        """Take one step on the current sample. Unless it will be used `again`, the misfit may stay
        that of before the step."""

    @abstractmethod
    def save_memory(self, memory: PyTree) -> PyTree:
        """What cannot be worked out again from the point and the sample."""

    @abstractmethod
    def restore_memory(self, problem: Problem, state: OptimizerState, saved: PyTree) -> PyTree: ...

    def simulated(self, state: OptimizerState) -> Array | None:
        """The sample's simulated data at the point, if they are at hand."""
        return None

    def step_on(
        self, problem: Problem, state: OptimizerState, sample: SketchedData, target: float
    ) -> tuple[OptimizerState, OptimizerState]:
        """The states before and after a step on a sample. The latter counts all the solves."""
        exact = is_exact(problem, sample)
        is_loaded = exact and state.sample is sample and not math.isnan(state.chi2)
        before = state._replace(solves=0) if is_loaded else self.load(problem, state, sample)
        if has_failed(before.status):
            return before, before
        after = self.advance(problem, before, target, again=exact)
        return before, after._replace(solves=before.solves + after.solves)

    def init(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray
    ) -> tuple[OptimizerState, Report]:
        state = self.load(problem, self.begin(problem, params), problem.observations.exact)
        return state, report(problem, state)

    def step(
        self, problem: Problem, state: OptimizerState, target: float, key: PRNGKeyArray
    ) -> tuple[OptimizerState, Report]:
        state = self.advance(problem, state, target)
        return state, report(problem, state)

    def save(self, problem: Problem, state: OptimizerState) -> dict[str, PyTree]:
        sample = {name: getattr(state.sample, name) for name in SAMPLE_ARRAYS}
        return {name: getattr(state, name) for name in FIT_NUMBERS} | {
            "params": state.iterate.params,
            "sample": None if is_exact(problem, state.sample) else sample,
            "memory": None if state.memory is None else self.save_memory(state.memory),
        }

    def restore(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray, saved: PyTree
    ) -> OptimizerState:
        state = self.begin(problem, params)._replace(
            iterate=Iterate(problem, filled(params, saved["params"])),
            **{name: saved[name] for name in FIT_NUMBERS},
        )
        if saved["sample"] is not None:
            arrays = filled(None, saved["sample"])
            state = state._replace(sample=dataclasses.replace(state.sample, **arrays))
        if saved["memory"] is None:
            return state
        return state._replace(memory=self.restore_memory(problem, state, saved["memory"]))


def report(problem: Problem, state: OptimizerState) -> Report:
    exact, size = is_exact(problem, state.sample), state.sample.size(problem.forward.equations)
    return Report(
        state.iterate.params, state.chi2, state.solves, exact, size, state.weight, state.status
    )


def seeks_minimum(problem: Problem, state: OptimizerState) -> bool:
    """Whether the objective is the user's own: all the data, under a given weight.

    Where most of the model sits at its bounds, a vanishing gradient shows no minimum.
    """
    if problem.regularization_weight is None or not is_exact(problem, state.sample):
        return False
    return share_at_bounds(problem.transform, state.iterate.params) < 0.9


def has_failed(status: Status | None) -> bool:
    return status in (Status.SOLVER_FAILURE, Status.DIVERGED)


def failure_unless_finite(*values: float) -> Status | None:
    return None if all(map(math.isfinite, values)) else Status.SOLVER_FAILURE
