"""Keeping XLA from fusing one pass over a grid into the next."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Bool


def materialize(compute: Callable[[], Array], like: Array, true: Bool[Array, ""]) -> Array:
    """`compute()`, written to memory before anything reads it.

    XLA's CPU backend fuses chained stencils and recomputes the inner one for every neighbour.
    `optimization_barrier` does not stop that on all supported versions of JAX, but a branch does.

    Args:
        like: any array of the result's shape and type.
        true: a run-time value that the compiler cannot know to be true.
    """
    return jax.lax.cond(true, compute, lambda: like)
