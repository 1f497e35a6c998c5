"""Methods that pass over all the data now and then, to guide the sampled steps in between."""

from abc import abstractmethod

import equinox as eqx
from jaxtyping import PyTree

from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.optimizers.state import failure_unless_finite
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Misfit
from jaxinv.stochastic.method import AbstractSampling
from jaxinv.stochastic.resampling import AbstractResampling, State
from jaxinv.stochastic.sampling import Sketches, checked_sketches, per_part
from jaxinv.stochastic.stopping import StoppingTest
from jaxinv.validation import require_count


class AbstractEpochs(AbstractResampling):
    sketch: Sketches
    epoch: int | None = eqx.field(static=True)

    def __init__(
        self,
        sketch: Sketches,
        optimizer: OptimizerLike | None,
        epoch: int | None,
        average: bool,
        test: StoppingTest | None,
    ) -> None:
        AbstractSampling.__init__(self, optimizer, test)
        if epoch is not None:
            require_count("epoch", epoch)
        self.sketch, self.epoch, self.average = checked_sketches(sketch), epoch, average

    @abstractmethod
    def snapshot(self, problem: AbstractProblem, iterate: Iterate) -> tuple[PyTree, Misfit, int]:
        """What to keep of a pass over all the data, with its misfit and its solves."""

    def try_to_stop(
        self, problem: AbstractProblem, state: State, outcome: Report, target: float, key: Key
    ) -> tuple[State, Report]:
        """Between epochs, the pass takes the place of the stopping test."""
        size = sum(sketch.size for sketch in per_part(problem, self.sketch))
        if state.steps % (self.epoch or -(-problem.rank // size)):
            return super().try_to_stop(problem, state, outcome, target, key)
        snapshot, misfit, solves = self.snapshot(problem, Iterate(problem, state.output))
        outcome = outcome._replace(solves=outcome.solves + solves)
        if status := failure_unless_finite(misfit.chi2):
            return state, outcome._replace(params=state.sound_output, status=status)
        return state._replace(snapshot=snapshot), outcome._replace(**misfit.figures(), exact=True)
