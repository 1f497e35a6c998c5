"""What the methods that hand an optimizer samples of the sources share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TypeVar

from jaxtyping import PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.method import AbstractMethod, Key
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.optimizers.state import OptimizerState
from jaxinv.problem.objective import AbstractProblem
from jaxinv.status import Record, Status
from jaxinv.stochastic.stopping import StoppingTest
from jaxinv.validation import require_instance

State = TypeVar("State")


class AbstractSampling(AbstractMethod[State]):
    """Its state is a named tuple, whose field `inner` is the optimizer's state."""

    optimizer: AbstractOptimizer
    test: StoppingTest

    def __init__(self, optimizer: OptimizerLike | None, test: StoppingTest | None) -> None:
        self.optimizer = as_optimizer(optimizer or GaussNewton())
        self.test = StoppingTest() if test is None else test
        require_instance("test", self.test, StoppingTest, "a ji.StoppingTest(epsilon, delta)")

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        if not self.optimizer.stops_at_target(problem):
            raise ValueError(
                "Sampling stops on a target, so it needs the noise. Give the problem noise=, or "
                "estimate it first with ji.Occam() on all the data."
            )
        return self.optimizer.posed(problem, start)

    @abstractmethod
    def begin(self, problem: AbstractProblem, params: PyTree, key: Key) -> State:
        """A state that has solved nothing yet."""

    def known(self, inner: OptimizerState) -> OptimizerState | None:
        """`inner`, if its misfit is sure to be that of its iterate, not of the one before."""
        return inner if inner.measured and self.optimizer.simulated(inner) else None

    def restore(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key, saved: PyTree
    ) -> State:
        first: PyTree = self.begin(problem, params, key)
        inner = self.optimizer.restore(problem, params, target, key, saved["inner"])
        # Fields that came after the file was written have their defaults.
        saved = first._field_defaults | saved | {"inner": None}
        return filled(first._replace(inner=None), saved)._replace(inner=inner)

    def save(self, problem: AbstractProblem, state: PyTree) -> dict[str, PyTree]:
        return state._asdict() | {"inner": self.optimizer.save(problem, state.inner)}

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        return self.optimizer.advice(problem, status, last)
