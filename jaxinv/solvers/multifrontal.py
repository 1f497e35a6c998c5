"""The multifrontal method in pure JAX, for any sparsity pattern and any device.

A front [[P, B], [C, S]] over its pivots and its boundary keeps the two factors of P⁻¹, −C P⁻¹ and
−(P⁻¹ B)ᵀ, and hands the update S − C P⁻¹ B to its parent. With those signs every product is added,
which cuBLAS does in the same pass. The parent gathers its children's updates, so no two threads add
to one place, and a GPU gives the same bits in every run.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import filter_jit, jit
from jaxinv.linalg.fusion import materialize, opaque
from jaxinv.linalg.operator import AbstractOperator, Block, matmul
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers.fronts import Batch, Placement, Tree, tree_of
from jaxinv.solvers.pivot_blocks import inverse_factors
from jaxinv.trees import replaced

_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Elimination(NamedTuple):
    """The factors of one batch of fronts."""

    first: Array  # P⁻¹ is `first @ second`.
    second: Array
    forward: Array  # −C P⁻¹
    backward: Array | None  # −(P⁻¹ B)ᵀ, which equals `forward` if the matrix is symmetric

    def transpose(self) -> "Elimination":
        if self.backward is None:
            return self
        return Elimination(self.second.mT, self.first.mT, self.backward, self.forward)


Levels = list[list[Elimination]]  # from the leaves to the root


class BatchedFactors(AbstractOperator):
    """A⁻¹, as a block elimination."""

    levels: Levels
    tree: Tree = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    def apply(self, block: Block) -> Block:
        return _substitute(self, block.reshape(self.tree.size, -1)).reshape(block.shape)

    def transpose(self) -> "BatchedFactors":
        return self if self.tree.symmetric else replaced(self, transposed=not self.transposed)


@filter_jit
def factorize(matrix: Stencil | SparseMatrix, may_be_indefinite: bool) -> BatchedFactors:
    """`may_be_indefinite` adds the guard against singular pivot blocks."""
    sparse = matrix.sparse() if isinstance(matrix, Stencil) else matrix
    tree, values = tree_of(sparse.sparsity, sparse.symmetric), sparse.distinct_values()
    if may_be_indefinite:
        stored = matrix.transpose() if sparse.transposed else matrix
        row_norms = stored.row_norms(matrix.size, matrix.dtype)
        levels = _eliminate_stably(tree, values, _rows(row_norms, tree.rows))
    else:
        levels, _ = _eliminate(tree, values, shifts=0)
    return BatchedFactors(levels, tree, sparse.transposed)


def _eliminate_stably(tree: Tree, values: Array, row_norms: Array) -> Levels:
    """The factors of the matrix, or of a slightly shifted one if its own are unstable.

    Rows are exchanged only within a front. So a pivot block can be singular although the matrix is
    not, as when a subdomain resonates, and then the later fronts grow. A shift of the diagonal
    detunes the subdomain, and refinement or a Krylov method makes up for the shift.
    """
    # The fronts grow by about 1 / shift, and rounding errors with the square of that. The cube root
    # of the rounding unit makes those errors as small as the shift's own.
    shift = float(jnp.finfo(values.dtype).eps) ** (1 / 3)

    def attempt(state: tuple[Array, Array, Levels]) -> tuple[Array, Array, Levels]:
        attempts, *_ = state
        levels, diagonals = _eliminate(tree, values, jnp.where(attempts > 0, shift * row_norms, 0))
        growth = jnp.max(jnp.abs(_rows(diagonals, opaque(tree.places))) / row_norms)
        return attempts + 1, (growth <= 10 / shift) | (attempts > 0), levels

    empty = [[_empty(batch, tree, values.dtype) for batch in level] for level in tree.levels]
    start = jnp.int32(0), jnp.bool(False), empty
    *_, levels = jax.lax.while_loop(lambda state: ~state[1], attempt, start)
    return levels


def _empty(batch: Batch, tree: Tree, dtype: np.dtype) -> Elimination:
    (count, pivots), boundary = batch.pivots.shape, batch.boundary.shape[1]
    inverse, coupling = (jnp.zeros((count, rows, pivots), dtype) for rows in (pivots, boundary))
    return Elimination(inverse, inverse, coupling, None if tree.symmetric else coupling)


def _eliminate(tree: Tree, values: Array, shifts: Array | int) -> tuple[Levels, Array]:
    """The factors, and the diagonals of all pivot blocks in the padded order of elimination."""
    diagonal = _rows(jnp.append(values, 0), opaque(tree.diagonal)) + shifts
    entries = jnp.concatenate([values, diagonal, jnp.ones(1, values.dtype)])
    levels, diagonals, updates = [], [], None
    for level in tree.levels:
        eliminations, new_updates = [], []
        # The barrier stops XLA from expanding all tables into indices of the fronts' size first.
        level, entries, updates = opaque((level, entries, updates))
        for batch in level:
            elimination, update, diagonal = _eliminate_pivots(batch, entries, updates, tree)
            eliminations.append(elimination)
            new_updates.append(update)
            diagonals.append(diagonal)
        levels.append(eliminations)
        updates = _joined(new_updates, padded_axes=(1, 2))
    return levels, jnp.concatenate(diagonals)


def _eliminate_pivots(
    batch: Batch, entries: Array, updates: Array | None, tree: Tree
) -> tuple[Elimination, Array, Array]:
    """A batch's factors, its updates, and the diagonals of its pivot blocks.

    The blocks of a front are assembled apart, because cutting them out would copy the large S.
    """
    count, pivots = batch.pivots.shape
    own, later = slice(pivots), slice(pivots, None)
    inherited = functools.partial(_inherited_block, batch, updates, entries.dtype)
    left = _with_entries(inherited(slice(None), own), entries, batch.left)
    below = left[:, later]
    right = below.mT
    if batch.right is not None:
        right = _with_entries(inherited(own, later), entries, batch.right)

    first, second = inverse_factors(left[:, own])
    forward = matmul(matmul(below, -first), second)
    backward = None if tree.symmetric else -matmul(first, matmul(second, right)).mT
    product = matmul(forward, right)

    def update() -> Array:
        return product if updates is None else inherited(later, later) + product

    # A CPU would fuse the sum into the parents' gathers, and slow them fourfold.
    summed = materialize(update, product, batch.pivots[0, 0] >= 0) if tree.on_cpu else update()
    diagonals = left.reshape(count, -1)[:, : pivots**2 : pivots + 1].ravel()
    return Elimination(first, second, forward, backward), summed, diagonals


def _inherited_block(
    batch: Batch, updates: Array | None, dtype: np.dtype, rows: slice, columns: slice
) -> Array:
    """One block of each front: the sum of its children's updates there."""
    in_rows, in_columns = batch.in_children[..., rows], batch.in_children[..., columns]
    block = jnp.zeros((*in_rows.shape[1:], in_columns.shape[2]), dtype)
    if updates is not None:
        for first, row, column in zip(batch.children, in_rows, in_columns, strict=True):
            starts = (first[:, None] + row) * updates.shape[2]
            block += _rows(updates.ravel(), starts[:, :, None] + column[:, None])
    return block


