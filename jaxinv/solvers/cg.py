"""Preconditioned conjugate gradients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.linalg.columns import divide, inner, norm
from jaxinv.linalg.fusion import materialize
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers import kernels
from jaxinv.solvers.convergence import Correction, Goal
from jaxinv.solvers.multigrid import Multigrid, VCycle, has_kernel, kernel_attributes
from jaxinv.solvers.solver import AbstractKrylovSolver, NoPreconditioner, Solution


class CG(AbstractKrylovSolver):
    """Preconditioned conjugate gradients, for symmetric or Hermitian positive definite matrices.

    A step costs one product with A and one with the preconditioner. The number of steps grows as
    the square root of the condition number of M⁻¹A.

    Args:
        rtol: the bound on ‖b − A x‖ / ‖b‖ for each column. With each row divided by its norm, that
            ratio must be within ten times the bound. By default the solver aims for 1e-8 in
            float64 and 1e-5 in float32, and settles for less if rounding stops it.
        max_steps: the most iterations for a column.
        preconditioner: `Multigrid()`, or a linear function r ↦ M⁻¹r of one vector. For CG it must
            be Hermitian positive definite too.
        on_failure: what a column that does not converge does, in tangent and adjoint solves too.
            "raise" raises, also under `jit`; "nan" fills the column with NaN; "accept" keeps it.

    Examples:
        >>> A = ji.SparseMatrix([0, 1, 2], [0, 1, 2], [1.0, 2.0, 2.0], size=3)
        >>> solution = ji.solve(A, np.ones(3), solver=ji.CG())
        >>> print(solution.value.round(6), solution.steps)  # a step for each distinct eigenvalue
        [1. 0.5 0.5] 2
    """

    def keeps_real(self) -> bool:
        return isinstance(self.preconditioner, Multigrid)

    def solve(self, operator: AbstractOperator, inverse: AbstractOperator, b: Block) -> Solution:
        if not (
            isinstance(inverse, VCycle) and isinstance(operator, Stencil) and has_kernel(operator)
        ):
            return super().solve(operator, inverse, b)

        def native(stencil: Stencil, cycle: VCycle, b: Array) -> Solution:
            arrays = stencil.astype(b.dtype), cycle.levels, cycle.coarsest_inverse
            arrays = [*jax.tree.leaves(arrays), cycle.scale.astype(b.dtype)]
            return self.solve_by_kernel("cg", arrays, b, **kernel_attributes(stencil))

        return kernels.by_device(native, super().solve, operator, inverse, b)

    def correct(
        self, operator: AbstractOperator, inverse: AbstractOperator, residual: Block, goal: Goal
    ) -> Correction:
        weights, tolerance, budget = goal

        def iterate(state: tuple) -> tuple:
            x, residual, direction, previous, _, steps, active = state
            preconditioned = inverse.apply(residual)
            energy = inner(residual, preconditioned).real
            direction = preconditioned + divide(energy, previous, active) * direction
            product = materialize(lambda: operator.apply(direction), direction, active.any())
            length = divide(energy, inner(direction, product).real, active)
            x, residual = x + length * direction, residual - length * product
            size, steps = norm(weights * residual), steps + active
            active &= (size > tolerance) & (steps < budget) & (length != 0)
            return x, residual, direction, energy, size, steps, active

        zero, unset = jnp.zeros_like(residual), jnp.zeros_like(tolerance)
        start = zero, residual, zero, unset, unset, jnp.zeros_like(budget), budget > 0
        x, *_, size, steps, _ = jax.lax.while_loop(lambda s: s[-1].any(), iterate, start)
        return Correction(x, steps, size <= tolerance)

    def transpose_inverse(self, inverse: AbstractOperator) -> AbstractOperator:
        return inverse if isinstance(inverse, VCycle | NoPreconditioner) else _Conjugate(inverse)


class _Conjugate(AbstractOperator):
    """The transpose of a Hermitian operator, which therefore needs no derivative rule."""

    hermitian: AbstractOperator

    def apply(self, block: Block) -> Block:
        return self.hermitian.apply(block.conj()).conj()

    def transpose(self) -> AbstractOperator:
        return self.hermitian
