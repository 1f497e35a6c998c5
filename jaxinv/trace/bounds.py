"""How many probes the trace of a positive semi-definite matrix needs.

Theorems are numbered as in Ascher's lecture, which docs/trace.md cites.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from jaxinv.sketch.mixes import AbstractSketch, Gaussian, Rademacher
from jaxinv.sketch.subsets import Subset
from jaxinv.validation import (
    HostArray,
    require,
    require_choice,
    require_count,
    require_finite,
    require_fraction,
)

PROBES = "gaussian", "rademacher", "subset"


def sample_size(epsilon: float, delta: float, side: str = "lower") -> int:
    """The fewest Gaussian probes that bound the error of a trace estimate on one side.

    For any positive semi-definite matrix, with probability at least 1 − δ, the estimate is at least
    (1 − ε) times the trace (`side="lower"`, Theorem 4), or at most (1 + ε) times ("upper", 5).
    """
    return _identity_size(epsilon, delta, side, rank=1)  # Rank one is the worst case.


def necessary_size(epsilon: float, delta: float, side: str = "lower", *, rank: int) -> int:
    """The Gaussian probes below which no matrix of this rank meets the bound of `sample_size`.

    It is not a safe size: it suffices only if the nonzero eigenvalues are all equal. On the
    upper side it passes over the accident that a single probe may meet a δ of about 0.3 or more.
    """
    require_count("rank", rank)
    size = _identity_size(epsilon, delta, side, rank)
    while size > 1 and _miss(size - 1, rank, epsilon, side) <= delta:
        size -= 1
    return size


def upper_factor(size: int, delta: float) -> float:
    """The 1 + ε of Theorem 5 for so many Gaussian probes."""
    return max(float(scipy.special.chdtri(size, delta)) / size, 1 + 2 / size)


def _identity_size(epsilon: float, delta: float, side: str, rank: int) -> int:
    _require_accuracy(epsilon, delta)
    require_choice("side", side, ("lower", "upper"))
    # Up to 1/ε degrees of freedom, the chance of an excess may still grow with them.
    start = 1 if side == "lower" else math.floor(1 / (epsilon * rank)) + 1
    return _least(lambda size: _miss(size, rank, epsilon, side) <= delta, start)


def _miss(size: int, rank: int, epsilon: float, side: str) -> float:
    """With r equal eigenvalues, n r times the estimate over the trace is χ² with n r degrees."""
    degrees = size * rank
    if side == "lower":
        return float(scipy.special.chdtr(degrees, degrees * (1 - epsilon)))
    return float(scipy.special.chdtrc(degrees, degrees * (1 + epsilon)))


def two_sided_size(
    epsilon: float,
    delta: float,
    probes: str = "gaussian",
    *,
    constant: float | None = None,
    dimension: int | None = None,
    replace: bool = False,
) -> int:
    """Probes that keep the relative error within ε, with probability at least 1 − δ.

    Args:
        probes: "gaussian" (Theorem 1), "rademacher" (Theorem 2) or "subset" (Theorem 3).
        constant: the matrix's `matrix_constant`, or a bound on it. Without it the size holds for
            every matrix (1a, 2a). With it, it is that of 1b, 2b or 3; 2b can exceed 2a.
        dimension: caps the size, since that many products give the exact trace.
        replace: as for `Subset`. Without replacement, `dimension` is needed.
    """
    _require_accuracy(epsilon, delta)
    require_choice("probes", probes, PROBES)
    if dimension is not None:
        require_count("dimension", dimension)
    scale = math.log(2 / delta) / epsilon**2
    if constant is None:
        if probes == "subset":
            raise ValueError("No subset size holds for every matrix. Pass constant=.")
        size = math.ceil((8 if probes == "gaussian" else 6) * scale)
    else:
        require("constant", constant, lambda c: 0 <= c < math.inf, "be finite and not negative")
        bound = scale * {"gaussian": 8, "rademacher": 2, "subset": constant / 2}[probes] * constant
        size = math.floor(bound) + 1
        if probes == "subset" and not replace:
            if dimension is None:
                raise ValueError("A subset without replacement needs dimension=.")
            size = math.ceil((dimension + 1) * bound / (bound + dimension - 1)) if bound else 1
    return size if dimension is None else min(size, dimension)


def matrix_constant(matrix: HostArray, probes: str = "gaussian") -> float:
    """The constant of Theorem 1b, 2b or 3, for `two_sided_size`.

    It is ‖A‖ / tr A for Gaussian probes; the largest Σ (off-diagonal / diagonal)² of a column for
    Rademacher ones; and the diagonal's range over its mean for subsets.
    """
    require_choice("probes", probes, PROBES)
    matrix = _symmetric_part(matrix)
    diagonal = np.diag(matrix)
    require("The matrix's diagonal", diagonal, lambda d: d >= 0, "not be negative")
    if not diagonal.any():
        return 0.0
    if probes == "gaussian":
        return float(np.linalg.norm(matrix, 2) / diagonal.sum())
    if probes == "subset":
        return float(np.ptp(diagonal) / diagonal.mean())
    # A zero on the diagonal has a zero column, which adds nothing.
    off_diagonal = (matrix - np.diag(diagonal))[:, diagonal > 0] / diagonal[diagonal > 0]
    with np.errstate(over="ignore"):  # A vanishing diagonal entry makes the theorem useless.
        return float((off_diagonal**2).sum(axis=0).max())


def variance(matrix: HostArray, sketch: AbstractSketch) -> float:
    """The exact variance of tr(Wᵀ A W) for a real or Hermitian matrix."""
    matrix = _symmetric_part(matrix)
    diagonal, dimension = np.diag(matrix), len(matrix)
    if isinstance(sketch, Gaussian):
        return float(2 * np.sum(matrix**2) / sketch.size)
    if isinstance(sketch, Rademacher):
        return float(2 * np.sum((matrix - np.diag(diagonal)) ** 2) / sketch.size)
    if isinstance(sketch, Subset):
        unseen = 1 if sketch.replace else max(dimension - sketch.size, 0) / max(dimension - 1, 1)
        return float(unseen * dimension**2 * diagonal.var() / sketch.size)
    raise ValueError("Variances are known for Gaussian, Rademacher and Subset sketches only.")


def _symmetric_part(matrix: HostArray) -> np.ndarray:
    """All that real probes see of a matrix."""
    values = np.asarray(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"matrix must be square, but has shape {values.shape}.")
    require_finite("matrix", values)
    return np.real(values + values.T) / 2


def _require_accuracy(epsilon: float, delta: float) -> None:
    require_fraction("epsilon", epsilon)
    require_fraction("delta", delta)


def _least(holds: Callable[[int], bool], start: int) -> int:
    """The least n ≥ start that `holds`, which is true at `start` or turns true once and for all."""
    failing, passing = start - 1, start
    while not holds(passing):
        failing, passing = passing, 2 * passing
    return bisect.bisect_left(range(passing), True, failing + 1, key=holds)
