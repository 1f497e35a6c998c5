"""A direct solver for 2-D stencils: nested dissection, one batch of dense fronts a level."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.linalg.devices import device_memory
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.stencil import Stencil, require_stencil
from jaxinv.solvers.batches import invert, multiply
from jaxinv.solvers.dissection_plan import Level, Plan, Shape, plan_dissection
from jaxinv.solvers.solver import AbstractSolver, Correction

# The values stored for each node: in the factors, for each doubling of the grid's shorter side and
# by symmetry; and while factorizing or solving.
FACTOR_VALUES, WORKING_VALUES = {True: 10, False: 16}, 150
MAX_NODES = 40_000_000  # Places in the fronts are counted in 32 bits.


class NestedDissection(AbstractSolver):
    """A sparse factorization of a 2-D `Stencil` with up to 9 points, real or complex.

    For n unknowns it takes O(n^1.5) work once, then O(n log n) work a column. Rows are pivoted
    within a front but not between fronts, so every column's residual is checked, and refined
    where it is too large. `rtol`, `max_steps` and `on_failure` are those of `CG`.
    """

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        stencil = require_stencil(operator, "NestedDissection")
        if len(stencil.shape) != 2:
            raise ValueError(
                f"NestedDissection works in 2-D, but the stencil has shape {stencil.shape}. "
                "Use ji.CG(preconditioner=ji.Multigrid())."
            )
        return _factorize(opaque(stencil))

    def require_room(self, operator: AbstractOperator, copies: int) -> None:
        stencil = require_stencil(operator, "NestedDissection")
        size = math.prod(stencil.shape)
        factors = FACTOR_VALUES[stencil.symmetric] * math.log2(1 + min(stencil.shape))
        needed = size * (copies * factors + WORKING_VALUES) * stencil.dtype.itemsize
        if len(stencil.shape) != 2 or (size <= MAX_NODES and needed <= device_memory()):
            return
        is_complex = jnp.issubdtype(stencil.dtype, jnp.complexfloating)
        solver, cycle = ("BiCGStab", "ShiftedLaplacian") if is_complex else ("CG", "Multigrid")
        raise MemoryError(
            f"NestedDissection would take about {needed / 1e9:.3g} GB for {stencil.shape} nodes"
            f"{f' at {copies} frequencies or wavenumbers' if copies > 1 else ''}, but it is "
            f"limited to the device's {device_memory() / 1e9:.3g} GB and to {MAX_NODES:,} nodes. "
            f"Pass solver=ji.{solver}(preconditioner=ji.{cycle}())."
        )

    def correct(
        self,
        operator: AbstractOperator,
        inverse: AbstractOperator,
        residual: Block,
        tolerance: Array,
        budget: Array,
    ) -> Correction:
        active = budget > 0
        return Correction(active * inverse.apply(residual), active.astype(budget.dtype), active)

    def chunk_width(self, size: int) -> int:
        # Wide chunks reuse the factors; narrow ones touch less fresh memory.
        return max(16, 2**20 // size)


class _Factors(AbstractOperator):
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

    def transpose(self) -> "_Factors":
        if self.forward is None:
            return self
        return _Factors(
            tuple(p.mT for p in self.inverses), self.forward, self.backward, self.layout
        )


@jax.jit
def _factorize(stencil: Stencil) -> _Factors:
    couplings = stencil.couplings()
    layout = stencil.shape, tuple(couplings)
    values = jnp.concatenate([*(c.ravel() for c in couplings.values()), jnp.ones(1, stencil.dtype)])
    inverses, backward, forward, schur = [], [], [], None
    for level in plan_dissection(*layout).levels:
        own = level.own.shape[1]
        fronts = _assemble(level, values, schur)
        inverses.append(invert(fronts[:, :own, :own]))
        below = fronts[:, own:, :own]
        backward.append(multiply(inverses[-1], fronts[:, :own, own:]))
        forward.append(multiply(below, inverses[-1]).mT)
        schur = fronts[:, own:, own:] - multiply(below, backward[-1])
    return _Factors(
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
