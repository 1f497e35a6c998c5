"""Confidence intervals for a mean, such as a trace's, from independent samples."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxinv.validation import HostArray, require_finite, require_fraction


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Interval:
    """A confidence interval: bounds that enclose the truth with the probability `confidence`.

    `value in interval` tests a number, and `ji.plot.normality` draws the samples.

    Attributes:
        value: the estimate.
        lower: the lower bound.
        upper: the upper bound.
        confidence: the confidence level, such as 0.95.
        samples: the independent estimates whose mean is `value`, of shape (samples,).
        solves: the PDE solves that the samples cost, if they come from a problem.
    """

    value: float
    lower: float
    upper: float
    confidence: float
    samples: Float[np.ndarray, " samples"]
    solves: int = 0

    def __contains__(self, value: object) -> bool:
        return self.lower <= float(value) <= self.upper  # pyright: ignore[reportArgumentType]

    def __repr__(self) -> str:
        bounds = f"from {self.lower:.4g} to {self.upper:.4g}"
        return f"Interval({self.value:.4g}, {bounds} with {100 * self.confidence:g}% confidence)"


def interval(
    samples: HostArray, *, confidence: float = 0.95, population: int | None = None
) -> Interval:
    """Student's t confidence interval for a mean, with Hall's correction for skewness.

    For n samples without skewness it is mean ± t · std/√n, where t is Student's quantile for n − 1
    degrees of freedom. Squared residuals are skewed, so that interval misses too often, and mostly
    from below. Take 16 samples or more: with fewer, this one falls a few percent short too.

    Args:
        samples: independent estimates, of shape (n,).
        confidence: the probability that the interval holds the true mean.
        population: the size of the population, if the samples were drawn without replacement. The
            interval then narrows by √(1 − n/population).

    Examples:
        >>> ji.trace.interval(np.arange(16.0))
        Interval(7.5, from 4.963 to 10.04 with 95% confidence)
    """
    require_fraction("confidence", confidence)
    require_finite("samples", samples)
    values = np.asarray(samples, float)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"An interval needs a list of two or more samples, not {values.shape}.")
    count, mean, spread = len(values), values.mean(), values.std(ddof=1)
    undrawn = 1 if population is None else max(1 - count / population, 0)
    skew = np.mean(((values - mean) / spread) ** 3) / count**0.5 if spread else 0.0

    def bound(quantile: float) -> float:
        shifted = quantile - skew / 6
        root = np.cbrt(1 + skew * shifted)
        # This is 3 (root − 1) / skew, without the cancellation.
        return float(mean - spread * (undrawn / count) ** 0.5 * 3 * shifted / (root**2 + root + 1))

    quantile = float(scipy.special.stdtrit(count - 1, (1 + confidence) / 2))
    return Interval(float(mean), bound(quantile), bound(-quantile), confidence, values)
