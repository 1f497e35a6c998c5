"""The stabilized biconjugate gradient method."""

import jax
import jax.numpy as jnp

from jaxinv.linalg.columns import divide, inner, norm
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.solvers.convergence import Correction, Goal
from jaxinv.solvers.solver import AbstractKrylovSolver


class BiCGStab(AbstractKrylovSolver):
    """The stabilized biconjugate gradient method, for general matrices.

    A step costs two products with A and two with the preconditioner, and the memory is O(n) a
    column. The preconditioner acts from the right, and adjoint solves use its transpose. After a
    breakdown the method restarts from the true residual. `rtol`, `max_steps`, `preconditioner` and
    `on_failure` are those of `CG`.

    Examples:
        >>> A, b = np.array([[2.0, 1.0], [0.0, 4.0]]), np.array([4.0, 8.0])
        >>> print(ji.solve(A, b, solver=ji.BiCGStab()).value.round(6))
        [1. 2.]
    """

    def correct(
        self, operator: AbstractOperator, inverse: AbstractOperator, residual: Block, goal: Goal
    ) -> Correction:
        weights, tolerance, budget = goal
        # The textbook shadow, the first residual, breaks down on point sources. A chirp is dense.
        unknowns = residual.size // len(budget)
        chirp = jnp.cos(jnp.arange(unknowns, dtype=tolerance.dtype) ** 1.5) / unknowns**0.5
        shadow = weights * residual + chirp.reshape(weights.shape) * norm(weights * residual)
        rounding = jnp.finfo(residual.dtype).eps * norm(shadow)
        shadow = weights * shadow

        def iterate(state: tuple) -> tuple:
            x, residual, direction, overlap, _, steps, active = state
            first = inverse.apply(direction)
            first_product = operator.apply(first)
            alpha = divide(overlap, inner(shadow, first_product), active)
            residual = residual - alpha * first_product
            second = inverse.apply(residual)
            product = operator.apply(second)
            weighted = weights * product
            omega = divide(inner(weighted, weights * residual), inner(weighted, weighted), active)
            x, residual = x + alpha * first + omega * second, residual - omega * product

            new_overlap, size = inner(shadow, residual), norm(weights * residual)
            steps = steps + active
            beta = divide(new_overlap, overlap) * divide(alpha, omega)
            direction = residual + beta * (direction - omega * first_product)
            intact = (beta != 0) & (jnp.abs(new_overlap) > rounding * size)
            active &= (size > tolerance) & (steps < budget) & intact
            return x, residual, direction, new_overlap, size, steps, active

        zero, overlap = jnp.zeros_like(residual), inner(shadow, residual)
        start = zero, residual, residual, overlap, tolerance, jnp.zeros_like(budget), budget > 0
        x, *_, size, steps, _ = jax.lax.while_loop(lambda s: s[-1].any(), iterate, start)
        return Correction(x, steps, size <= tolerance)
