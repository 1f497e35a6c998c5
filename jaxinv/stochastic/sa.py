"""Stochastic approximation."""

from jaxtyping import PRNGKeyArray

from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.optax_steps import OptimizerLike, as_optimizer
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.stochastic.resampling import AbstractResampling
from jaxinv.stochastic.sampling import draw_sample
from jaxinv.stochastic.stopping import StoppingTest, checked_test


class SA(AbstractResampling):
    """Stochastic approximation: each step fits a fresh sample.

    The history holds each sample's estimate for the iterate from before the step.

    Args:
        sketch: draws the samples.
        optimizer: `GaussNewton()` (the default), `LBFGS()`, `SteepestDescent()` or one of Optax's.
        average: return an average of the iterates, which never feeds back into them. Iterate k
            weighs about k³, so that the far-off start is soon forgotten.
        test: by default `StoppingTest()`.
    """

    sketch: AbstractSketch

    def __init__(
        self,
        sketch: AbstractSketch,
        optimizer: OptimizerLike | None = None,
        *,
        average: bool = True,
        test: StoppingTest | None = None,
    ) -> None:
        require_sketch(sketch)
        self.sketch, self.average, self.test = sketch, average, checked_test(test)
        self.optimizer = as_optimizer(optimizer or GaussNewton())

    def sample(
        self, problem: Problem, step: int, run_key: PRNGKeyArray, key: PRNGKeyArray
    ) -> SketchedData:
        return draw_sample(problem, self.sketch, key)
