"""How many probes the trace of a positive semi-definite matrix needs.

Theorems are numbered as in Ascher's lecture, which docs/theory/bibliography.md cites.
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
    require_shape,
)

PROBES = "gaussian", "rademacher", "subset"


def sample_size(epsilon: float, delta: float, side: str = "lower") -> int:
    """The fewest Gaussian probes that bound the relative error of a trace estimate on one side.

    For any positive semi-definite matrix, with probability at least 1 − δ, the estimate is at least
    (1 − ε) times the trace (Theorem 4 of Ascher's lecture), or at most (1 + ε) times (Theorem 5).
    The worst case is rank one, for which k times their ratio is χ² with k degrees of freedom.

    Args:
        epsilon: ε, the relative accuracy, in (0, 1).
        delta: δ, the failure probability, in (0, 1).
        side: "lower" for the bound 1 − ε, or "upper" for 1 + ε.

    Returns:
        The number of probes k.

    Examples:
        >>> ji.trace.sample_size(0.1, 0.1), ji.trace.sample_size(0.1, 0.1, "upper")
        (320, 337)
    """
    return _identity_size(epsilon, delta, side, rank=1)  # Rank one is the worst case.


def necessary_size(epsilon: float, delta: float, side: str = "lower", *, rank: int) -> int:
    """The number of Gaussian probes below which no matrix of this rank meets a one-sided bound.

    It is the converse of `sample_size`, and not a safe size: it suffices only if the nonzero
    eigenvalues are all equal. On the upper side it passes over the accident that a single probe may
    meet a δ of about 0.3 or more.

    Args:
        epsilon: ε, the relative accuracy, in (0, 1).
        delta: δ, the failure probability, in (0, 1).
        side: "lower" for an estimate of at least (1 − ε) times the trace, or "upper" for one of at
            most (1 + ε) times.
        rank: the rank of the positive semi-definite matrix.

    Returns:
        The number of probes k.

    Examples:
        >>> [ji.trace.necessary_size(0.1, 0.1, rank=rank) for rank in (1, 10)]
        [320, 32]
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
    """A number of probes that keeps a trace estimate within ε, with probability at least 1 − δ.

    The error is relative, and the matrix is positive semi-definite. With c = ln(2/δ)/ε² and the
    matrix's constant K, the bounds are these, numbered as in Ascher's lecture:

        probes        any matrix        given K
        gaussian      8 c (Theorem 1a)  8 K c (1b)
        rademacher    6 c (2a)          2 K c (2b), which can exceed 2a
        subset        none              K² c/2 (3), and fewer without replacement

    Args:
        epsilon: ε, the relative accuracy, in (0, 1).
        delta: δ, the failure probability, in (0, 1).
        probes: "gaussian", "rademacher" or "subset".
        constant: K, the matrix's `matrix_constant`, or an upper bound on it.
        dimension: the matrix's order. It caps the size, since that many products give the exact
            trace.
        replace: whether a subset is drawn with replacement. If not, `dimension` is needed.

    Returns:
        The number of probes k.

    Examples:
        >>> ji.trace.two_sided_size(0.1, 0.1), ji.trace.two_sided_size(0.1, 0.1, constant=0.01)
        (2397, 24)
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
    """The constant K by which `two_sided_size` adapts its bound to a matrix M.

        gaussian      ‖M‖₂ / tr M                       (Theorem 1b of Ascher's lecture)
        rademacher    maxⱼ Σᵢ (Mᵢⱼ/Mⱼⱼ)², over i ≠ j    (2b)
        subset        (max Mⱼⱼ − min Mⱼⱼ) / mean Mⱼⱼ    (3)

    Args:
        matrix: M, a dense positive semi-definite array of shape (n, n).
        probes: "gaussian", "rademacher" or "subset".

    Examples:
        >>> round(ji.trace.matrix_constant(np.eye(100)), 6)
        0.01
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
    """The exact variance of the trace estimate tr(Wᵀ M W), for a sketch W of k probes.

    It is 2 ‖M‖²/k in the Frobenius norm for `Gaussian`, and the same without the diagonal of M for
    `Rademacher`. For `Subset` it is n²/k times the variance of the diagonal, and without
    replacement (n − k)/(n − 1) of that. `probabilities` in proportion to the diagonal make it 0.

    Args:
        matrix: M, a dense real or Hermitian array of shape (n, n). Only the real, symmetric part
            counts.
        sketch: a `Gaussian`, a `Rademacher` or a `Subset`.

    Examples:
        >>> [ji.trace.variance(np.eye(10), kind(4)) for kind in (ji.Gaussian, ji.Rademacher)]
        [5.0, 0.0]
    """
    matrix = _symmetric_part(matrix)
    diagonal, dimension = np.diag(matrix), len(matrix)
    if isinstance(sketch, Gaussian):
        return float(2 * np.sum(matrix**2) / sketch.size)
    if isinstance(sketch, Rademacher):
        return float(2 * np.sum((matrix - np.diag(diagonal)) ** 2) / sketch.size)
    if isinstance(sketch, Subset) and sketch.probabilities is not None:
        chances = np.asarray(sketch.probabilities)
        require_shape("probabilities", chances, (dimension,), "one for each row")
        return float(chances @ (diagonal / chances - diagonal.sum()) ** 2 / sketch.size)
    if isinstance(sketch, Subset):
        unseen = 1 if sketch.replace else max(dimension - sketch.size, 0) / max(dimension - 1, 1)
        return float(unseen * dimension**2 * diagonal.var() / sketch.size)
    raise ValueError(
        "Exact variances are known for Gaussian, Rademacher and Subset sketches only. For another, "
        "ji.trace.estimate gives a standard_error."
    )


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