def _with_entries(block: Array, entries: Array, placement: Placement) -> Array:
    options = {"indices_are_sorted": True, "unique_indices": True, **_IN_BOUNDS}
    flat = block.ravel().at[placement.targets].add(_rows(entries, placement.entries), **options)
    return flat.reshape(block.shape)


@jit
def _substitute(factors: BatchedFactors, b: Array) -> Array:
    """One sweep from the leaves to the root, and one back."""
    tree, columns = factors.tree, b.shape[1]
    # Matched rows permute b, or for the transposed matrix they permute x.
    sources, places = tree.rows, tree.places
    if factors.transposed:
        sources, places = np.arange(tree.size), places[np.argsort(tree.rows)]

    steps, updates = [], None
    for level, eliminations in zip(tree.levels, factors.levels, strict=True):
        new_updates = []
        for batch, own in zip(level, eliminations, strict=True):
            own, pivots = own.transpose() if factors.transposed else own, batch.pivots.shape[1]
            # Padding reads some real row, but is coupled to nothing.
            y, update = _rows(b, opaque(sources.take(batch.pivots, mode="clip"))), 0
            if updates is not None:
                y += _inherited_rows(batch, updates, slice(pivots))
                update = _inherited_rows(batch, updates, slice(pivots, None))
            new_updates.append(update + matmul(own.forward, y))
            steps.append((batch, own, y))
        updates = _joined(new_updates, padded_axes=(1,))

    stop = sum(batch.pivots.size for batch, *_ in steps)
    x = jnp.zeros((stop, columns), b.dtype)
    for batch, own, y in reversed(steps):
        backward = own.forward if own.backward is None else own.backward
        solved = matmul(own.first, matmul(own.second, y))
        solved += matmul(backward.mT, _rows(x, opaque(batch.boundary)))
        stop -= batch.pivots.size
        x = jax.lax.dynamic_update_slice_in_dim(x, solved.reshape(-1, columns), stop, axis=0)
    return _rows(x, opaque(places))


def _inherited_rows(batch: Batch, updates: Array, rows: slice) -> Array:
    """Some rows of each front's right-hand sides: the sum of its children's updates there."""
    tables = batch.children[..., None] + batch.in_children[..., rows]
    flat = updates.reshape(-1, updates.shape[2])
    return functools.reduce(operator.add, (_rows(flat, opaque(table)) for table in tables))


def _joined(updates: Sequence[Array], padded_axes: tuple[int, ...]) -> Array:
    """The updates of a level's batches in one array, for the next level to gather from."""
    widest = max(update.shape[1] for update in updates)

    def padded(update: Array) -> Array:
        extra = widest - update.shape[1]
        return jnp.pad(update, [(0, extra * (axis in padded_axes)) for axis in range(3)])

    return updates[0] if len(updates) == 1 else jnp.concatenate(list(map(padded, updates)))


def _rows(array: Array, rows: np.ndarray | Array) -> Array:
    return array.at[rows].get(**_IN_BOUNDS)
