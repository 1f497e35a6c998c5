"""Multigrid on a damped copy of a Helmholtz stencil, as a preconditioner."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import jit
from jaxinv.linalg import devices
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.stencil import Stencil, along_axis, require_stencil
from jaxinv.solvers.analysis import HELD_MODELS, memory_needed
from jaxinv.solvers.coarsening import NodePositions, StackedStencil, coarser
from jaxinv.solvers.dissection import NestedDissection
from jaxinv.solvers.solver import AbstractPreconditioner
from jaxinv.trees import replaced
from jaxinv.validation import require_count, require_finite

FACTORS_SHARE = 0.5  # of the device's memory, for the coarsest levels of all models that it holds
FEW_NODES = 100  # So small a level is not coarsened.
# The damping is (kH / FULL_DAMPING)⁸, for cells of width H on the coarsest level. That follows the
# level's error. At four points a wavelength it is 1.8%, which also damps trapped waves, whose
# resonances the level would miss. `shift` caps it.
FULL_DAMPING = 2.6
JACOBI_WEIGHT = 0.8
# The number of sweeps on the normal equations, and the least singular value that they aim at, as
# a share of the largest. Coarse levels get more sweeps, since those are cheap, and since a wave of
# fewer than about seven points has no coarser level that could resolve it.
FINEST_SWEEPS = 2, 0.2
COARSE_SWEEPS = 8, 0.1


class ShiftedLaplacian(AbstractPreconditioner):
    """The complex shifted-Laplacian preconditioner, for the `Stencil` of −∇² − ω² m.

    Multigrid diverges on waves unless its coarse grids get their phase right, or the waves are
    damped. So this runs one V-cycle on −∇² − (1 + iβ) ω² m, whose coarse matrices keep the phase,
    and whose damping β is at each node only as large as the coarsest grid's error needs. That grid
    is factorized. Use it with `BiCGStab`.

    If the coarsest grid has about four points a wavelength, most models need few steps. The steps
    grow with the time for which the model traps a wave, and on a coarser grid also with the
    wavelengths across it. The stencil must be complex. ω² m is read from its row sums, and the
    cycle runs in complex64.

    Args:
        shift: the largest damping. It must have the sign of the stencil's own: positive where time
            goes as exp(−iωt), as in `Helmholtz`.
        levels: the number of coarser grids. By default it is the least whose factors fit the
            device. More levels take less time to set up, and more steps.

    Examples:
        >>> A = ji.diffusion_stencil(ji.Grid((8, 8)), conductivity=1.0, absorption=-0.5 - 0.05j)
        >>> solver = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian())
        >>> bool(ji.solve(A, np.ones(81), solver=solver).converged)
        True
    """

    shift: float = eqx.field(static=True, default=0.5)
    levels: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_finite("shift", self.shift)
        if self.levels is not None:
            require_count("levels", self.levels)

    def suited_to(self, operator: AbstractOperator, copies: int) -> "ShiftedLaplacian":
        stencil = _require_waves(operator)
        return dataclasses.replace(self, levels=self.levels or _fewest_levels(stencil, copies))

    def set_up(self, operator: AbstractOperator) -> AbstractOperator:
        stencil = _require_waves(operator)
        count = self.levels or _fewest_levels(stencil, copies=1)
        levels, coarsest, scale = _build_levels(opaque(stencil), self.shift, count)
        return _VCycle(
            levels, NestedDissection().set_up(coarsest, coarsest.size, "complex64"), scale
        )


def _require_waves(operator: AbstractOperator) -> Stencil:
    stencil = require_stencil(operator, "ShiftedLaplacian")
    has_diagonal = (0,) * len(stencil.shape) in stencil.coefficients
    if not (jnp.issubdtype(stencil.dtype, jnp.complexfloating) and has_diagonal):
        raise TypeError(
            "ShiftedLaplacian needs a complex stencil with a diagonal. For a real one, use "
            "ji.Multigrid()."
        )
    return stencil


def _fewest_levels(stencil: Stencil, copies: int) -> int:
    room, count = FACTORS_SHARE * devices.device_memory(), 1
    while True:
        _, coarsest, _ = jax.eval_shape(
            functools.partial(_build_levels, shift=0.0, count=count), stencil
        )
        needed = memory_needed(coarsest, "complex64", HELD_MODELS * copies, room)
        if needed <= room or coarsest.size <= FEW_NODES:
            return count
        count += 1


class _Level(eqx.Module):
    """One grid's matrix A, and what its two kinds of sweep need."""

    matrix: StackedStencil
    transposed: StackedStencil | None  # None if the matrix is symmetric
    jacobi_weights: Array
    inverse_norms: Array  # D⁻¹, for a diagonal D such that ‖D^(−1/2) A D^(−1/2)‖ ≤ 1

    def transpose(self) -> "_Level":
        if self.transposed is None:
            return self
        return _Level(self.transposed, self.matrix, self.jacobi_weights, self.inverse_norms)

    def jacobi_update(self, residual: Array) -> Array:
        return self.jacobi_weights * residual

    def normal_update(self, residual: Array) -> Array:
        """D⁻¹ Aᴴ D⁻¹ r, the steepest descent of the scaled residual's norm.

        Jacobi's update amplifies smooth errors once a cell is a fair share of a wavelength, and
        others in a PML, so it cannot be repeated. A series of these updates, with the lengths
        of `_chebyshev_lengths`, amplifies no error, whatever A is.
        """
        scaled = (self.inverse_norms * residual).conj()
        return self.inverse_norms * self.transpose().matrix.apply(scaled).conj()


