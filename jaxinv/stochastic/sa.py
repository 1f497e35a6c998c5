"""Stochastic approximation."""

import equinox as eqx

from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Sample, is_whole
from jaxinv.stochastic.method import AbstractSampling
from jaxinv.stochastic.resampling import AbstractResampling, State
from jaxinv.stochastic.sampling import Sketches, checked_sketches, draw_sample, per_part
from jaxinv.stochastic.stopping import StoppingTest
from jaxinv.validation import require_count


class SA(AbstractResampling):
    """Stochastic approximation: each step fits a fresh sample.

    The history holds each sample's estimate for the iterate from before the step.

    Args:
        sketch: draws the samples. For a `Joint`, a list gives each part its own.
        optimizer: `GaussNewton()` (the default), another of ours, your own, or one of Optax's.
        average: return an average of the iterates, which never feeds back into them. Iterate k
            weighs about k³, so that the far-off start is soon forgotten.
        test: by default `StoppingTest()`.
        doubling: double the sample size after every so many steps, as in Friedlander and Schmidt's
            hybrid method. Once it holds all the data, the optimizer goes on alone.
    """

    sketch: Sketches
    doubling: int | None = eqx.field(static=True)

    def __init__(
        self,
        sketch: Sketches,
        optimizer: OptimizerLike | None = None,
        *,
        average: bool = True,
        test: StoppingTest | None = None,
        doubling: int | None = None,
    ) -> None:
        AbstractSampling.__init__(self, optimizer, test)
        if doubling is not None:
            require_count("doubling", doubling)
        self.sketch, self.average, self.doubling = checked_sketches(sketch), average, doubling

    def sample(self, problem: AbstractProblem, state: State, key: Key) -> Sample:
        if self.doubling is None:
            return draw_sample(problem, self.sketch, key)
        factor = 2 ** min(state.steps // self.doubling, 30)
        sketches = [each.resized(factor * each.size) for each in per_part(problem, self.sketch)]
        return draw_sample(problem, sketches, key, padded=True)

    def step(
        self, problem: AbstractProblem, state: State, target: float, key: Key
    ) -> tuple[State, Report]:
        inner = state.inner
        if not (self.doubling and inner.measured and is_whole(inner.sample)):
            return super().step(problem, state, target, key)
        inner, outcome = self.optimizer.step(problem, inner, target, key)
        return state._replace(inner=inner, output=outcome.params), outcome
