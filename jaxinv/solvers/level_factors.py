"""The multifrontal method in pure JAX, for 2-D stencils: one batch of dense fronts a level."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers.batches import invert, multiply
from jaxinv.solvers.elimination_tree import Level, Shape, elimination_tree, front_sizes


class LevelFactors(AbstractOperator):
    """A⁻¹, as a block elimination. With a front [[P, B], [C, D]] over (pivots, boundary), a level
    holds P⁻¹, P⁻¹B and (C P⁻¹)ᵀ. The last two are stored once for a symmetric matrix."""

    inverses: tuple[Array, ...]
    backward: tuple[Array, ...]
    forward: tuple[Array, ...] | None
    layout: tuple[Shape, tuple[Shape, ...]] = eqx.field(static=True)

    def apply(self, block: Block) -> Block:
        """Sweep from the leaves to the root and back, on unknowns kept in elimination order."""
        tree, forward = elimination_tree(*self.layout), self.forward or self.backward
        flat = block.reshape(-1, block.shape[-1])
        size, columns = flat.shape
        # Padding reads some real row, but couples to nothing.
        x = _rows(flat, tree.order.clip(max=size - 1))
        starts = np.cumsum([0, *(level.pivots.size for level in tree.levels)]).tolist()
        local = []
        levels = zip(tree.levels, starts, self.inverses, forward, strict=False)
        for level, start, inverse, coupling in levels:
            pivots = x[start : start + level.pivots.size].reshape(*level.pivots.shape, columns)
            local.append(multiply(inverse, pivots))
            if level.boundary.size:
                x = _add_rows(x, tree.position[level.boundary], -multiply(coupling.mT, pivots))
        levels = zip(tree.levels, starts, local, self.backward, strict=False)
        for level, start, pivots, coupling in reversed(list(levels)):
            if level.boundary.size:
                pivots = pivots - multiply(coupling, _rows(x, tree.position[level.boundary]))
            x = jax.lax.dynamic_update_slice_in_dim(x, pivots.reshape(-1, columns), start, axis=0)
        return _rows(x, tree.position[:size]).reshape(block.shape)

    def transpose(self) -> "LevelFactors":
        if self.forward is None:
            return self
        inverses = tuple(inverse.mT for inverse in self.inverses)
        return LevelFactors(inverses, self.forward, self.backward, self.layout)

    def packed(self, size: int) -> Array:
        """All of it in one array of `size` values."""
        flat = jnp.concatenate([array.ravel() for array in jax.tree.leaves(self)])
        return jnp.pad(flat, (0, size - flat.size))


def _packed_shapes(stencil: Stencil) -> list[Shape]:
    """Of every level's inverse, then of the backward and any forward couplings."""
    sizes = front_sizes(stencil.shape, stencil.offsets)
    return [(n, pivots, pivots) for n, pivots, _ in sizes] + sizes * (1 if stencil.symmetric else 2)


def packed_size(stencil: Stencil) -> int:
    return sum(map(math.prod, _packed_shapes(stencil)))


def unpacked(packed: Array, stencil: Stencil) -> LevelFactors:
    shapes = _packed_shapes(stencil)
    parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes]))
    arrays = tuple(map(jnp.reshape, parts, shapes))
    levels = len(arrays) // (2 if stencil.symmetric else 3)
    inverses, backward, forward = (arrays[i * levels : (i + 1) * levels] for i in range(3))
    return LevelFactors(inverses, backward, forward or None, (stencil.shape, stencil.offsets))


@jax.jit
def factorize_levels(stencil: Stencil) -> LevelFactors:
    couplings, layout = stencil.couplings(), (stencil.shape, stencil.offsets)
    values = [couplings[offset].ravel() for offset in stencil.offsets]
    values = jnp.concatenate([*values, jnp.ones(1, stencil.dtype)])
    inverses, backward, forward, schur = [], [], [], None
    for level in elimination_tree(*layout).levels:
        pivots = level.pivots.shape[1]
        fronts = _assemble(level, values, schur)
        inverses.append(invert(fronts[:, :pivots, :pivots]))
        below = fronts[:, pivots:, :pivots]
        backward.append(multiply(inverses[-1], fronts[:, :pivots, pivots:]))
        forward.append(multiply(below, inverses[-1]).mT)
        schur = fronts[:, pivots:, pivots:] - multiply(below, backward[-1])
    forward = None if stencil.symmetric else tuple(forward)
    return LevelFactors(tuple(inverses), tuple(backward), forward, layout)


def _assemble(level: Level, values: Array, schur: Array | None) -> Array:
    """A level's fronts: its share of the stencil, plus its children's Schur complements."""
    boxes, width = len(level.pivots), level.pivots.shape[1] + level.boundary.shape[1]
    # Zeros that depend on the level below keep XLA from filling all levels' arrays at the start.
    zero = jnp.zeros(()) if schur is None else 0 * schur[0, 0, 0]
    fronts = jnp.full(boxes * width**2, zero, values.dtype)
    fronts = _add_rows(fronts, level.places, _rows(values, level.entries))
    if schur is not None and level.from_children is not None:
        places = level.from_children.clip(max=width - 1)  # Padding adds zeros, wherever it lands.
        rows = (np.arange(boxes, dtype=np.int32)[:, None] * width + places) * width
        targets = ((zero.real > 0) + rows)[..., :, None] + jnp.asarray(places)[..., None, :]
        fronts = _add_rows(fronts, targets, schur)
    return fronts.reshape(boxes, width, width)


def _rows(array: Array, rows: np.ndarray) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add_rows(array: Array, rows: np.ndarray | Array, values: Array) -> Array:
    values = values.reshape(-1, *array.shape[1:])
    return array.at[rows.ravel()].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