class _VCycle(AbstractOperator):
    levels: tuple[_Level, ...]  # of the damped matrix over `scale`, without the coarsest
    coarsest_inverse: AbstractOperator
    scale: Array
    is_transposed: bool = eqx.field(static=True, default=False)

    def apply(self, block: Block) -> Block:
        shape = self.levels[0].matrix.shape if self.levels else (math.prod(block.shape[:-1]),)
        x = self._cycle(0, block.reshape(*shape, block.shape[-1]).astype(jnp.complex64))
        return x.reshape(block.shape).astype(block.dtype) / self.scale

    def transpose(self) -> "_VCycle":
        levels = tuple(level.transpose() for level in self.levels)
        return _VCycle(
            levels, self.coarsest_inverse.transpose(), self.scale, not self.is_transposed
        )

    def _cycle(self, depth: int, b: Array) -> Array:
        """A Jacobi sweep, the coarse correction, the normal equations' sweeps, and Jacobi again."""
        if depth == len(self.levels):
            return self.coarsest_inverse.apply(b)
        level = self.levels[depth]
        matrix = level.matrix
        # `switch` hashes its branches, and a method that is bound to arrays has no hash.
        updates = (
            lambda residual: level.jacobi_update(residual),
            lambda residual: level.normal_update(residual),
            lambda residual: matrix.prolong(self._cycle(depth + 1, matrix.restrict(residual))),
        )
        jacobi, normal, coarse = range(3)
        lengths = _chebyshev_lengths(*(COARSE_SWEEPS if depth else FINEST_SWEEPS))
        middle = [(coarse, 1.0), *((normal, length) for length in lengths)]
        kinds, factors = zip(
            *middle[:: -1 if self.is_transposed else 1], (jacobi, 1.0), strict=True
        )

        # One loop serves all the updates, so that the residual's stencil is compiled only once.
        def improve(x: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
            kind, factor = update
            return x + factor * jax.lax.switch(kind, updates, b - matrix.apply(x)), None

        schedule = jnp.array(kinds, jnp.int32), jnp.array(factors, jnp.float32)
        return jax.lax.scan(improve, level.jacobi_update(b), schedule)[0]


def _chebyshev_lengths(count: int, least: float) -> np.ndarray:
    """The step lengths that best reduce the errors whose singular values lie in [`least`, 1].

    `count` is a power of two. Long and short steps alternate, which keeps rounding errors small.
    """
    order = [0]
    while len(order) < count:
        order = [each for index in order for each in (index, 2 * len(order) - 1 - index)]
    roots = np.cos(np.pi * (np.array(order) + 0.5) / count)
    return 2 / (1 + least**2 + (1 - least**2) * roots)


@functools.partial(jit, static_argnames=("shift", "count"))
def _build_levels(
    stencil: Stencil, shift: float, count: int
) -> tuple[tuple[_Level, ...], Stencil, Array]:
    """The finer levels and the coarsest matrix, all divided by the scale that is returned last."""
    center = (0,) * len(stencil.shape)
    scale = jnp.abs(stencil.coefficients[center]).mean()
    grids = [stencil.coordinates]
    while len(grids) <= count and math.prod(map(len, grids[-1])) > FEW_NODES:
        grids.append(coarser(grids[-1]))

    matrix = StackedStencil.of(jax.tree.map(lambda c: (c / scale).astype(jnp.complex64), stencil))
    damping = np.sign(shift) * jnp.minimum(_damping(matrix, grids[-1]), abs(shift))
    added = (1j * damping * _wave_term(stencil, shift, scale) / scale).astype(jnp.complex64)
    matrix = replaced(matrix, stack=matrix.stack.at[(1,) * len(center)].add(added))
    levels = []
    for _ in grids[1:]:
        levels.append(_level(matrix, stencil.symmetric))
        matrix = matrix.coarsened(stencil.symmetric)
    return tuple(levels), matrix.as_stencil(stencil.symmetric), scale


def _damping(matrix: StackedStencil, coarsest: NodePositions) -> Array:
    """What hides the coarsest grid's phase error at each node. Fast media need the least."""
    worst = jnp.zeros(matrix.shape, jnp.float32)
    for axis, (fine, coarse) in enumerate(zip(matrix.coordinates, coarsest, strict=True)):
        kept = np.flatnonzero(np.isin(fine, coarse))
        # The number of fine cells in the coarsest cell that follows each node.
        merged = np.append(np.diff(kept).repeat(np.diff(kept)), 1)
        squares = along_axis((merged**2 * (merged > 1)).astype(np.float32), axis, worst.ndim)
        worst = jnp.maximum(worst, jnp.abs(matrix.squared_phases(axis)) * squares)
    return (worst / FULL_DAMPING**2) ** 4


def _wave_term(stencil: Stencil, shift: float, scale: Array) -> Array:
    """Each row's share of −ω² m: its sum, since the Laplacian's rows sum to zero.

    A row beside a fixed wall sums to its link with the wall instead, and gets no damping. The sign
    of a sum cannot tell the two kinds of row apart, because the complex cell widths of a PML turn
    whole rows in the complex plane, by over 90° where two layers meet. So a sum's phase is measured
    from that of the row's links with its neighbours. A wall's link is within 90° of those, and
    −ω² m is opposite them, or up to 135° further round in the direction of the damping.
    """
    sums = stencil(jnp.ones(stencil.shape))
    links = stencil.coefficients[(0,) * len(stencil.shape)] - sums
    turned = sums / scale * (links / scale).conj()
    is_wave = turned.real < jnp.maximum(0, -np.sign(shift) * turned.imag)
    return jnp.where(is_wave, sums, 0)


def _level(matrix: StackedStencil, symmetric: bool) -> _Level:
    diagonal, norms, transposed = matrix.diagonal(), matrix.row_norms(), None
    if not symmetric:
        transposed = matrix.transpose()
        norms = jnp.maximum(norms, transposed.row_norms())
    # Jacobi's weights are reduced where the diagonal is weak: in a PML, and where kh is near 2.
    weights = JACOBI_WEIGHT * jnp.sign(diagonal).conj() / jnp.maximum(jnp.abs(diagonal), norms / 2)
    return _Level(matrix, transposed, weights[..., None], 1 / norms[..., None])
