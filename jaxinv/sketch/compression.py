"""Exact compression of linearly dependent sources."""

import numpy as np
import scipy.sparse
from jaxtyping import Inexact

# Dependence is not looked for where the SVD would take more than a few seconds.
SVD_OPERATIONS = 1e10


def source_basis(sources: scipy.sparse.csr_array) -> Inexact[np.ndarray, "sources rank"] | None:
    """Orthonormal columns V with Q = Q V Vᴴ, or None if that saves no solves.

    Args:
        sources: Q, of shape (unknowns, sources).
    """
    touched = sources[np.flatnonzero(np.diff(sources.indptr))]
    rows, count = touched.shape  # pyright: ignore[reportGeneralTypeIssues]
    if not rows or rows * count * min(rows, count) > SVD_OPERATIONS:
        return None
    matrix = touched.toarray()
    rounding = np.finfo(matrix.dtype).eps * max(rows, count) ** 0.5
    matrix = matrix.astype(np.result_type(matrix, np.float64))
    # Equal column norms keep a weak source from passing for a dependent one.
    norms = np.linalg.norm(matrix, axis=0)
    _, values, directions = np.linalg.svd(matrix / np.where(norms, norms, 1), full_matrices=False)
    rank = np.count_nonzero(values > 4 * rounding * values[0])
    if rank == count:
        return None
    return np.linalg.qr((directions[:rank] * norms).conj().T)[0]
