"""Multigrid on a damped copy of a Helmholtz stencil, as a preconditioner."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import jit
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractOperator, Block, matmul
from jaxinv.linalg.stencil import Stencil, require_stencil
from jaxinv.solvers.coarsening import StackedStencil
from jaxinv.solvers.solver import AbstractPreconditioner
from jaxinv.validation import require_finite

COARSEST_NODES = 1000
JACOBI_WEIGHT = 0.8
# The number of sweeps on the normal equations, and the least singular value that they aim at, as
# a share of the largest. Coarse levels get more sweeps, since those are cheap, and since a wave of
# fewer than about seven points has no coarser level that could resolve it.
FINEST_SWEEPS = 2, 0.2
COARSE_SWEEPS = 8, 0.1


class ShiftedLaplacian(AbstractPreconditioner):
    """The complex shifted-Laplacian preconditioner, for the `Stencil` of −∇² − ω² m.

    Multigrid diverges on waves, but converges once they are damped. So this runs one V-cycle on
    −∇² − (1 + i `shift`) ω² m, for O(n) work. Use it with `BiCGStab`. The steps grow with the
    number of wavelengths across the grid, and with the time for which the model traps a wave.
    The stencil must be complex. ω² m is read from its row sums, and the cycle runs in complex64.

    Args:
        shift: the damping. It must have the sign of the stencil's own: positive where time goes
            as exp(−iωt), as in `Helmholtz`.

    Examples:
        >>> A = ji.diffusion_stencil(ji.Grid((8, 8)), conductivity=1.0, absorption=-0.5 - 0.05j)
        >>> solver = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian())
        >>> bool(ji.solve(A, np.ones(81), solver=solver).converged)
        True
    """

    shift: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        require_finite("shift", self.shift)

    def set_up(self, operator: AbstractOperator) -> AbstractOperator:
        stencil = require_stencil(operator, "ShiftedLaplacian")
        has_diagonal = (0,) * len(stencil.shape) in stencil.coefficients
        if not (jnp.issubdtype(stencil.dtype, jnp.complexfloating) and has_diagonal):
            raise TypeError(
                "ShiftedLaplacian needs a complex stencil with a diagonal. For a real one, use "
                "ji.Multigrid()."
            )
        return _build_cycle(opaque(stencil), self.shift)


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
    coarsest_inverse: Array
    scale: Array
    is_transposed: bool = eqx.field(static=True, default=False)

    def apply(self, block: Block) -> Block:
        shape = self.levels[0].matrix.shape if self.levels else (len(self.coarsest_inverse),)
        x = self._cycle(0, block.reshape(*shape, block.shape[-1]).astype(jnp.complex64))
        return x.reshape(block.shape).astype(block.dtype) / self.scale

    def transpose(self) -> "_VCycle":
        levels = tuple(level.transpose() for level in self.levels)
        return _VCycle(levels, self.coarsest_inverse.T, self.scale, not self.is_transposed)

    def _cycle(self, depth: int, b: Array) -> Array:
        """A Jacobi sweep, the coarse correction, the normal equations' sweeps, and Jacobi again."""
        if depth == len(self.levels):
            return matmul(self.coarsest_inverse, b.reshape(-1, b.shape[-1])).reshape(b.shape)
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


@functools.partial(jit, static_argnames="shift")
def _build_cycle(stencil: Stencil, shift: float) -> _VCycle:
    center = (0,) * len(stencil.shape)
    scale = jnp.abs(stencil.coefficients[center]).mean()
    damped = stencil.coefficients | {
        center: stencil.coefficients[center] + 1j * shift * _wave_term(stencil, shift, scale)
    }
    coefficients = {offset: (c / scale).astype(jnp.complex64) for offset, c in damped.items()}
    matrix = StackedStencil.of(
        Stencil(coefficients, symmetric=stencil.symmetric, coordinates=stencil.coordinates)
    )
    levels = []
    while (size := math.prod(matrix.shape)) > COARSEST_NODES:
        levels.append(_level(matrix, stencil.symmetric))
        matrix = matrix.coarsened()
    identity = jnp.eye(size, dtype=jnp.complex64).reshape(*matrix.shape, size)
    return _VCycle(tuple(levels), jnp.linalg.inv(matrix.apply(identity).reshape(size, size)), scale)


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
