"""Randomized trace estimation, and the bounds that size its samples."""

from jaxinv.trace.bounds import (
    matrix_constant,
    necessary_size,
    sample_size,
    two_sided_size,
    variance,
)
from jaxinv.trace.estimators import Estimate, estimate, hutch_plus_plus, xtrace
from jaxinv.trace.intervals import Interval, interval

__all__ = [
    "Estimate",
    "Interval",
    "estimate",
    "hutch_plus_plus",
    "interval",
    "matrix_constant",
    "necessary_size",
    "sample_size",
    "two_sided_size",
    "variance",
    "xtrace",
]
