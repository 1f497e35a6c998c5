"""The dense step of the solver in pure JAX: inverting the pivot blocks of many fronts."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

Blocks = Inexact[Array, "*fronts pivots pivots"]


def inverse_factors(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """Two matrices whose product is P⁻¹: the inverted factors of an LU with partial pivoting.

    Multiplying by them in turn keeps the accuracy of triangular solves at the speed of matrix
    products. A product with P⁻¹ itself would spoil the Schur complement and the solution if P is
    nearly singular, as Maxwell's blocks are in the air.
    """
    # A batched LAPACK call holds one of XLA's threads while it waits for the others, so as many
    # such calls at once as there are cores would never end. A CPU therefore takes single fronts.
    singly = jax.custom_batching.sequential_vmap(functools.partial(_invert, _order_by_loop))
    batched = functools.partial(_invert, _order_by_kernel)
    return jax.lax.platform_dependent(blocks, cpu=jax.vmap(singly), default=jax.vmap(batched))


def _invert(order_of: Callable[[Array], Array], block: Blocks) -> tuple[Blocks, Blocks]:
    # LAPACK and cuBLAS store by columns, so the transposes here cost nothing.
    factors, swaps, _ = jax.lax.linalg.lu(block.T)
    solve = functools.partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    permutation = order_of(swaps) == jnp.arange(len(block), dtype=swaps.dtype)[:, None]
    lower = solve(permutation.astype(block.dtype).T, lower=True, unit_diagonal=True)
    return lower.T, solve(jnp.eye(len(block), dtype=block.dtype)).T


def _order_by_kernel(swaps: Int[Array, " pivots"]) -> Int[Array, " pivots"]:
    """The order of the rows after LU's successive swaps."""
    return jax.lax.linalg.lu_pivots_to_permutation(swaps, len(swaps))


def _order_by_loop(swaps: Int[Array, " pivots"]) -> Int[Array, " pivots"]:
    """The same order. A CPU has no kernel for it, and compiles this faster than JAX's own loop."""
    rows = np.arange(len(swaps), dtype=swaps.dtype)

    def swap(step: Array, order: Array) -> Array:
        row = rows[-1] - step
        other = jax.lax.dynamic_index_in_dim(swaps, row, allow_negative_indices=False)
        return jnp.where(order == row, other, jnp.where(order == other, row, order))

    return jax.lax.fori_loop(rows[0], rows[-1] + 1, swap, jnp.asarray(rows))
