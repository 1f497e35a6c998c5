"""Matrices with any pattern of entries."""

import functools
import hashlib
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Inexact, Int

from jaxinv.compilation import default_platform
from jaxinv.linalg.ellpack import Slices, sliced, sliced_product
from jaxinv.linalg.operator import AbstractMatrix, Block, Entries
from jaxinv.linalg.segments import segment_sum, take
from jaxinv.trees import is_traced, replaced, to_device
from jaxinv.validation import HostArray, require, require_count, require_finite, require_shape

SciPyMatrix = scipy.sparse.sparray | scipy.sparse.spmatrix

LEAST_SLICED_WIDTH = 4  # On fewer columns, a CPU's plain scatter is faster.


class Distinct(NamedTuple):
    """A pattern's places, each listed once."""

    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray | None  # of each entry's place, or None if no entry is repeated


class Sparsity:
    """Where a square matrix has entries. Equal patterns share compiled programs and analyses.

    Args:
        lattice: a grid's shape, if the unknowns run over its points, once or several times.
    """

    def __init__(
        self, rows: HostArray, columns: HostArray, size: int, lattice: tuple[int, ...] | None = None
    ) -> None:
        require_count("size", size)
        require("size", size, lambda size: size < 2**31, "be below 2^31")
        self.size, self.lattice = int(size), lattice
        self.rows = _checked_indices("rows", rows, self.size)
        self.columns = _checked_indices("columns", columns, self.size)
        digest = hashlib.sha256(self.rows.data)
        digest.update(self.columns.data)
        self._key = self.size, lattice, digest.digest()

    @functools.cached_property
    def distinct(self) -> Distinct:
        codes = self.rows.astype(np.int64) * self.size + self.columns
        if np.diff(np.sort(codes)).all():
            return Distinct(self.rows, self.columns, None)
        codes, numbers = np.unique(codes, return_inverse=True)
        rows, columns = np.divmod(codes, self.size)
        return Distinct(rows.astype(np.int32), columns.astype(np.int32), numbers.astype(np.int32))

    @functools.cached_property
    def row_slices(self) -> Slices:
        return sliced(self.rows, self.columns)

    @functools.cached_property
    def column_slices(self) -> Slices:
        return sliced(self.columns, self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparsity) and self._key == other._key

    def __repr__(self) -> str:
        return f"Sparsity({len(self.rows):,} entries in {self.size:,} rows)"


class SparseMatrix(AbstractMatrix):
    """A square sparse matrix in coordinate (COO) form: `A[rows[i], columns[i]] += values[i]`.

    Call it on a vector for the product, which costs O(entries). `+` and `-` add matrices, and `*`
    scales one. `NestedDissection` factorizes it, and solves can be differentiated by the values.

    Args:
        rows: whole numbers from 0, of shape (entries,). They are fixed, so not traced.
        columns: the entries' columns, in the same form.
        values: real or complex, of shape (entries,). They may be traced.
        size: n, the number of rows and of columns.
        symmetric: promises that A equals its plain transpose, which halves a factorization's work.
            Give the entries of both triangles all the same.

    Attributes:
        values: one for each entry.

    Examples:
        >>> A = ji.SparseMatrix([0, 0, 1, 1], [0, 1, 1, 1], [2.0, 1.0, 3.0, 1.0], size=2)
        >>> print(A.to_scipy().toarray())  # Repeated entries add up.
        [[2. 1.]
         [0. 4.]]
    """

    values: Array
    sparsity: Sparsity = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        rows: HostArray,
        columns: HostArray,
        values: ArrayLike | HostArray,
        size: int,
        *,
        symmetric: bool = False,
    ) -> None:
        self.sparsity, self.values = Sparsity(rows, columns, size), to_device(values, least=float)
        self.symmetric, self.transposed = bool(symmetric), False
        shapes = self.sparsity.rows.shape, self.sparsity.columns.shape, self.values.shape
        if len(set(shapes)) > 1:
            raise ValueError(
                f"rows, columns and values must share one shape (entries,), but have {shapes}."
            )
        require_finite("values", values)
        if symmetric and not is_traced(values):
            # Refinement makes up for what rounding in the assembly leaves.
            rtol = np.finfo(self.dtype).eps ** 0.5
            if found := _asymmetry(self.sparsity, np.asarray(values, self.dtype), rtol):
                raise ValueError(
                    f"symmetric=True, but {found}. Give the entries of both triangles, or pass "
                    "symmetric=False, as a Hermitian matrix needs too."
                )

    @property
    def shape(self) -> tuple[int, int]:
        """(size, size)."""
        return self.size, self.size

    @property
    def size(self) -> int:
        return self.sparsity.size

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def __add__(self, other: "SparseMatrix") -> "SparseMatrix":
        if not isinstance(other, SparseMatrix) or other.size != self.size:
            found = other.shape if isinstance(other, SparseMatrix) else type(other).__name__
            raise TypeError(f"A SparseMatrix {self.shape} adds only to its like, not to {found}.")
        symmetric = self.symmetric and other.symmetric
        if (self.sparsity, self.transposed) == (other.sparsity, other.transposed):
            return replaced(self, values=self.values + other.values, symmetric=symmetric)
        rows, columns, values = zip(self.entries(), other.entries(), strict=True)
        sparsity = Sparsity(np.concatenate(rows), np.concatenate(columns), self.size)
        joined = {"sparsity": sparsity, "values": jnp.concatenate(values), "transposed": False}
        return replaced(self, symmetric=symmetric, **joined)

    def __mul__(self, factor: ArrayLike) -> "SparseMatrix":
        require_shape("A SparseMatrix's factor", factor, (), "one number")
        return replaced(self, values=self.values * factor)

    def __sub__(self, other: "SparseMatrix") -> "SparseMatrix":
        return self + -1 * other

    __rmul__, __array_ufunc__ = __mul__, None

    def apply(self, block: Block) -> Block:
        size, flat = self.size, block.reshape(-1, block.shape[-1])
        if len(flat) != size:
            raise ValueError(f"This sparse matrix acts on {size} values, but got {len(flat)}.")
        is_wide = flat.shape[1] >= LEAST_SLICED_WIDTH
        if (is_wide or default_platform() != "cpu") and self.values.size:
            slices = self.sparsity.column_slices if self.transposed else self.sparsity.row_slices
            return sliced_product(slices, self.values, flat).reshape(block.shape)
        return scatter_product(*self.entries(), flat, size).reshape(block.shape)

    def transpose(self) -> "SparseMatrix":
        # Also if it is said to be symmetric, so that a false promise shows in adjoint residuals.
        return replaced(self, transposed=not self.transposed)

    def entries(self) -> Entries:
        rows, columns = self.sparsity.rows, self.sparsity.columns
        return (columns, rows, self.values) if self.transposed else (rows, columns, self.values)

    def distinct_values(self) -> Array:
        """The sum of the values at each of `sparsity.distinct`."""
        rows, _, numbers = self.sparsity.distinct
        return self.values if numbers is None else segment_sum(self.values, numbers, len(rows))


