"""The matrix of ∇ × ∇ × E − i s E, from the lowest-order edge elements on a 3-D grid.

An unknown is the integral of E along an edge that leaves a cell's first corner, so each of the
three components has the cells' shape. Those that lie in a wall are zero, as on a perfect conductor.
With lumped mass matrices this would be Yee's scheme. Sharing some mass cancels its leading error.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxinv.linalg.fusion import materialize
from jaxinv.linalg.operator import AbstractMatrix, Block, Entries
from jaxinv.linalg.sparse_matrix import SparseMatrix, Sparsity, with_pattern
from jaxinv.linalg.stencil import SHARED_MASS, along_axis, shift, unit_offset

Widths = tuple[tuple[float, ...], ...]  # of the cells along each axis
CYCLES = (0, 1, 2), (1, 2, 0), (2, 0, 1)


class CurlCurl(AbstractMatrix):
    """Cᵀ W C − i M, for the curl C and the mass matrices of the faces and of the edges."""

    lumped: Float[Array, "3 x y z"]  # M's row sums
    shared: Float[Array, "3 2 x y z"]  # its entries toward the next edge, along both other axes
    widths: Widths = eqx.field(static=True, repr=False)
    symmetric: bool = eqx.field(static=True)

    def __init__(self, widths: list[np.ndarray], coefficients: list[Array]) -> None:
        """From s in each cell, for each component."""

        def mean(values: Array, axis: int) -> Array:
            return (values + shift(values, unit_offset(axis, 3, -1))) / 2

        lumped, shared = [], []
        for (a, b, c), mass in zip(CYCLES, coefficients, strict=True):
            for axis, own in enumerate(widths):
                mass = mass * along_axis(1 / own if axis == a else own, axis, 3)
            lumped.append(mean(mean(mass, b), c))
            shared.append(SHARED_MASS * jnp.stack([mean(mass, c), mean(mass, b)]))
        self.lumped, self.shared, self.symmetric = jnp.stack(lumped), jnp.stack(shared), True
        self.widths = tuple(tuple(own.tolist()) for own in widths)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.widths))

    @property
    def size(self) -> int:
        return 3 * math.prod(self.shape)

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(self.lumped, 1j)

    def arrange(self, block: Block) -> Array:
        return block.reshape(3, *self.shape, -1)

    def apply(self, block: Block) -> Block:
        fields = self.arrange(block).astype(jnp.result_type(block, self.dtype))
        free = [is_free(self.shape, axis)[..., None] for axis in range(3)]
        inner = [jnp.where(free[a], fields[a], 0) for a in range(3)]
        widths = [along_axis(np.array(own), a, 4) for a, own in enumerate(self.widths)]

        def flux(a: int, b: int, c: int) -> Array:
            curl = ahead(inner[c], b) - ahead(inner[b], c)
            lumped = curl * along_axis(dual_widths(self.widths[a]), a, 4)
            shared = behind(ahead(curl, a) * (SHARED_MASS * widths[a]), a)
            return (lumped - shared) * (1 / widths[b] / widths[c])

        true = self.lumped[0, -1, -1, -1] != -1
        fluxes = [materialize(functools.partial(flux, *axes), fields[0], true) for axes in CYCLES]
        rows = [
            behind(fluxes[b], c) - behind(fluxes[c], b) - 1j * self.mass_product(inner[a], a)
            for a, b, c in CYCLES
        ]
        return jnp.stack(list(map(jnp.where, free, rows, fields))).reshape(block.shape)

    def row_norms(self, size: int, dtype: DTypeLike) -> Float[Array, " unknowns"]:
        """That of the smallest cell's rows serves for all, since the user cannot scale them."""
        return jnp.full(size, 16 / min(map(min, self.widths)), jnp.finfo(dtype).dtype)

    def mass_product(self, component: Array, axis: int) -> Array:
        """With columns that are zero in the walls."""
        product = self.lumped[axis, ..., None] * component
        for side, other in enumerate(CYCLES[axis][1:]):
            product -= behind(self.shared[axis, side, ..., None] * ahead(component, other), other)
        return product

    def transpose(self) -> "CurlCurl":
        return self

    def entries(self) -> Entries:
        return self.sparse().entries()

    def sparse(self) -> SparseMatrix:
        sparsity, stiffness, linked = _pattern(self.widths)
        diagonals = []
        for a, *others in CYCLES:
            pairs = zip(self.shared[a], others, strict=True)
            links = sum(own + shift(own, unit_offset(other, 3, -1)) for own, other in pairs)
            diagonals.append(jnp.where(is_free(self.shape, a), -1j * (self.lumped[a] - links), 1))
        links = -1j * self.shared.ravel()[linked]
        values = [jnp.asarray(stiffness, self.dtype), jnp.stack(diagonals).ravel(), links, links]
        return with_pattern(sparsity, jnp.concatenate(values), symmetric=True)


