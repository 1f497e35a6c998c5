"""A gradient's slopes along some directions, beside those of central differences."""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxinv.check.flat import RESOLUTION, rms

STEPS = 10.0 ** -np.arange(1, 8.1, 0.5)  # relative to the size of the parameters
# A mismatch proves the gradient wrong if it is so many times the differences' own uncertainty.
CERTAINTY = 5
# A gradient of exactly zero passes if the differences are known to this share of f's variation.
FLATNESS = 1e-6

Table = Float[np.ndarray, "directions outputs"]


class Verdict(enum.IntEnum):
    PASSED = 0
    INCONCLUSIVE = 1
    FAILED = 2


class Finding(NamedTuple):
    verdict: Verdict
    error: float
    slopes: tuple[float, float]  # by the gradient and by differences, in the worst direction


class Slopes:
    """Each value of f is computed once, and only when it is needed.

    Args:
        change: maps a direction's number and a signed step to the change in f's outputs.
        claimed: the gradient's slopes.
        rounding: the rounding error of one value of f.
    """

    def __init__(
        self, change: Callable[[int, float], np.ndarray], claimed: Table, rounding: float
    ) -> None:
        self.change, self.claimed, self.rounding = functools.cache(change), claimed, rounding
        self.size = rms(claimed)

    def differences(self, step: int) -> Table:
        h, directions = float(STEPS[step]), range(len(self.claimed))
        return np.array([self.change(i, h) - self.change(i, -h) for i in directions]) / (2 * h)

    def judge(self, rtol: float, likeliest: int) -> Finding:
        """`likeliest` is the step at which to look for agreement first."""
        for step in likeliest, *range(len(STEPS) - 1):
            # Values that differ by a few rounding units could agree by chance.
            is_resolved = self.rounding / STEPS[step + 1] <= max(rtol, RESOLUTION) * self.size
            if not (self.size > 0 and is_resolved and self._error(step) <= rtol):
                continue
            if self._error(step + 1) <= rtol:
                return self._finding(Verdict.PASSED, step)

        uncertainties = np.nan_to_num(list(map(self._uncertainty, range(len(STEPS)))), nan=np.inf)
        step, uncertainty = int(uncertainties.argmin()), uncertainties.min()
        mismatch = rms(self.differences(step) - self.claimed)
        if not mismatch <= max(CERTAINTY * uncertainty, rtol * self.size):
            return self._finding(Verdict.FAILED, step)
        if self.size == 0 and uncertainty <= FLATNESS * self.variation():
            return self._finding(Verdict.PASSED, step)._replace(error=0.0)
        finding = self._finding(Verdict.INCONCLUSIVE, step)
        # The bound tells how large an error could still be hidden.
        return finding._replace(
            error=(mismatch + uncertainty) / self.size if self.size else math.inf
        )

    def variation(self) -> float:
        """The change of f over the longest step, as a slope."""
        longest = float(STEPS[0])
        return rms(np.array([self.change(i, longest) for i in range(len(self.claimed))])) / longest

    def _uncertainty(self, step: int) -> float:
        """That of the differences, from the neighbouring steps alone and not from the gradient."""
        near = [other for other in (step - 1, step + 1) if 0 <= other < len(STEPS)]
        gaps = [rms(self.differences(other) - self.differences(step)) for other in near]
        # Steps that rounding swallows agree with each other, and prove nothing.
        is_swallowed = not self.differences(step).any() and self.differences(0).any()
        return math.inf if is_swallowed else float(np.max(gaps)) + self.rounding / STEPS[step]

    def _error(self, step: int) -> float:
        measured = self.differences(step)
        return rms(measured - self.claimed) / (max(self.size, rms(measured)) or 1.0)

    def _finding(self, verdict: Verdict, step: int) -> Finding:
        measured = self.differences(step)
        worst = np.abs(measured - self.claimed).argmax()
        slopes = float(self.claimed.flat[worst]), float(measured.flat[worst])
        return Finding(verdict, self._error(step), slopes)
