"""Sources and receivers: both are sets of weighted sums over a field's unknowns."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, Int

from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.linear_map import Matrix, as_matrix
from jaxinv.linalg.operator import matmul
from jaxinv.linalg.rows import SparseRows
from jaxinv.linalg.segments import index_type, segment_sum
from jaxinv.linalg.sparse_matrix import SciPyMatrix, scatter_product
from jaxinv.trees import is_traced, to_device

Fields = Inexact[Array, "unknowns columns"]
Amplitudes = Inexact[Array, "probes columns"]


class AbstractProbes(eqx.Module):
    """A matrix with a row for each source or receiver: Qᵀ or P."""

    weights: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @abstractmethod
    def sample(self, fields: Fields) -> Amplitudes:
        """The matrix times `fields`."""

    @abstractmethod
    def spread(self, amplitudes: Amplitudes) -> Fields:
        """The plain transpose times `amplitudes`."""

    @abstractmethod
    def to_scipy(self) -> scipy.sparse.csr_array: ...

    @abstractmethod
    def columns(self, chosen: Int[Array, " columns"]) -> Fields:
        """Distinct columns of the plain transpose. A number past the end gives zeros."""

    def spread_each(self) -> Fields:
        return self.columns(jnp.arange(self.shape[0]))


class DenseProbes(AbstractProbes):
    def __init__(self, matrix: Inexact[Array, "probes unknowns"]) -> None:
        self.weights, self.shape = matrix, (len(matrix), matrix.shape[1])

    def sample(self, fields: Fields) -> Amplitudes:
        return matmul(self.weights, fields)

    def spread(self, amplitudes: Amplitudes) -> Fields:
        return matmul(opaque(self.weights).T, amplitudes)

    def columns(self, chosen: Int[Array, " columns"]) -> Fields:
        return jnp.take(opaque(self.weights), chosen, axis=0, fill_value=0).T

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self.weights))


class SparseProbes(AbstractProbes):
    """Stored entry by entry. If `centered`, the mean over the probes is taken from each."""

    probes: Int[Array, " entries"]
    unknowns: Int[Array, " entries"]
    centered: bool = eqx.field(static=True)

    def __init__(
        self, matrix: SciPyMatrix | SparseRows, centered: bool = False, per_probe: int = 0
    ) -> None:
        """With room for `per_probe` entries each, other positions give arrays of the same shape."""
        self.centered = centered
        if isinstance(matrix, SparseRows) and is_traced(matrix):
            self.shape = len(matrix.columns), matrix.width
            self.probes = to_device(np.indices(matrix.columns.shape)[0].ravel(), np.int32)
            self.unknowns = to_device(matrix.columns.ravel(), np.int32)
            self.weights = to_device(matrix.weights.ravel(), float)
            return
        matrix = matrix.to_scipy() if isinstance(matrix, SparseRows) else matrix
        entries = scipy.sparse.coo_array(matrix, copy=True)
        entries.eliminate_zeros()
        count, unknowns = entries.shape or (0, 0)
        filling = 0, max(per_probe * count - entries.nnz, 0)
        self.probes, self.unknowns = (
            to_device(np.pad(indices, filling), np.int32) for indices in (entries.row, entries.col)
        )
        self.weights = to_device(np.pad(1.0 * entries.data, filling))
        self.shape = count, unknowns

    def sample(self, fields: Fields) -> Amplitudes:
        sums = scatter_product(self.probes, self.unknowns, self.weights, fields, self.shape[0])
        return self._center(sums)

    def spread(self, amplitudes: Amplitudes) -> Fields:
        weights, amplitudes = opaque(self.weights), self._center(amplitudes)
        return scatter_product(self.unknowns, self.probes, weights, amplitudes, self.shape[1])

    def columns(self, chosen: Int[Array, " columns"]) -> Fields:
        (count, size), width = self.shape, len(chosen)
        if self.centered:
            return self.spread(jax.nn.one_hot(chosen, count, dtype=self.weights.dtype, axis=0))
        slots = jnp.full(count, width, jnp.int32).at[chosen].set(jnp.arange(width, dtype=jnp.int32))
        own, unknowns = slots[self.probes], self.unknowns.astype(index_type(size * width))
        places = jnp.where(own < width, unknowns * width + own, size * width)
        return segment_sum(opaque(self.weights), places, size * width).reshape(size, width)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix before centring."""
        places = np.asarray(self.probes), np.asarray(self.unknowns)
        matrix = scipy.sparse.csr_array((np.asarray(self.weights), places), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix

    def _center(self, amplitudes: Array) -> Array:
        return amplitudes - amplitudes.mean(axis=0) if self.centered else amplitudes


def as_probes(name: str, matrix: Matrix, transpose: bool = False) -> AbstractProbes:
    """Probes from a dense or a SciPy sparse matrix."""
    entries = as_matrix(name, matrix)
    shape = entries.shape or ()
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a matrix, but has shape {shape}.")
    entries = entries.T if transpose else entries
    if isinstance(entries, SciPyMatrix):
        return SparseProbes(entries)
    return DenseProbes(to_device(entries, least=float))