def ahead(values: Array, axis: int) -> Array:
    """The difference toward the next entry, with zero beyond the last."""
    return shift(values, unit_offset(axis, 3)) - values


def behind(values: Array, axis: int) -> Array:
    """The transpose of `ahead`."""
    return shift(values, unit_offset(axis, 3, -1)) - values


def dual_widths(widths: tuple[float, ...] | np.ndarray) -> np.ndarray:
    """Around each cell's first node."""
    return np.convolve(widths, [0.5, 0.5])[:-1]


def is_free(shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Of the edges along that axis, in a shape that broadcasts."""
    first, second = (along_axis(np.arange(shape[b]) > 0, b, 3) for b in range(3) if b != axis)
    return first & second


@functools.lru_cache(maxsize=2)
def _pattern(widths: Widths) -> tuple[Sparsity, np.ndarray, np.ndarray]:
    """Of Cᵀ W C, the diagonal and M's links. With the first's values, and the last's places."""
    shape, diagonal = tuple(map(len, widths)), scipy.sparse.diags_array
    free = np.array([np.broadcast_to(is_free(shape, axis), shape) for axis in range(3)])
    steps = [scipy.sparse.eye_array(count, k=1) - scipy.sparse.eye_array(count) for count in shape]

    def product(axis: int, own: PyTree, others: list[PyTree]) -> PyTree:
        return functools.reduce(scipy.sparse.kron, [*others[:axis], own, *others[axis + 1 :]])

    units = [scipy.sparse.eye_array(count) for count in shape]
    inverses = [diagonal(1 / np.array(own)) for own in widths]
    curls, masses = [[None] * 3 for _ in range(3)], []
    for a, b, c in CYCLES:
        curls[a][c], curls[a][b] = product(b, steps[b], units), -product(c, steps[c], units)
        shared = SHARED_MASS * steps[a].T @ diagonal(widths[a]) @ steps[a]
        masses.append(product(a, diagonal(dual_widths(widths[a])) - shared, inverses))
    curl = scipy.sparse.block_array(curls, format="csr") @ diagonal(1.0 * free.ravel())
    matrix = scipy.sparse.coo_array(curl.T @ scipy.sparse.block_diag(masses, "csr") @ curl)
    matrix.eliminate_zeros()

    numbers = np.where(free, np.arange(free.size).reshape(free.shape), -1)
    nexts = np.array([[np.roll(numbers[a], -1, b) for b in others] for a, *others in CYCLES])
    owners = np.broadcast_to(numbers[:, None], nexts.shape)
    linked = np.flatnonzero((owners >= 0) & (nexts >= 0))
    every, first, second = np.arange(free.size), owners.ravel()[linked], nexts.ravel()[linked]
    rows, columns = np.r_[matrix.row, every, first, second], np.r_[matrix.col, every, second, first]
    return Sparsity(rows, columns, free.size, shape), matrix.data, linked
