"""What the driver asks of a method."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.archive import filled
from jaxinv.problem.objective import AbstractProblem
from jaxinv.status import Record, Status


class Report(NamedTuple):
    """What one step did.

    Attributes:
        params: after the step.
        chi2: theirs, as `problem.chi2` gives it, or an estimate.
        solves: those of this step alone.
        exact: whether `chi2` covers all the data. Only then does it end the run at the target.
        sample_size: the source columns that the step fitted.
        regularization_weight: the weight that the step used.
        status: ends the run.
        completed_data: the data with their missing entries filled in, if the method does that.
        part_chi2: one for each part of a `Joint`.
        outliers: the share of the data that a robust loss discounts.
        noise: its estimate, as a multiple of the problem's `noise`.
        provisional: take another step even if `chi2` meets the target.
    """

    params: PyTree
    chi2: float | Array
    solves: int
    exact: bool = False
    sample_size: int | None = None
    regularization_weight: float | None = None
    status: Status | None = None
    completed_data: PyTree = None
    part_chi2: tuple[float, ...] = ()
    outliers: float = 0.0
    noise: float | None = None
    provisional: bool = False


Key = PRNGKeyArray
State = TypeVar("State")


class AbstractMethod(eqx.Module, Generic[State]):
    """A way to take steps. A method of your own subclasses this, and defines `step`.

    The state is the method's own, and is never changed in place.
    """

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[State, Report]:
        """The first state and a report on the start. By default the state is the parameters."""
        return params, Report(params, math.nan, 0)

    @abstractmethod
    def step(
        self, problem: AbstractProblem, state: State, target: float, key: Key
    ) -> tuple[State, Report]:
        """The next state, and a report on it."""

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        """The problem as this method takes it, such as with a default regularizer."""
        return problem

    def stops_at_target(self, problem: AbstractProblem) -> bool:
        """False for a method that estimates the noise, and so must end the run by a status."""
        return True

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        """Sentences for the result's message on what this method's settings may have caused."""
        yield from ()

    def save(self, problem: AbstractProblem, state: State) -> PyTree:
        """What a checkpoint keeps of the state: a pytree of arrays, numbers and strings."""
        return state

    def restore(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key, saved: PyTree
    ) -> State:
        """The state again, from the arguments of `init` and from what `save` returned.

        That comes back as dicts, lists and tuples of NumPy arrays. By default they are poured into
        the first state, so the state must keep its structure from step to step.
        """
        return filled(self.init(problem, params, target, key)[0], saved)
