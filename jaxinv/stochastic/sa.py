"""Stochastic approximation."""

from jaxinv.optimizers.method import Key
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Sample
from jaxinv.stochastic.method import AbstractSampling
from jaxinv.stochastic.resampling import AbstractResampling
from jaxinv.stochastic.sampling import Sketches, checked_sketches, draw_sample
from jaxinv.stochastic.stopping import StoppingTest


class SA(AbstractResampling):
    """Stochastic approximation: each step fits a fresh sample.

    The history holds each sample's estimate for the iterate from before the step.

    Args:
        sketch: draws the samples. For a `Joint`, a list gives each part its own.
        optimizer: `GaussNewton()` (the default), another of ours, your own, or one of Optax's.
        average: return an average of the iterates, which never feeds back into them. Iterate k
            weighs about k³, so that the far-off start is soon forgotten.
        test: by default `StoppingTest()`.
    """

    sketch: Sketches

    def __init__(
        self,
        sketch: Sketches,
        optimizer: OptimizerLike | None = None,
        *,
        average: bool = True,
        test: StoppingTest | None = None,
    ) -> None:
        AbstractSampling.__init__(self, optimizer, test)
        self.sketch, self.average = checked_sketches(sketch), average

    def sample(self, problem: AbstractProblem, step: int, run_key: Key, key: Key) -> Sample:
        return draw_sample(problem, self.sketch, key)
