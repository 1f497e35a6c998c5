"""The test that lets a run on random samples stop."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.state import failure_unless_finite
from jaxinv.problem.iterate import Iterate, cost, measure
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Misfit, Sample, is_exact
from jaxinv.sketch.mixes import Gaussian
from jaxinv.sketch.subsets import Subset
from jaxinv.status import Status
from jaxinv.stochastic.sampling import draw_sample, split
from jaxinv.trace.bounds import sample_size, upper_factor
from jaxinv.validation import require_fraction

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
        problem: AbstractProblem,
        iterate: Iterate,
        target: float,
        ledger: Ledger,
        outcome: Report,
        key: Key,
    ) -> tuple[Ledger, Report]:
        """Test `iterate`, and amend the report on the step that led to it."""
        tests = ledger.tests + 1
        # Only the first time that φ ≤ ρ can the soft test let a run go on, but any part can.
        delta = self.delta / (tests * (tests + 1) if self.hard else 2 * len(problem.parts))
        size = sample_size(self.epsilon, delta, "lower" if self.hard else "upper")
        sizes = [
            size if part.observations.mixable and ledger.close_calls < 2 else part.rank
            for part in problem.parts
        ]
        if not self.hard:
            key, screen_key = split(key)
            refuted, outcome = self._screen(problem, iterate, target, sizes, outcome, screen_key)
            if refuted:
                return ledger, outcome
        sample = draw_sample(problem, list(map(Gaussian, sizes)), key, padded=True)
        misfit, outcome = measured(problem, iterate, sample, outcome)
        # The floor is known exactly, so only the rest needs a margin.
        is_estimate = [not part.is_exact for part in sample]
        margins = self.epsilon * np.maximum(target - misfit.floors, 0) * is_estimate
        passed = (misfit.chi2s <= (target - margins if self.hard else target + margins)).all()
        close = int(misfit.chi2 <= target and not passed)
        ledger = Ledger(tests, ledger.close_calls + close, tests * cost(problem, sample))
        return ledger, outcome._replace(status=Status.TARGET_REACHED) if passed else outcome

    def _screen(
        self,
        problem: AbstractProblem,
        iterate: Iterate,
        target: float,
        most: list[int],
        outcome: Report,
        key: Key,
    ) -> tuple[bool, Report]:
        """Whether a sample far smaller than `most` shows that the target is missed."""
        parts = problem.parts
        limit = min(*most, *(part.rank for part in parts))
        # A robust chi² is no plain mean, so no bound holds for its estimate.
        is_bounded = not any(part.is_robust for part in problem.exact)
        sizes = [size for size in SCREEN_SIZES if 4 * size <= limit and is_bounded]
        mixable = [part.observations.mixable for part in parts]
        for size, size_key in zip(sizes, split(key, len(sizes)), strict=True):
            sketches = [Gaussian(size) if mixes else Subset(size) for mixes in mixable]
            sample = draw_sample(problem, sketches, size_key, padded=True)
            misfit, outcome = measured(problem, iterate, sample, outcome)
            # For a subset, only Markov's inequality holds.
            delta = self.delta / 2 / len(sizes) / len(parts)
            factors = np.where(mixable, upper_factor(size, delta), 1 / delta)
            if not (misfit.chi2s - misfit.floors <= factors * (target - misfit.floors)).all():
                return True, outcome
        return False, outcome


def measured(
    problem: AbstractProblem, iterate: Iterate, sample: Sample, outcome: Report
) -> tuple[Misfit, Report]:
    """The misfit on an independent sample, and the report with that chi² and its cost."""
    misfit = measure(iterate, sample)
    return misfit, outcome._replace(
        **misfit.figures(),
        exact=is_exact(sample),
        solves=outcome.solves + cost(problem, sample),
        status=failure_unless_finite(misfit.chi2) or outcome.status,
    )