def with_pattern(sparsity: Sparsity, values: Array, symmetric: bool) -> SparseMatrix:
    """A matrix on a pattern that is already checked and hashed."""
    return replaced(
        SparseMatrix([], [], [], 1), sparsity=sparsity, values=values, symmetric=symmetric
    )


def from_scipy(matrix: SciPyMatrix, size: int) -> SparseMatrix:
    """A square one, which is marked as symmetric if it is so to rounding."""
    entries = scipy.sparse.coo_array(matrix)
    require_finite("A.data", entries.data)
    # The order of elimination avoids a diagonal entry that is absent, but cannot see a zero.
    kept = (entries.data != 0) | (entries.row != entries.col)
    rows, columns, values = entries.row[kept], entries.col[kept], entries.data[kept]
    if values.dtype.kind not in "fc":  # Whole numbers take on the precision of b, if they can.
        values = values.astype(np.float32 if (np.abs(values) <= 2**24).all() else np.float64)
    rounding = 8 * float(jnp.finfo(values.dtype).eps)
    general = SparseMatrix(rows, columns, values, size)
    return replaced(general, symmetric=not _asymmetry(general.sparsity, values, rounding))


def grounded(matrix: SparseMatrix, unknown: int) -> SparseMatrix:
    """With one diagonal entry doubled, a rank-one shift that removes a Neumann null space."""
    rows, columns, _ = matrix.entries()
    own = (rows == unknown) & (columns == unknown)
    return replaced(matrix, values=jnp.where(own, 2 * matrix.values, matrix.values))


def scatter_product(
    rows: Int[np.ndarray | Array, " entries"],
    columns: Int[np.ndarray | Array, " entries"],
    values: Inexact[np.ndarray | Array, " entries"],
    block: Inexact[Array, "_ width"],
    row_count: int,
) -> Inexact[Array, "_ width"]:
    """The product of a matrix in coordinate form with a block of columns."""
    return segment_sum(values[:, None] * take(block, columns), rows, row_count)


def _checked_indices(name: str, indices: HostArray, size: int) -> np.ndarray:
    if is_traced(indices):
        raise TypeError(f"{name} must be fixed, as a NumPy array is. Only values may be traced.")
    indices = np.asarray(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be whole numbers of shape (entries,), but is {indices.dtype} of shape "
            f"{indices.shape}."
        )
    require(name, indices, lambda i: (i >= 0) & (i < size), f"lie between 0 and {size - 1}")
    return np.array(indices, np.int32)  # A copy, which the caller cannot change.


def _asymmetry(sparsity: Sparsity, values: np.ndarray, rtol: float | np.floating) -> str | None:
    """An entry that differs from its mirror image by over `rtol` of its row's and column's sums."""
    places, shape = (sparsity.rows, sparsity.columns), (sparsity.size,) * 2
    matrix = scipy.sparse.csr_array((values, places), shape)
    scale = np.sqrt(np.bincount(sparsity.rows, np.abs(values), sparsity.size))
    gaps = scipy.sparse.coo_array(matrix - matrix.T)
    found = np.flatnonzero(np.abs(gaps.data) > rtol * scale[gaps.row] * scale[gaps.col])
    for i, j in zip(gaps.row[found[:1]], gaps.col[found[:1]], strict=True):
        return f"A[{i}, {j}] is {matrix[i, j]:g} and A[{j}, {i}] is {matrix[j, i]:g}"
    return None
