"""Restarted GMRES."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxinv.linalg.arnoldi import orthogonalized, rotate_rows
from jaxinv.linalg.columns import divide, norm
from jaxinv.linalg.operator import AbstractOperator, Block, matmul
from jaxinv.solvers.convergence import Correction, Goal
from jaxinv.solvers.solver import AbstractKrylovSolver
from jaxinv.validation import require_count


class GMRES(AbstractKrylovSolver):
    """Restarted GMRES, for general matrices. Its residual never grows.

    A step costs one product with A and one with the preconditioner, which acts from the right.
    Adjoint solves use its transpose. `rtol`, `max_steps`, `preconditioner` and `on_failure` are
    those of `CG`. For ill-posed problems, see `ji.krylov.gmres`.

    Args:
        restart: the steps between restarts, and so the number of vectors stored for a column.

    Examples:
        >>> A, b = np.array([[2.0, 1.0], [0.0, 4.0]]), np.array([4.0, 8.0])
        >>> print(ji.solve(A, b, solver=ji.GMRES()).value.round(6))
        [1. 2.]
    """

    restart: int = eqx.field(static=True, default=64, kw_only=True)

    def __check_init__(self) -> None:
        require_count("restart", self.restart)

    @property
    def vectors_per_column(self) -> int:
        return self.restart + super().vectors_per_column

    def correct(
        self, operator: AbstractOperator, inverse: AbstractOperator, residual: Block, goal: Goal
    ) -> Correction:
        weights, tolerance, budget = goal
        # The basis spans weighted residuals, whose norm the method minimizes.
        shape, residual = residual.shape, (weights * residual).reshape(-1, len(budget))
        weights = weights.reshape(-1, 1)
        (size, columns), dtype = residual.shape, residual.dtype
        length, initial = min(self.restart, size), norm(residual)

        def iterate(state: tuple) -> tuple:
            step, basis, rotations, triangle, steps, active = state
            product = (weights * operator.apply(inverse.apply(basis[:, step].T / weights))).T
            vector, rotated, column = jax.vmap(_arnoldi, in_axes=(0, 0, 0, None))(
                product, basis, rotations, step
            )
            basis = basis.at[:, step + 1].set(vector)
            rotations = jnp.where(active[:, None, None], rotated, rotations)
            triangle = triangle.at[:, :, step].set(
                jnp.where(active[:, None], column, triangle[:, :, step])
            )
            steps = steps + active
            remaining = initial * jnp.abs(rotations[:, step + 1, 0])
            active &= (remaining > tolerance) & (steps < jnp.minimum(budget, length))
            return step + 1, basis, rotations, triangle, steps, active

        basis = jnp.zeros((columns, length + 1, size), dtype)
        basis = basis.at[:, 0].set(divide(residual, initial).T)
        identity = jnp.tile(jnp.eye(length + 1, dtype=dtype), (columns, 1, 1))
        start = 0, basis, identity, identity, jnp.zeros_like(budget), budget > 0
        _, basis, rotations, triangle, steps, _ = jax.lax.while_loop(
            lambda state: state[-1].any(), iterate, start
        )

        projected = initial[:, None] * rotations[:, :, 0]
        used = jnp.arange(length + 1) < steps[:, None]
        shares = solve_triangular(triangle, jnp.where(used, projected, 0)[:, :, None])
        value = inverse.apply(matmul(shares.mT, basis)[:, 0].T / weights).reshape(shape)
        return Correction(value, steps, jnp.abs(projected[jnp.arange(columns), steps]) <= tolerance)


def _arnoldi(product: Array, basis: Array, rotations: Array, step: Array) -> tuple[Array, ...]:
    """The next basis vector, the updated Givens rotations, and the triangular factor's column."""
    product, column = orthogonalized(product, basis)
    below = jnp.linalg.norm(product)
    column = matmul(rotations, column)
    radius = jnp.hypot(jnp.abs(column[step]), below)
    cosine, sine = divide(column[step], radius), divide(below, radius)
    rotations = rotate_rows(rotations, step, cosine, sine)
    return divide(product, below), rotations, column.at[step].set(radius)
