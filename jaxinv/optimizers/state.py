"""Where an optimizer stands, and when it has stalled."""

import dataclasses
import math
from typing import Generic, TypeVar

from jaxinv.optimizers.method import Report
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.problem.iterate import Iterate, sizes
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Misfit, Sample, is_exact
from jaxinv.problem.transforms import share_at_bounds
from jaxinv.status import Status

SLOW_STEPS = 3  # in a row, which make a stall

Memory = TypeVar("Memory")


@dataclasses.dataclass(frozen=True)
class OptimizerState(Generic[Memory]):
    """A point, and how well it fits the current sample."""

    problem: AbstractProblem
    iterate: Iterate
    sample: Sample
    weight: float | None  # of the regularizer; None until it is chosen, or if there is none
    preconditioning: Preconditioning
    measured: Misfit | None = None  # Like `kept`, it is None until a sample is loaded.
    kept: Memory | None = None
    slow_steps: float = 0  # in a row, on this sample
    # Of the latest `load` or `advance`:
    solves: int = 0
    status: Status | None = None
    is_provisional: bool = False
    noise: float | None = None

    @property
    def misfit(self) -> Misfit:
        assert self.measured is not None
        return self.measured

    @property
    def memory(self) -> Memory:
        """The optimizer's own."""
        assert self.kept is not None
        return self.kept

    @property
    def chi2(self) -> float:
        return math.nan if self.measured is None else self.measured.chi2

    def replace(self, **fields: object) -> "OptimizerState[Memory]":
        return dataclasses.replace(self, **fields)

    def loaded(
        self, sample: Sample, misfit: Misfit, memory: Memory, solves: int
    ) -> "OptimizerState[Memory]":
        """The same point on another sample."""
        status = failure_unless_finite(misfit.chi2, misfit.value)
        return self.replace(
            sample=sample, measured=misfit, kept=memory, slow_steps=0, solves=solves, status=status
        )

    def size(self, weight: float) -> float:
        """Of the objective, to compare a gain with."""
        return max(abs(self.misfit.size + weight * float(self.iterate.penalty)), 1e-300)

    def gain(self, after: "OptimizerState[Memory]", weight: float) -> float:
        """The share by which the objective fell, or the worst part's χ² if that is more."""
        old, new = (each.iterate.objective(each.misfit, weight) for each in (self, after))
        share = (old - new) / self.size(weight)
        # A small part adds little to the objective, but it too must reach the target.
        return (
            max(share, 1 - after.chi2 / self.chi2) if len(self.sample) > 1 and self.chi2 else share
        )

    def judged(
        self, slowness: float, last_value: float, is_at_minimum: bool = False
    ) -> "OptimizerState[Memory]":
        """With the status that a step leaves.

        Args:
            slowness: 0 after progress, 1 after a slow step, and infinite if no other is possible.
            last_value: the objective at the step's last trial.
            is_at_minimum: a stall would be the minimum for the given weight.
        """
        slow_steps = self.slow_steps + slowness if slowness else 0
        ending = Status.MINIMUM_REACHED if is_at_minimum else Status.STALLED
        status = failure_unless_finite(last_value) or (ending if slow_steps >= SLOW_STEPS else None)
        return self.replace(slow_steps=min(slow_steps, SLOW_STEPS), status=status)


def report(state: OptimizerState) -> Report:
    size, figures = sum(sizes(state.problem, state.sample)), state.misfit.figures()
    outcome = Report(state.iterate.params, state.chi2, state.solves, is_exact(state.sample), size)
    ending = {"status": state.status, "noise": state.noise, "provisional": state.is_provisional}
    return outcome._replace(regularization_weight=state.weight, **figures, **ending)


def seeks_minimum(state: OptimizerState) -> bool:
    """Whether the objective is the user's own: all the data, under a given weight.

    Where most of the model sits at its bounds, a vanishing gradient shows no minimum.
    """
    problem = state.problem
    if problem.regularization_weight is None or not is_exact(state.sample):
        return False
    return all(share_at_bounds(p.transform, state.iterate.params) < 0.9 for p in problem.parts)


def has_failed(status: Status | None) -> bool:
    return status in (Status.SOLVER_FAILURE, Status.DIVERGED)


def failure_unless_finite(*values: float) -> Status | None:
    return None if all(map(math.isfinite, values)) else Status.SOLVER_FAILURE
