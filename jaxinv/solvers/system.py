"""The differentiable solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.devices import split_columns
from jaxinv.linalg.linear_map import as_matvec
from jaxinv.linalg.operator import AbstractOperator, Block, as_operator, product_dtype
from jaxinv.solvers.gmres import GMRES
from jaxinv.solvers.solver import FLOAT64_ADVICE, AbstractKrylovSolver, AbstractSolver, Solution
from jaxinv.validation import require_finite


def solve(matvec: Any, b: ArrayLike, *, solver: AbstractSolver | None = None) -> Solution:
    """Solve A x = b, differentiably.

    Derivatives of any order, with respect to `b` and to whatever `matvec` closes over, come from
    the adjoint rule and never from the iterations: a `jvp` or `vjp` costs one more solve a
    column, and reuses the factorization or preconditioner.

    Args:
        matvec: the linear function x ↦ A x of one vector, a `Stencil`, or a dense or SciPy
            sparse matrix.
        b: of shape (n,) or (n, k), real or complex.
        solver: `CG`, `BiCGStab`, `GMRES` (the default) or `NestedDissection`.
    """
    b = jnp.asarray(b)
    b = b.astype(jnp.result_type(b, float))
    if b.ndim not in (1, 2) or not b.size:
        raise ValueError(f"b must have shape (n,) or (n, k), but has shape {b.shape}.")
    require_finite("b", b)
    matvec = as_matvec(matvec, len(b))
    dtype = product_dtype("matvec", matvec, len(b), b.dtype)
    system = System(matvec, GMRES() if solver is None else solver, len(b), dtype)
    solution = system.solve(b.reshape(len(b), -1))
    return solution if b.ndim == 2 else jax.tree.map(lambda part: part[..., 0], solution)


class System(eqx.Module):
    """A matrix with its solver's set-up. Both are made together, so they always match."""

    operator: AbstractOperator
    inverse: AbstractOperator
    solver: AbstractSolver
    dtype: Any = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)  # the devices that share the columns

    def __init__(
        self,
        matvec: Callable,
        solver: AbstractSolver,
        size: int,
        dtype: DTypeLike,
        mesh: Mesh | None = None,
        copies: int = 1,
    ) -> None:
        """`copies` is the number of such systems that a device will hold together."""
        self.dtype, self.mesh = jnp.dtype(dtype), mesh
        self.operator = as_operator(matvec, size, dtype)
        require_solver(solver).require_room(self.operator, copies)
        self.inverse = _constant(solver.set_up(_constant(self.operator), size, self.dtype))
        if isinstance(solver, AbstractKrylovSolver):
            # It lives on in `inverse`; a closure here could not leave a jitted function.
            solver = dataclasses.replace(solver, preconditioner=None)
        self.solver = solver

    @eqx.filter_jit
    def solve(self, b: Block, transposed: bool = False) -> Solution:
        """A⁻¹ b, or A⁻ᵀ b with the plain transpose."""
        if jnp.iscomplexobj(b) and not jnp.issubdtype(self.dtype, jnp.complexfloating):
            parts = jax.vmap(lambda part: self.solve(part, transposed))(jnp.stack([b.real, b.imag]))
            return Solution(
                parts.value[0] + 1j * parts.value[1],
                parts.converged.all(axis=0),
                parts.residual.max(axis=0),
                parts.steps.max(axis=0),
            )
        sides = [
            (self.operator, self.inverse),
            (self.operator.transpose(), self.solver.transpose_inverse(self.inverse)),
        ]
        primal, adjoint = sides[::-1] if transposed else sides
        value, report = jax.lax.custom_linear_solve(
            primal[0].apply,
            b.astype(self.dtype),
            solve=lambda _, b: self._run(*primal, b),
            transpose_solve=lambda _, b: self._run(*adjoint, b),
            has_aux=True,
        )
        return Solution(value, *report)

    def _run(
        self, operator: AbstractOperator, inverse: AbstractOperator, b: Block
    ) -> tuple[Array, tuple[Array, ...]]:
        value, converged, residual, steps = split_columns(
            self.mesh, self.solver.run, (_constant(operator), inverse), b
        )
        # JAX drops the report of tangent and adjoint solves, so failure travels with the value.
        if self.solver.on_failure == "raise":
            value = eqx.error_if(value, ~converged, self.failure_message())
        elif self.solver.on_failure == "nan":
            value = jnp.where(converged, value, jnp.nan)
        return value, (converged, residual, steps)

    def failure_message(self) -> str:
        solver = self.solver
        message = (
            f"A linear solve did not converge: {type(solver).__name__} missed "
            f"rtol={solver.tolerances(self.dtype)[0]:g} (max_steps={solver.max_steps}) in a "
            "forward, tangent or adjoint solve. Check that the matrix is finite (a conductivity "
            "that is not positive makes it NaN), nonsingular and suited to the solver. An "
            "iteration may need more steps or a preconditioner. Pass "
            'on_failure="accept" to inspect the solution.'
        )
        if jnp.finfo(self.dtype).bits < 64:
            message += f" The solve ran in float32, which may be the cause. {FLOAT64_ADVICE}"
        return message


def require_solver(solver: Any) -> AbstractSolver:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be a solver such as ji.CG(), but it is {solver!r}.")
    return solver


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
