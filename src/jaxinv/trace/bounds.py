"""How many probes a trace estimate needs (Roosta-Khorasani, Székely and Ascher)."""

import math
from collections.abc import Callable

import scipy.special

from jaxinv.validation import require_fraction


def sample_size(epsilon: float, delta: float, side: str = "lower") -> int:
    """The fewest Gaussian probes that bound the error of a trace estimate on one side.

    For any positive semi-definite matrix, with probability at least 1 − δ, the estimate is
    at least (1 − ε) times the trace (`side="lower"`), or at most (1 + ε) times (`side="upper"`).
    """
    require_fraction("epsilon", epsilon)
    require_fraction("delta", delta)
    # The worst case has rank one, where n times the estimate over the trace is χ² with n degrees.
    if side == "lower":
        return _least(lambda n: scipy.special.chdtr(n, n * (1 - epsilon)) <= delta, 1)
    if side == "upper":
        start = math.floor(1 / epsilon) + 1  # Below this, rank one is not the worst case.
        return _least(lambda n: scipy.special.chdtrc(n, n * (1 + epsilon)) <= delta, start)
    raise ValueError(f'side must be "lower" or "upper", but it is {side!r}.')


def _least(holds: Callable[[int], bool], start: int) -> int:
    """The least n ≥ start that `holds`, which is true at `start` or turns true once and for all."""
    failing, passing = start - 1, start
    while not holds(passing):
        failing, passing = passing, 2 * passing
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if holds(middle) else (middle, passing)
    return passing
