"""What the direct solver knows of a matrix before its values: the pattern, and the cost."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.compilation import default_platform
from jaxinv.linalg import devices
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.sparse_matrix import SparseMatrix, Sparsity
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers import kernels
from jaxinv.solvers.fronts import tree_of
from jaxinv.solvers.ordering import elimination_orders

Matrix = Stencil | SparseMatrix

MAX_NODES = 40_000_000  # Entries and places in the fronts are counted in 32 bits.
HELD_MODELS = 3  # A line search holds the factors of up to so many.
ROOM_FOR_DELAYS = 1.3
ANALYSIS_BYTES = 60  # for each entry of the matrix
EDGE_COUPLINGS = 33  # the entries in a row of a `CurlCurl`


def memory_needed(matrix: Matrix | CurlCurl, dtype: DTypeLike, copies: int, room: float) -> float:
    """The bytes for so many factorizations. What surely exceeds `room` is not analyzed."""
    size, itemsize = matrix.size, np.dtype(dtype).itemsize
    if isinstance(matrix, SparseMatrix):
        entries = len(matrix.values)
    else:
        entries = size * (len(matrix.offsets) if isinstance(matrix, Stencil) else EDGE_COUPLINGS)
    analysis = ANALYSIS_BYTES * entries if default_platform() == "cpu" else 0  # It is the host's.
    least = analysis + copies * _least_factors(matrix) * itemsize
    if least > room or size > MAX_NODES:
        return least
    matrix = factorizable(matrix)
    cost = factorization_cost(matrix, dtype)
    if not kernels.kernels_by_default(dtype):
        return analysis + (copies * cost.factors + cost.workspace) * itemsize
    return analysis + (copies * stored_size(matrix, cost) + 2 * cost.workspace) * itemsize


def factorizable(matrix: Matrix | CurlCurl) -> Matrix:
    """Edge elements are stored by their coefficients, and a factorization needs their entries."""
    return matrix.sparse() if isinstance(matrix, CurlCurl) else matrix


def factorization_cost(matrix: Matrix, dtype: DTypeLike) -> kernels.Cost:
    """Of the factorization that will run: the kernels' or that in pure JAX."""
    if not kernels.kernels_by_default(dtype):
        return tree_of(matrix.sparsity, matrix.symmetric).cost
    return kernels.analyze(_pattern(matrix), devices.device_memory() / np.dtype(dtype).itemsize)


def stored_size(matrix: Matrix, cost: kernels.Cost) -> int:
    """Of the kernels' factors. Shapes are settled first, so there is room for delayed pivots."""
    return int(ROOM_FOR_DELAYS * cost.factors) + min(matrix.size, 256) ** 2


def _least_factors(matrix: Matrix | CurlCurl) -> float:
    """A low estimate for a grid whose neighbours are coupled along every axis."""
    if isinstance(matrix, SparseMatrix):
        return 0
    thin, middle, _ = sorted((1, 1, *matrix.shape)[-3:])
    return 2 * matrix.size * thin * (1 + math.log2(middle / thin))


def operands(matrix: Matrix) -> tuple[Array, Array]:
    values = jnp.concatenate([array.ravel() for array in jax.tree.leaves(matrix)])
    return jnp.asarray(_pattern(matrix)), values


def _pattern(matrix: Matrix) -> np.ndarray:
    """In the form that native/pattern.h describes."""
    if isinstance(matrix, Stencil):
        return np.insert(matrix.layout(), 0, 0)
    return _listed_pattern(matrix.sparsity, matrix.symmetric)


@functools.lru_cache(maxsize=16)
def _listed_pattern(sparsity: Sparsity, symmetric: bool) -> np.ndarray:
    orders = elimination_orders(sparsity)
    head = [1, symmetric and np.array_equal(*orders), sparsity.size]
    return np.concatenate([head, sparsity.rows, sparsity.columns, *orders], dtype=np.int32)
