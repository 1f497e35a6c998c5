"""The differentiable solve."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.devices import split_columns
from jaxinv.linalg.linear_map import LinearMapLike, as_matvec
from jaxinv.linalg.linearity import require_linear
from jaxinv.linalg.operator import (
    AbstractMatrix,
    AbstractOperator,
    Block,
    FunctionOperator,
    as_operator,
    product_dtype,
)
from jaxinv.solvers.failure import plain_failures
from jaxinv.solvers.gmres import GMRES
from jaxinv.solvers.solver import AbstractSolver, Solution
from jaxinv.trees import replaced, to_device
from jaxinv.validation import require_array, require_finite, require_instance


def solve(matvec: LinearMapLike, b: ArrayLike, *, solver: AbstractSolver | None = None) -> Solution:
    """Solve the linear system A x = b, with implicit differentiation.

    Derivatives of any order, with respect to `b` and to whatever `matvec` closes over, come from
    dx = A⁻¹ (db − dA x) and never from the iterations: a `jvp` or `vjp` costs one more solve a
    column, and reuses the factorization or preconditioner.

    Args:
        matvec: A, of shape (n, n): the linear function x ↦ A x of one vector, a `Stencil`, a
            `SparseMatrix`, or a dense or SciPy sparse matrix.
        b: of shape (n,) or (n, columns), real or complex.
        solver: `CG`, `BiCGStab`, `GMRES` (the default), `NestedDissection` or your own.

    Returns:
        A `Solution`, whose `value` is x, in the shape of b.

    Examples:
        >>> solution = ji.solve(np.array([[2.0, 1.0], [0.0, 4.0]]), np.array([4.0, 8.0]))
        >>> print(solution.value.round(6), solution.converged)
        [1. 2.] True
    """
    require_array("b", b)
    b = to_device(b, least=float)
    if b.ndim not in (1, 2) or not b.size:
        raise ValueError(f"b must have shape (n,) or (n, k), but has shape {b.shape}.")
    require_finite("b", b)
    given, matvec = matvec, as_matvec(matvec, len(b))
    dtype = product_dtype("matvec", matvec, len(b), b.dtype)
    if matvec is given and not isinstance(matvec, AbstractOperator):
        require_linear("matvec", matvec, jax.ShapeDtypeStruct((len(b),), dtype))
    system = System(matvec, GMRES() if solver is None else solver, len(b), dtype)
    with plain_failures():
        solution = system.solve(b.reshape(len(b), -1))
    return solution if b.ndim == 2 else jax.tree.map(lambda part: part[..., 0], solution)


class System(eqx.Module):
    """A matrix with its solver's set-up. Both are made together, so they always match."""

    operator: AbstractOperator
    inverse: AbstractOperator
    solver: AbstractSolver
    dtype: np.dtype = eqx.field(static=True)
    device_mesh: Mesh | None = eqx.field(static=True)  # the devices that share the columns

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
        require_solver(solver)
        matrix = as_operator(matvec, size, dtype)
        self.operator, self.device_mesh = matrix, mesh
        if solver.keeps_real() and isinstance(matrix, AbstractMatrix) and matrix.dtype.kind != "c":
            dtype = jnp.finfo(dtype).dtype
        self.dtype = jnp.dtype(dtype)
        solver = solver.suited_to(matrix, self.dtype, copies)
        self.inverse = _constant(solver.set_up(_constant(self.operator), size, self.dtype))
        self.solver = solver.after_set_up()

    def without_raising(self) -> "System":
        """The same, but a solve that would raise gives NaN."""
        if self.solver.on_failure != "raise":
            return self
        return replaced(self, solver=replaced(self.solver, on_failure="nan"))

    @filter_jit
    def solve(self, b: Inexact[Array, "unknowns columns"], transposed: bool = False) -> Solution:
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
        try:
            value, report = jax.lax.custom_linear_solve(
                primal[0].apply,
                b.astype(self.dtype),
                solve=lambda _, b: self._run(*primal, b),
                transpose_solve=lambda _, b: self._run(*adjoint, b),
                has_aux=True,
            )
        except (NotImplementedError, AssertionError) as error:
            if not isinstance(self.operator, FunctionOperator):
                raise
            raise ValueError(
                "The operator (or matvec) is not linear in its vector, or JAX cannot transpose it. "
                "Write it with operations that are linear in that vector."
            ) from error
        return Solution(value, *report)

    def solve_vector(self, b: Inexact[Array, " unknowns"]) -> Inexact[Array, " unknowns"]:
        return self.solve(b[:, None]).value[:, 0]

    def _run(
        self, operator: AbstractOperator, inverse: AbstractOperator, b: Block
    ) -> tuple[Array, tuple[Array, ...]]:
        value, *report = split_columns(
            self.device_mesh, self.solver.solve, (_constant(operator), inverse), b
        )
        return value, tuple(report)


def require_solver(solver: object) -> None:
    require_instance("solver", solver, AbstractSolver, "a solver such as ji.CG()")


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
