"""The two updates that every method with an orthonormal Krylov basis makes."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxinv.linalg.operator import matmul


def orthogonalized(
    vector: Inexact[Array, " size"], rows: Inexact[Array, "basis size"]
) -> tuple[Inexact[Array, " size"], Inexact[Array, " basis"]]:
    """What orthonormal rows leave of `vector`, and its coefficients in them."""
    coefficients = jnp.zeros(len(rows), rows.dtype)
    for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
        overlaps = matmul(rows, vector.conj()).conj()
        vector, coefficients = vector - matmul(overlaps, rows), coefficients + overlaps
    return vector, coefficients


def rotate_rows(matrix: Array, row: Array, cosine: Array, sine: Array) -> Array:
    """A Givens rotation of that row and the next. The sine is real."""
    upper, lower = matrix[row], matrix[row + 1]
    matrix = matrix.at[row].set(cosine.conj() * upper + sine * lower)
    return matrix.at[row + 1].set(cosine * lower - sine * upper)
