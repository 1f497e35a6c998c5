"""What the driver asks of a method."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv.archive import filled
from jaxinv.inversion.problem import Problem
from jaxinv.status import Status


class Report(NamedTuple):
    """What one step did. `Record` explains the fields, but `solves` counts this step alone.

    Attributes:
        status: ends the run. The driver itself ends it when an exact misfit meets the target.
        completed: the data with their missing entries filled in, if the method does that.
    """

    params: Any
    misfit: Any
    solves: int
    exact: bool = False
    sample_size: int | None = None
    regularization_weight: float | None = None
    status: Status | None = None
    completed: Any = None


class AbstractMethod(eqx.Module):
    """A way to take steps. The state is the method's own, and is never changed in place."""

    def init(
        self, problem: Problem, params: Any, target: float, key: PRNGKeyArray
    ) -> tuple[Any, Report]:
        """The first state and a report on the start. By default the state is the parameters."""
        return params, Report(params, math.nan, 0)

    @abstractmethod
    def step(
        self, problem: Problem, state: Any, target: float, key: PRNGKeyArray
    ) -> tuple[Any, Report]:
        """The next state, and a report on it."""

    def save(self, problem: Problem, state: Any) -> Any:
        """What a checkpoint keeps of the state: a pytree of arrays, numbers and strings."""
        return state

    def restore(
        self, problem: Problem, params: Any, target: float, key: PRNGKeyArray, saved: Any
    ) -> Any:
        """The state again, from the arguments of `init` and from what `save` returned.

        That comes back as dicts, lists and tuples of NumPy arrays. By default they are poured into
        the first state, so the state must keep its structure from step to step.
        """
        return filled(self.init(problem, params, target, key)[0], saved)
