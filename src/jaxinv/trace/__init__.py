"""Randomized trace estimation, and the bounds that size its samples."""

from jaxinv.trace.bounds import sample_size

__all__ = ["sample_size"]
