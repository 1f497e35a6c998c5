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
from jaxinv.solvers.dissection_plan import Level, Plan, Shape, front_sizes, plan_dissection


class LevelFactors(AbstractOperator):
    """A⁻¹, as a block elimination. With a front [[P, B], [C, D]] over (own, ring), a level holds
    P⁻¹, P⁻¹B and (C P⁻¹)ᵀ. The last two are equal for a symmetric matrix, and stored once."""

    inverses: tuple[Array, ...]
    backward: tuple[Array, ...]
    forward: tuple[Array, ...] | None
    layout: tuple[Shape, tuple[Shape, ...]] = eqx.field(static=True)

    def apply(self, block: Block) -> Block:
        plan = plan_dissection(*self.layout)
        forward, flat = self.forward or self.backward, block.reshape(-1, block.shape[-1])
        return _substitute(plan, self.inverses, forward, self.backward, flat).reshape(block.shape)

    def transpose(self) -> "LevelFactors":
        if self.forward is None:
            return self
        return LevelFactors(
            tuple(p.mT for p in self.inverses), self.forward, self.backward, self.layout
        )

    def packed(self, size: int) -> Array:
        """All of it in one array of `size` values."""
        flat = jnp.concatenate([array.ravel() for array in jax.tree.leaves(self)])
        return jnp.pad(flat, (0, size - flat.size))


def packed_size(stencil: Stencil) -> int:
    sizes = front_sizes(stencil.shape, stencil.offsets)
    return sum(n * own * (own + (1 if stencil.symmetric else 2) * ring) for n, own, ring in sizes)


def unpacked(packed: Array, stencil: Stencil) -> LevelFactors:
    sizes = front_sizes(stencil.shape, stencil.offsets)
    shapes = [(n, own, own) for n, own, _ in sizes] + sizes * (1 if stencil.symmetric else 2)
    parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes]))
    arrays, levels = tuple(map(jnp.reshape, parts, shapes)), len(sizes)
    inverses, backward, forward = (arrays[i * levels : (i + 1) * levels] for i in range(3))
    return LevelFactors(inverses, backward, forward or None, (stencil.shape, stencil.offsets))


@jax.jit
def factorize_levels(stencil: Stencil) -> LevelFactors:
    couplings, layout = stencil.couplings(), (stencil.shape, stencil.offsets)
    values = [couplings[offset].ravel() for offset in stencil.offsets]
    values = jnp.concatenate([*values, jnp.ones(1, stencil.dtype)])
    inverses, backward, forward, schur = [], [], [], None
    for level in plan_dissection(*layout).levels:
        own = level.own.shape[1]
        fronts = _assemble(level, values, schur)
        inverses.append(invert(fronts[:, :own, :own]))
        below = fronts[:, own:, :own]
        backward.append(multiply(inverses[-1], fronts[:, :own, own:]))
        forward.append(multiply(below, inverses[-1]).mT)
        schur = fronts[:, own:, own:] - multiply(below, backward[-1])
    return LevelFactors(
        tuple(inverses), tuple(backward), None if stencil.symmetric else tuple(forward), layout
    )


def _assemble(level: Level, values: Array, schur: Array | None) -> Array:
    """A level's fronts: its share of the stencil, plus its children's Schur complements."""
    boxes, width = len(level.own), level.own.shape[1] + level.ring.shape[1]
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


def _substitute(
    plan: Plan,
    inverses: tuple[Array, ...],
    forward: tuple[Array, ...],
    backward: tuple[Array, ...],
    block: Array,
) -> Array:
    """Sweep from the leaves to the root and back, on unknowns kept in elimination order."""
    size, columns = block.shape
    # Padding reads some real row, but couples to nothing.
    x = _rows(block, plan.order.clip(max=size - 1))
    starts = np.cumsum([0, *(level.own.size for level in plan.levels)]).tolist()
    local = []
    for level, start, inverse, coupling in zip(
        plan.levels, starts, inverses, forward, strict=False
    ):
        own = x[start : start + level.own.size].reshape(*level.own.shape, columns)
        local.append(multiply(inverse, own))
        if level.ring.size:
            x = _add_rows(x, plan.position[level.ring], -multiply(coupling.mT, own))
    levels = zip(plan.levels, starts, local, backward, strict=False)
    for level, start, own, coupling in reversed(list(levels)):
        if level.ring.size:
            own = own - multiply(coupling, _rows(x, plan.position[level.ring]))
        x = jax.lax.dynamic_update_slice_in_dim(x, own.reshape(-1, columns), start, axis=0)
    return _rows(x, plan.position[:size])


def _rows(array: Array, rows: np.ndarray) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add_rows(array: Array, rows: np.ndarray | Array, values: Array) -> Array:
    values = values.reshape(-1, *array.shape[1:])
    return array.at[rows.ravel()].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
