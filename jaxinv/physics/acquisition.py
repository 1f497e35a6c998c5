"""Sources and receivers: both are sets of weighted sums over a field's unknowns."""

import itertools
import math
from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, Int

from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import matmul
from jaxinv.physics.grid import Grid
from jaxinv.trees import canonical, is_traced, to_device
from jaxinv.validation import HostArray, require, require_array, require_finite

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

    def __init__(self, matrix: Any, centered: bool = False, per_probe: int = 0) -> None:
        """With room for `per_probe` entries each, other positions give arrays of the same shape."""
        entries = scipy.sparse.coo_array(matrix, copy=True)
        entries.eliminate_zeros()
        filling = 0, max(per_probe * matrix.shape[0] - entries.nnz, 0)
        self.probes, self.unknowns = (
            to_device(np.pad(indices, filling), np.int32) for indices in (entries.row, entries.col)
        )
        self.weights = to_device(np.pad(1.0 * entries.data, filling))
        self.shape, self.centered = matrix.shape, centered

    def sample(self, fields: Fields) -> Amplitudes:
        terms = self.weights[:, None] * fields[self.unknowns]
        return self._center(jax.ops.segment_sum(terms, self.probes, self.shape[0]))

    def spread(self, amplitudes: Amplitudes) -> Fields:
        terms = opaque(self.weights)[:, None] * self._center(amplitudes)[self.probes]
        return jax.ops.segment_sum(terms, self.unknowns, self.shape[1])

    def columns(self, chosen: Int[Array, " columns"]) -> Fields:
        (count, size), width = self.shape, len(chosen)
        if self.centered:
            return self.spread(jax.nn.one_hot(chosen, count, dtype=self.weights.dtype, axis=0))
        slots = jnp.full(count, width, jnp.int32).at[chosen].set(jnp.arange(width, dtype=jnp.int32))
        empty = jnp.zeros((size, width), self.weights.dtype)
        return empty.at[self.unknowns, slots[self.probes]].add(opaque(self.weights), mode="drop")

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix before centring."""
        places = np.asarray(self.probes), np.asarray(self.unknowns)
        matrix = scipy.sparse.csr_array((np.asarray(self.weights), places), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix

    def _center(self, amplitudes: Array) -> Array:
        return amplitudes - amplitudes.mean(axis=0) if self.centered else amplitudes


def as_probes(name: str, matrix: Any, transpose: bool = False) -> AbstractProbes:
    """Probes from a dense or a SciPy sparse matrix."""
    sparse = scipy.sparse.issparse(matrix)
    if not sparse:
        require_array(name, matrix)
    matrix = matrix if sparse else canonical(matrix, least=float)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if sparse:
        require_finite(f"{name}.data", matrix.tocoo().data)
        return SparseProbes(matrix.T if transpose else matrix)
    require_finite(name, matrix)
    return DenseProbes(to_device(matrix.T if transpose else matrix))


def checked_positions(name: str, grid: Grid, positions: HostArray) -> np.ndarray:
    if is_traced(positions):
        raise TypeError(f"{name} must be fixed positions, which cannot be traced by jit or grad.")
    points = np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] != grid.ndim or not len(points):
        raise ValueError(
            f"{name} must be positions of shape (count, {grid.ndim}), but has shape {points.shape}."
        )
    extent = np.array(grid.extent)
    slack = 1e-6 * extent  # A wall's position may have been rounded to float32.
    box = " × ".join(f"[0, {length:g}]" for length in extent)
    require(
        name, points, lambda p: (p >= -slack) & (p <= extent + slack), f"lie in the grid, {box}"
    )
    return points


def interpolation_matrix(name: str, grid: Grid, positions: HostArray) -> scipy.sparse.csr_array:
    """Multilinear interpolation from the nodes. Its transpose holds point sources."""
    points = checked_positions(name, grid, positions)
    cells, fractions = [], []
    for nodes, coordinate in zip(grid.nodes, points.T, strict=True):
        place = np.interp(coordinate, nodes, np.arange(len(nodes)))
        place = np.where(np.abs(place - place.round()) < 1e-10, place.round(), place)
        cells.append(np.minimum(place.astype(int), len(nodes) - 2))
        fractions.append(place - cells[-1])
    corners = np.array(list(itertools.product((0, 1), repeat=grid.ndim))).T[:, :, None]
    cell, fraction = np.array(cells)[:, None], np.array(fractions)[:, None]
    columns = np.ravel_multi_index(tuple(cell + corners), grid.node_shape)
    weights = np.where(corners, fraction, 1 - fraction).prod(axis=0)
    rows = np.broadcast_to(np.arange(len(points)), weights.shape)
    shape = len(points), math.prod(grid.node_shape)
    return scipy.sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
