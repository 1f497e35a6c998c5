"""The dense step of the solver in pure JAX: dividing many fronts by their pivot blocks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int


def divide_by_pivots(
    columns: Inexact[Array, "fronts width pivots"],
) -> Inexact[Array, "fronts width pivots"]:
    """[P⁻¹; C P⁻¹] from each front's columns [P; C], by LU with partial pivoting.

    A product with the inverse would spoil C P⁻¹ if P is ill-conditioned, as Maxwell's blocks are
    in the air.
    """
    # A batched LAPACK call holds one of XLA's threads while it waits for the others, so as many
    # such calls at once as there are cores would never end. A CPU therefore takes single fronts.
    singly = jax.custom_batching.sequential_vmap(functools.partial(_divide, _order_by_loop))
    batched = functools.partial(_divide, _order_by_kernel)
    return jax.lax.platform_dependent(columns, cpu=jax.vmap(singly), default=jax.vmap(batched))


def _divide(
    order_of: Callable[[Array], Array], columns: Inexact[Array, "width pivots"]
) -> Inexact[Array, "width pivots"]:
    # LAPACK and cuBLAS store by columns, so the transposes here cost nothing.
    width, size = columns.shape
    factors, swaps, _ = jax.lax.linalg.lu(columns[:size].T)
    order, rows = order_of(swaps), jnp.arange(width, dtype=swaps.dtype)[:, None]
    exchanged = columns.at[:, order].get(mode="promise_in_bounds", wrap_negative_indices=False)
    x = jnp.where(rows < size, rows == order, exchanged).T
    x = jax.lax.linalg.triangular_solve(factors, x, left_side=True, lower=True, unit_diagonal=True)
    return jax.lax.linalg.triangular_solve(factors, x, left_side=True).T


def _order_by_kernel(swaps: Int[Array, " pivots"]) -> Int[Array, " pivots"]:
    """The order of the rows after LU's successive swaps."""
    return jax.lax.linalg.lu_pivots_to_permutation(swaps, len(swaps))


def _order_by_loop(swaps: Int[Array, " pivots"]) -> Int[Array, " pivots"]:
    """The same. A CPU has no kernel for it, and compiles this faster than JAX's own loop."""
    rows = np.arange(len(swaps), dtype=swaps.dtype)

    def swap(step: Array, order: Array) -> Array:
        row = rows[-1] - step
        other = jax.lax.dynamic_index_in_dim(swaps, row, allow_negative_indices=False)
        return jnp.where(order == row, other, jnp.where(order == other, row, order))

    return jax.lax.fori_loop(rows[0], rows[-1] + 1, swap, jnp.asarray(rows))
