"""Products and inverses of many small matrices at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxinv.linalg.operator import matmul

Batch = Inexact[Array, "count _ _"]

# So many products of so few terms run faster written out than as a call for each matrix. In
# smaller batches the gain would not repay the compilation.
WRITTEN_OUT_COUNT, WRITTEN_OUT_TERMS = 1024, 16


def multiply(a: Batch, b: Batch) -> Batch:
    count, terms, columns = b.shape
    if count < WRITTEN_OUT_COUNT or terms > WRITTEN_OUT_TERMS or columns == 1:
        return matmul(a, b)
    products = [a[:, :, term, None] * b[:, None, term] for term in range(terms)]
    return sum(products[1:], start=products[0])


def invert(a: Batch) -> Batch:
    """`jnp.linalg.inv` in fewer kernels, each of which takes time to compile."""
    # LAPACK stores by columns, so the transposes here undo its own.
    factors, pivots, _ = jax.lax.linalg.lu(a.mT)
    rows = np.arange(a.shape[1], dtype=pivots.dtype)

    def swap(row: Array, places: Array) -> Array:
        other = jax.lax.dynamic_index_in_dim(pivots, row, 1, allow_negative_indices=False)
        return jnp.where(places == row, other, jnp.where(places == other, row, places))

    places = jax.lax.fori_loop(rows[0], rows[-1], swap, jnp.broadcast_to(rows, pivots.shape))
    x = (places[:, :, None] == rows).astype(a.dtype).mT
    x = jax.lax.linalg.triangular_solve(factors, x, left_side=True, lower=True, unit_diagonal=True)
    return jax.lax.linalg.triangular_solve(factors, x, left_side=True).mT
