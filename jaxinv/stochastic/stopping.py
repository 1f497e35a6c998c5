"""The test that lets a run on random samples stop."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.state import OptimizerState, failure_unless_finite
from jaxinv.problem.iterate import Iterate, compare, cost, measure
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Misfit, Sample, is_exact
from jaxinv.sketch.mixes import Gaussian
from jaxinv.sketch.subsets import Subset
from jaxinv.status import Status
from jaxinv.stochastic.batches import is_summable, summed_misfit
from jaxinv.stochastic.sampling import draw_sample, split
from jaxinv.trace.bounds import sample_size, upper_factor
from jaxinv.trace.certificate import frobenius_estimate, margin
from jaxinv.validation import require_count, require_fraction

SCREEN_SIZES = 4, 16, 64, 256
PILOT_SHARE = 0.25  # of a hard test's δ


class Ledger(NamedTuple):
    """What a run's stopping tests have found and cost so far."""

    tests: int = 0
    close_calls: float = 0  # estimates that met the target but not the margin
    pause: int = 0  # solves to spend on fitting before another test is worth its cost

    def after(self, solves: int) -> "Ledger":
        return self._replace(pause=self.pause - solves)


class StoppingTest(eqx.Module):
    """A randomized discrepancy principle: decides from Gaussian probes whether χ² ≤ target.

    χ² is that of all the data, and each probe costs a PDE solve. The hard test runs when a method's
    own estimate meets the target. A run's j-th is sized for δ/(j (j + 1)), so δ holds for the run
    as a whole. It starts with a pilot sample, whose probes also bound their own error: a residual
    that is mostly noise then needs few probes and a slim margin. The soft test follows every step.
    It has δ/2, and shares the rest among a few smaller samples that first try to show that
    χ² > target.

    The exact χ² is used instead where it costs little more, where sources cannot be mixed, and
    after repeated estimates that met the target but not the hard test's margin.

    Args:
        epsilon: ε, the relative margin, in (0, 1).
        delta: δ, the probability of a wrong decision, in (0, 1).
        hard: pass at (1 − ε) target, so that δ bounds the chance of stopping while χ² > target. The
            soft test passes at (1 + ε) target, so that δ bounds the chance of going on while
            χ² ≤ target.
        pilot: the number of probes in the pilot sample. With 0, the hard test is the published one,
            sized for a residual of rank one: about 500 probes at the defaults.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> method = ji.AdaptiveGaussNewton(test=ji.StoppingTest(epsilon=0.05, delta=0.01))
        >>> print(ji.invert(example.problem, example.start, method).status)
        target_reached
    """

    epsilon: float = eqx.field(static=True, default=0.1)
    delta: float = eqx.field(static=True, default=0.1)
    hard: bool = eqx.field(static=True, default=True, kw_only=True)
    pilot: int = eqx.field(static=True, default=64, kw_only=True)

    def __check_init__(self) -> None:
        require_fraction("epsilon", self.epsilon)
        require_fraction("delta", self.delta)
        if self.pilot != 0:
            require_count("pilot", self.pilot, least=2)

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
        known: OptimizerState | None = None,
    ) -> tuple[Ledger, Report]:
        """Test `iterate`, and amend the report on the step that led to it.

        Args:
            known: an optimizer's state, whose misfit was measured at `iterate`.
        """
        parts, tests = problem.parts, ledger.tests + 1
        # Only the first fit to the target can make the soft test err, but any part can.
        delta = self.delta / (tests * (tests + 1) if self.hard else 2 * len(parts))
        size = sample_size(self.epsilon, delta, "lower" if self.hard else "upper")
        is_sampled = [part.observations.mixable and ledger.close_calls < 2 for part in parts]
        sizes = np.where(is_sampled, size, [part.rank for part in parts]).tolist()
        if not self.hard:
            key, screen_key = split(key)
            refuted, outcome = self._screen(problem, iterate, target, sizes, outcome, screen_key)
            if refuted:
                return ledger, outcome
        before, pilot = outcome.solves, self.pilot * self.hard
        # The pilot and the least second stage must be cheaper than one test without them.
        if all(is_sampled) and 0 < 3 * pilot < min(size, max(part.rank for part in parts)):
            passed, outcome = self._in_two_stages(problem, iterate, target, delta, outcome, key)
        elif pilot and is_summable(problem):
            misfit, exact, solves = summed_misfit(problem, iterate, target, known, key)
            passed = exact and misfit.chi2 <= target
            outcome = _amended(outcome, misfit, exact, solves)
        else:
            passed, outcome = self._by_theorem(problem, iterate, target, sizes, outcome, key)
        spent = outcome.solves - before
        # A pilot alone is cheap, so more of them are allowed.
        is_cheap = spent <= pilot * sum(part.forward.cost.channels for part in parts)
        close = (outcome.chi2 <= target and not passed) / (4 if is_cheap else 1)
        ledger = Ledger(tests, ledger.close_calls + float(close), tests * spent)
        return ledger, outcome._replace(status=Status.TARGET_REACHED) if passed else outcome

    def _by_theorem(
        self,
        problem: AbstractProblem,
        iterate: Iterate,
        target: float,
        sizes: list[int],
        outcome: Report,
        key: Key,
    ) -> tuple[bool, Report]:
        """With the margin ε, on so many probes as a residual of rank one needs."""
        sample = draw_sample(problem, list(map(Gaussian, sizes)), key, padded=True)
        misfit, outcome = measured(problem, iterate, sample, outcome)
        # The floor is known exactly, so only the rest needs a margin.
        is_estimate = [not part.is_exact for part in sample]
        margins = self.epsilon * np.maximum(target - misfit.floors, 0) * is_estimate
        limits = target - margins if self.hard else target + margins
        return bool((misfit.chi2s <= limits).all()), outcome

    def _in_two_stages(
        self,
        problem: AbstractProblem,
        iterate: Iterate,
        target: float,
        delta: float,
        outcome: Report,
        key: Key,
    ) -> tuple[bool, Report]:
        """The pilot decides, or else chooses the size and the bound for fresh probes."""
        pilot_key, key = split(key)
        room, norms, outcome = _probed(problem, iterate, target, self.pilot, outcome, pilot_key)
        if (room >= margin(self.pilot, PILOT_SHARE * delta) * norms).all():
            return True, outcome
        if not (room >= 0).all():
            return False, outcome
        delta *= 1 - PILOT_SHARE
        size, most = 2 * self.pilot, sample_size(self.epsilon, delta)
        # Fresh probes may find less room than the pilot did, by its standard error.
        room -= math.sqrt(2 / self.pilot) * norms
        while size < most and (room < margin(size, delta) * norms).any():
            size *= 2
        ranks = [part.rank for part in problem.parts]
        if max(ranks) <= min(2 * size, most):  # The exact misfit costs little more, with no margin.
            return self._by_theorem(problem, iterate, target, ranks, outcome, key)
        if size < most:
            room, norms, outcome = _probed(problem, iterate, target, size, outcome, key)
            return bool((room >= margin(size, delta) * norms).all()), outcome
        if margin(most, delta) * norms.max() <= self.epsilon * target:
            return False, outcome  # It is too close to call, and the theorem's margin is wider.
        sizes = [most] * len(problem.parts)
        return self._by_theorem(problem, iterate, target, sizes, outcome, key)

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
    """The misfit on an independent sample, and the report with that χ² and its cost."""
    misfit = measure(iterate, sample)
    return misfit, _amended(outcome, misfit, is_exact(sample), cost(problem, sample))


def _probed(
    problem: AbstractProblem, iterate: Iterate, target: float, size: int, outcome: Report, key: Key
) -> tuple[np.ndarray, np.ndarray, Report]:
    """For each part, how far its estimate is below the target, and its `frobenius_estimate`."""
    sample = draw_sample(problem, Gaussian(size), key, padded=True)
    misfit, residuals = compare(iterate, sample)
    norms = np.zeros(len(sample))
    for number, (part, residual) in enumerate(zip(sample, residuals, strict=True)):
        if not part.is_exact:
            columns = np.reshape(np.asarray(residual), (-1, size + int(part.padding)))[:, :size]
            norms[number] = frobenius_estimate(columns) * size / misfit.counts[number]
    outcome = _amended(outcome, misfit, is_exact(sample), cost(problem, sample))
    return target - misfit.chi2s, norms, outcome


def _amended(outcome: Report, misfit: Misfit, exact: bool, solves: int) -> Report:
    return outcome._replace(
        **misfit.figures(),
        exact=exact,
        solves=outcome.solves + solves,
        status=failure_unless_finite(misfit.chi2) or outcome.status,
    )
