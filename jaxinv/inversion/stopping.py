"""The test that lets a run on random samples stop."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv.inversion.method import Report
from jaxinv.inversion.optimizer import failure_unless_finite
from jaxinv.inversion.point import Point, chi2_floor, cost, is_exact, measure
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.sampling import draw_sample
from jaxinv.sketch.mixes import Gaussian
from jaxinv.status import Status
from jaxinv.trace.bounds import sample_size
from jaxinv.validation import require_fraction


class Ledger(NamedTuple):
    """What a run's stopping tests have found and cost so far."""

    tests: int = 0
    close_calls: int = 0  # estimates that met the target but not the margin
    pause: int = 0  # solves to spend on fitting before another test is worth its cost

    def after(self, solves: int) -> "Ledger":
        return self._replace(pause=self.pause - solves)


class StoppingTest(eqx.Module):
    """Decides from Gaussian probes whether the full misfit φ meets the target ρ.

    A run's j-th test is sized for δ / (j (j + 1)), so δ holds for the run as a whole. The exact
    misfit is used instead where it costs no more, where sources cannot be mixed, and after two
    estimates that met the target but not the hard test's margin.

    Args:
        epsilon: the margin ε.
        delta: the probability δ.
        hard: pass at (1 − ε) ρ, so that δ bounds the chance of stopping while φ > ρ. The soft test
            passes at (1 + ε) ρ, so that δ bounds the chance of going on while φ ≤ ρ.
    """

    epsilon: float = eqx.field(static=True, default=0.1)
    delta: float = eqx.field(static=True, default=0.1)
    hard: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        require_fraction("epsilon", self.epsilon)
        require_fraction("delta", self.delta)

    def run(
        self,
        problem: Problem,
        point: Point,
        target: float,
        ledger: Ledger,
        outcome: Report,
        key: PRNGKeyArray,
    ) -> tuple[Ledger, Report]:
        """Test `point`, and amend the report on the step that led to it."""
        tests, side = ledger.tests + 1, "lower" if self.hard else "upper"
        size = sample_size(self.epsilon, self.delta / (tests * (tests + 1)), side)
        if ledger.close_calls >= 2 or not problem.observations.mixable:
            size = problem.rank
        sample = draw_sample(problem, Gaussian(size), key, padded=True)
        chi2, exact = measure(problem, point, sample), is_exact(problem, sample)
        # The floor is known exactly, so only the rest needs a margin.
        margin = 0 if exact else self.epsilon * max(target - chi2_floor(problem, sample), 0)
        passed = chi2 <= (target - margin if self.hard else target + margin)

        solves, close = cost(problem, sample), chi2 <= target and not passed
        status = Status.TARGET_REACHED if passed else failure_unless_finite(chi2) or outcome.status
        return Ledger(tests, ledger.close_calls + close, tests * solves), outcome._replace(
            chi2=chi2, exact=exact, solves=outcome.solves + solves, status=status
        )
