"""The test that lets a run on random samples stop."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv.optimizers.method import Report
from jaxinv.optimizers.optimizer import failure_unless_finite
from jaxinv.problem.iterate import Iterate, chi2_floor, cost, is_exact, measure
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import Gaussian
from jaxinv.sketch.subsets import Subset
from jaxinv.status import Status
from jaxinv.stochastic.sampling import draw_sample, split
from jaxinv.trace.bounds import sample_size, upper_factor
from jaxinv.validation import require_fraction, require_instance

SCREEN_SIZES = 4, 16, 64, 256


class Ledger(NamedTuple):
    """What a run's stopping tests have found and cost so far."""

    tests: int = 0
    close_calls: int = 0  # estimates that met the target but not the margin
    pause: int = 0  # solves to spend on fitting before another test is worth its cost

    def after(self, solves: int) -> "Ledger":
        return self._replace(pause=self.pause - solves)


class StoppingTest(eqx.Module):
    """Decides from Gaussian probes whether the full misfit φ meets the target ρ.

    The hard test runs when a method's own estimate gives hope. A run's j-th is sized for
    δ / (j (j + 1)), so δ holds for the run as a whole. The soft test follows every step. It has
    δ/2, and shares the rest among a few smaller samples that first try to show that φ > ρ.

    The exact misfit is used instead where it costs no more, where sources cannot be mixed, and
    after two estimates that met the target but not the hard test's margin.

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

    def is_due(self, has_hope: bool) -> bool:
        """A method's own estimate has no error bound, so it cannot call off the soft test."""
        return has_hope or not self.hard

    def run(
        self,
        problem: Problem,
        iterate: Iterate,
        target: float,
        ledger: Ledger,
        outcome: Report,
        key: PRNGKeyArray,
    ) -> tuple[Ledger, Report]:
        """Test `iterate`, and amend the report on the step that led to it."""
        tests = ledger.tests + 1
        # Only the first time that φ ≤ ρ can the soft test let a run go on past it.
        delta = self.delta / (tests * (tests + 1) if self.hard else 2)
        size = sample_size(self.epsilon, delta, "lower" if self.hard else "upper")
        if ledger.close_calls >= 2 or not problem.observations.mixable:
            size = problem.rank
        if not self.hard:
            key, screen_key = split(key)
            refuted, outcome = self._screen(problem, iterate, target, size, outcome, screen_key)
            if refuted:
                return ledger, outcome
        sample = draw_sample(problem, Gaussian(size), key, padded=True)
        chi2, exact = measure(problem, iterate, sample), is_exact(problem, sample)
        # The floor is known exactly, so only the rest needs a margin.
        margin = 0 if exact else self.epsilon * max(target - chi2_floor(problem, sample), 0)
        passed = chi2 <= (target - margin if self.hard else target + margin)

        solves, close = cost(problem, sample), chi2 <= target and not passed
        status = Status.TARGET_REACHED if passed else failure_unless_finite(chi2) or outcome.status
        return Ledger(tests, ledger.close_calls + close, tests * solves), outcome._replace(
            chi2=chi2, exact=exact, solves=outcome.solves + solves, status=status
        )

    def _screen(
        self,
        problem: Problem,
        iterate: Iterate,
        target: float,
        most: int,
        outcome: Report,
        key: PRNGKeyArray,
    ) -> tuple[bool, Report]:
        """Whether a sample far smaller than `most` shows that the target is missed."""
        sizes = [size for size in SCREEN_SIZES if 4 * size <= min(most, problem.rank)]
        mixable = problem.observations.mixable
        for size, size_key in zip(sizes, split(key, len(sizes)), strict=True):
            sketch = Gaussian(size) if mixable else Subset(size)
            sample = draw_sample(problem, sketch, size_key, padded=True)
            chi2, floor = measure(problem, iterate, sample), chi2_floor(problem, sample)
            outcome = outcome._replace(
                chi2=chi2,
                exact=False,
                solves=outcome.solves + cost(problem, sample),
                status=failure_unless_finite(chi2) or outcome.status,
            )
            # For a subset, only Markov's inequality holds.
            delta = self.delta / 2 / len(sizes)
            factor = upper_factor(size, delta) if mixable else 1 / delta
            if not chi2 - floor <= factor * (target - floor):
                return True, outcome
        return False, outcome


def checked_test(test: StoppingTest | None) -> StoppingTest:
    test = StoppingTest() if test is None else test
    require_instance("test", test, StoppingTest, "a ji.StoppingTest(epsilon, delta)")
    return test
