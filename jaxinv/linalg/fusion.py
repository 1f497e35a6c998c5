"""Keeping XLA from optimizations that backfire."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def materialize(compute: Callable[[], Array], like: Array, true: Bool[Array, ""]) -> Array:
    """`compute()`, written to memory before anything reads it.

    XLA's CPU backend fuses chained stencils and recomputes the inner one for every neighbour.
    `optimization_barrier` does not stop that on all supported versions of JAX, but a branch does.

    Args:
        like: any array of the result's shape and type.
        true: a run-time value that the compiler cannot know to be true.
    """
    return jax.lax.cond(true, compute, lambda: like)


def opaque(tree: Tree) -> Tree:
    """`tree`, hidden from constant folding.

    What a jitted function closes over is constant, and XLA would take many seconds to work out
    source terms or a factorization while it compiles.
    """
    return jax.lax.optimization_barrier(tree)
