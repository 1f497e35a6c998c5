"""Random samples of a problem's sources, and the test that lets a sampled run stop."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv.inversion.observations import Sample
from jaxinv.inversion.point import Point, cost, is_exact, measure, misfit_floor
from jaxinv.inversion.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch, Gaussian
from jaxinv.trace.bounds import sample_size
from jaxinv.validation import require_fraction


def draw_sample(problem: Problem, sketch: AbstractSketch, key: PRNGKeyArray) -> Sample:
    """A random sample, or all the data if those cost no more."""
    if sketch.size >= problem.rank:
        return problem.observations.exact
    return _draw(problem, sketch, key)


@eqx.filter_jit
def _draw(problem: Problem, sketch: AbstractSketch, key: PRNGKeyArray) -> Sample:
    if sketch.compressible:
        return problem.observations.mixed_inside(sketch.draw(key, problem.rank))
    return problem.observations.mixed(sketch.draw(key, problem.forward.source_count))


class Verdict(NamedTuple):
    """The outcome of a run's latest stopping test."""

    passed: bool = False
    misfit: float = float("nan")
    exact: bool = False
    solves: int = 0
    tests: int = 0  # so far
    close_calls: int = 0  # estimates that met the target but not the margin


class StoppingTest(eqx.Module):
    """Decides from Gaussian probes whether the full misfit φ meets the target ρ.

    The test passes if the estimate is at most (1 − ε) ρ. The chance that a run stops with φ > ρ
    is then at most δ, since its j-th test is sized for δ / (j (j + 1)). The exact misfit is used
    instead where it costs no more, and after two estimates within the margin.
    """

    epsilon: float = eqx.field(static=True, default=0.1)
    delta: float = eqx.field(static=True, default=0.1)

    def __check_init__(self) -> None:
        require_fraction("epsilon", self.epsilon)
        require_fraction("delta", self.delta)

    def run(
        self, problem: Problem, point: Point, target: float, previous: Verdict, key: PRNGKeyArray
    ) -> Verdict:
        count = previous.tests + 1
        size = sample_size(self.epsilon, self.delta / (count * (count + 1)))
        sample = draw_sample(
            problem, Gaussian(problem.rank if previous.close_calls >= 2 else size), key
        )
        misfit, exact = measure(problem, point, sample), is_exact(problem, sample)
        # The floor is known exactly, so only the rest needs a margin.
        margin = 0 if exact else self.epsilon * (target - misfit_floor(problem, sample))
        passed = misfit <= target - max(margin, 0)
        close_calls = previous.close_calls + (misfit <= target and not passed)
        return Verdict(passed, misfit, exact, cost(problem, sample), count, close_calls)
