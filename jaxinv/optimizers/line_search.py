"""Backtracking along a descent direction."""

import dataclasses
import math
from collections.abc import Callable
from typing import Generic, TypeVar

MAX_TRIALS = 10
SUFFICIENT_DECREASE = 1e-4


Trial = TypeVar("Trial")


@dataclasses.dataclass(frozen=True)
class Search(Generic[Trial]):
    accepted: Trial | None  # what the successful trial returned, or None
    value: float  # the objective at the last trial
    trials: int


def backtrack(
    trial: Callable[[float], tuple[float, Trial]], value: float, slope: float
) -> Search[Trial]:
    """Shorten a step from length 1 until it meets Armijo's condition.

    `trial` maps a length to the objective there, and to anything worth keeping. A value that is
    not finite counts as a step too long.
    """
    length, reached = 1.0, value
    for count in range(1, MAX_TRIALS + 1):
        reached, kept = trial(length)
        if reached <= value + SUFFICIENT_DECREASE * length * slope and reached < value:
            return Search(kept, reached, count)
        # The minimum of the parabola through what is known, within safe limits.
        excess = reached - value - length * slope
        shrink = -length * slope / (2 * excess) if 0 < excess < math.inf else 0.2
        length *= min(max(shrink, 0.2), 0.5)
    return Search(None, reached, MAX_TRIALS)
