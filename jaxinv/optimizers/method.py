"""What the driver asks of a method."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.archive import filled
from jaxinv.problem.objective import AbstractProblem
from jaxinv.status import Record, Status


class Report(NamedTuple):
    """What a method's `init` or `step` tells `invert` about the new iterate.

    Attributes:
        params: the parameters p after the step.
        chi2: their χ², as `problem.chi2` gives it, or an estimate.
        solves: the PDE solves of this step alone.
        exact: whether `chi2` covers all the data. Only then does it end the run at the target.
        sample_size: k, the number of source columns that the step fitted.
        regularization_weight: the β that the step used.
        status: a `Status` that ends the run, or None to go on.
        completed_data: the data with their missing entries filled in, if the method does that.
        part_chi2: the χ² of each part of a `Joint`.
        outliers: the fraction of the data that a robust loss discounts.
        noise: the noise's estimated standard deviation, as a multiple of the problem's `noise`.
        provisional: take another step even if `chi2` meets the target.

    Examples:
        >>> report = ji.Report(jnp.zeros(3), chi2=1.1, solves=8)
        >>> report.exact  # An estimate does not end the run.
        False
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
    """The base class of iterative methods. A method of your own subclasses it, and defines `step`.

    A method is a frozen dataclass of its settings. Its state is its own, and is never changed in
    place. `invert` adds the loop, the stopping rule, the history, the progress bar and checkpoints.

    Examples:
        >>> class Landweber(ji.AbstractMethod):
        ...     def step(self, problem, params, target, key):
        ...         params = params - 1e-6 * problem.misfit_and_gradient(params)[1]
        ...         return params, ji.Report(params, problem.chi2(params), 3 * problem.rank, True)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> ji.invert(example.problem, example.start, Landweber(), max_steps=2).solves
        126
    """

    is_deterministic: ClassVar[bool] = False  # It fits all the data, and draws nothing.

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[State, Report]:
        """The first state, and a `Report` on the start. By default the state is the parameters.

        Args:
            problem: the `Problem` or `Joint` to solve.
            params: the initial parameters p.
            target: the χ² at which the run stops.
            key: for any random draws.
        """
        return params, Report(params, math.nan, 0)

    @abstractmethod
    def step(
        self, problem: AbstractProblem, state: State, target: float, key: Key
    ) -> tuple[State, Report]:
        """Take one step, and return the next state and a `Report` on it.

        Args:
            problem: the `Problem` or `Joint` to solve.
            state: what `init` or the last step returned.
            target: the χ² at which the run stops.
            key: for any random draws. Each step gets a new one.
        """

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
