"""What all solvers share: scaling, restarts, and judging by the true residual."""

import functools
import math
import sys
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from jaxinv.linalg.columns import batched_as_columns, map_chunks
from jaxinv.linalg.devices import device_memory
from jaxinv.linalg.operator import AbstractOperator, Block, Diagonal, as_operator, product_dtype
from jaxinv.solvers import kernels
from jaxinv.solvers.convergence import Correction, Goal, RowNorms, Tolerances, converge
from jaxinv.solvers.custom import CustomInverse, SystemMatrix
from jaxinv.solvers.failure import FAILED_SOLVE
from jaxinv.trees import is_traced, replaced
from jaxinv.validation import blamed, require_choice, require_count, require_fraction

CHUNK_SHARE = 1 / 6  # of a GPU's or TPU's memory, which the columns of one chunk may take
FLOAT64_ADVICE = (
    'For float64, call jax.config.update("jax_enable_x64", True) before creating any array, '
    "and pass float64 arrays."
)


class Solution(NamedTuple):
    """The outcome of a linear solve. All but `value` have one entry per column of `b`.

    Attributes:
        value: x, in the shape of b.
        converged: whether the true residual met the tolerance.
        residual: ‖b − A x‖ / ‖b‖, recomputed from x.
        steps: iterations taken; for a direct solver, one plus the rounds of refinement.
    """

    value: Inexact[Array, "unknowns *columns"]
    converged: Bool[Array, "*columns"]
    residual: Float[Array, "*columns"]
    steps: Int[Array, "*columns"]

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, self)):
            return f"Solution{tuple(self)}"
        failed, count = int((~self.converged).sum()), self.converged.size
        verdict = f"{failed} of {count} columns FAILED" if failed else "converged"
        return (
            f"Solution({verdict}: value of shape {self.value.shape}, residual up to "
            f"{self.residual.max():.1e} after up to {self.steps.max()} steps)"
        )


class AbstractSolver(eqx.Module):
    """The base class of linear solvers. One of your own defines `prepare` and `apply_inverse`.

    It then runs under any physics and any transformation. Neither method is differentiated:
    tangent and adjoint solves call `apply_inverse` again. Each column is judged by its true
    residual, and improved by iterative refinement for as long as every round halves that.

    Args:
        rtol: the bound on ‖b − A x‖ / ‖b‖ for each column, with the defaults of `CG`.
        max_steps: the most calls of `apply_inverse` for a column.
        on_failure: "raise", "nan" or "accept", as for `CG`.

    Examples:
        >>> class DenseLU(ji.AbstractSolver):
        ...     def prepare(self, matrix):
        ...         return jax.scipy.linalg.lu_factor(matrix.to_dense())
        ...     def apply_inverse(self, state, b, transposed):
        ...         return jax.scipy.linalg.lu_solve(state, b, trans=int(transposed))
        >>> print(ji.solve(np.diag([2.0, 4.0]), np.ones(2), solver=DenseLU()).value)
        [0.5 0.25]
    """

    rtol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=10_000, kw_only=True)
    on_failure: str = eqx.field(static=True, default="raise", kw_only=True)

    def __check_init__(self) -> None:
        if self.rtol is not None:
            require_fraction("rtol", self.rtol)
        require_count("max_steps", self.max_steps)
        require_choice("on_failure", self.on_failure, ("raise", "nan", "accept"))
        for method in ("prepare", "apply_inverse") if self._is_custom else ():
            if getattr(type(self), method) is getattr(AbstractSolver, method):
                raise TypeError(
                    f"{self.name} lacks {method}. A solver defines prepare(self, matrix) and "
                    "apply_inverse(self, state, b, transposed)."
                )

    def prepare(self, matrix: SystemMatrix) -> PyTree:
        """The work done once per matrix, such as a factorization, as any pytree of arrays."""
        raise NotImplementedError

    def apply_inverse(
        self, state: PyTree, b: Inexact[Array, "unknowns columns"], transposed: bool
    ) -> Inexact[Array, "unknowns columns"]:
        """A⁻¹ b, exactly or approximately, in the shape of b. It must run under `jit`.

        Args:
            state: what `prepare` returned.
            b: right-hand sides of shape (n, columns) and of the matrix's type. Some may be zero.
            transposed: a Python bool that asks for A⁻ᵀ b, with no conjugation.
        """
        raise NotImplementedError

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        """An exact or approximate inverse. The built-in solvers make theirs directly."""
        with blamed(f"{self.name}.prepare"):
            state = self.prepare(SystemMatrix(operator, size, np.dtype(dtype)))
        return CustomInverse(self.name, eqx.Partial(type(self).apply_inverse, self), state)

    def after_set_up(self) -> "AbstractSolver":
        """Without the leaves, which live on in the inverse: not all can leave a jitted function."""
        return jax.tree.map(lambda _: None, self)

    def correct(
        self, operator: AbstractOperator, inverse: AbstractOperator, residual: Block, goal: Goal
    ) -> Correction:
        """One run of the method on the right-hand side `residual`."""
        active = goal.budget > 0
        value = jnp.where(active, inverse.apply(residual), 0)  # A zero column may give NaN.
        return Correction(value, active.astype(goal.budget.dtype), active)

    def chunk_width(self, size: int) -> int:
        """How many columns a CPU solves side by side in pure JAX."""
        return sys.maxsize

    @property
    def vectors_per_column(self) -> int:
        """About how many vectors a column's solve holds at a time."""
        return 12

    def suited_to(
        self, operator: AbstractOperator, dtype: DTypeLike, copies: int
    ) -> "AbstractSolver":
        """The solver to use, if a device holds so many set-ups. Raises if none can fit."""
        return self

    def keeps_real(self) -> bool:
        """Whether a real matrix gets a real set-up, for complex columns too."""
        return False

    def transpose_inverse(self, inverse: AbstractOperator) -> AbstractOperator:
        return inverse.transpose()

    def tolerances(self, dtype: DTypeLike) -> Tolerances:
        precision = jnp.finfo(dtype)
        single = precision.bits < 64
        if self.rtol is None:
            residuals = (1e-5, 3e-3) if single else (1e-8, 1e-6)
            return Tolerances(*residuals, self.max_steps, accepts_rounding=True)
        if self.rtol < precision.eps and self.on_failure != "accept":
            raise ValueError(
                f"rtol={self.rtol:g} cannot be reached in {precision.dtype}, whose rounding error "
                f"is {precision.eps:.0e}. Raise rtol. {FLOAT64_ADVICE if single else ''}"
            )
        return Tolerances(self.rtol, self.rtol, self.max_steps, accepts_rounding=False)

    def solve(self, operator: AbstractOperator, inverse: AbstractOperator, b: Block) -> Solution:
        """`run`, followed by what `on_failure` asks for. Nothing here is differentiated."""
        solution = self.run(operator, inverse, b)
        # JAX drops the report of tangent and adjoint solves, so failure travels with the value.
        value, failed = solution.value, ~solution.converged
        if self.on_failure == "raise":
            value = eqx.error_if(value, failed, self.failure_message(b.dtype))
        elif self.on_failure == "nan":
            value = jnp.where(failed, jnp.nan, value)
        return solution._replace(value=value)

    def solve_by_kernel(
        self, handler: str, arrays: Sequence[Array], b: Block, **attributes: object
    ) -> Solution:
        """What `solve` does, in one call of a kernel that takes `arrays` and then b."""
        aim, acceptable, max_steps, accepts_rounding = self.tolerances(b.dtype)
        settings = {
            "aim": np.float64(aim),
            "acceptable": np.float64(acceptable),
            "max_steps": np.int64(max_steps),
            "accepts_rounding": np.bool_(accepts_rounding),
            "on_failure": self.on_failure,
            "message": self.failure_message(b.dtype),
        }

        def call(b: Array, *arrays: Array) -> Solution:
            reports = (b.shape[1:], bool), (b.shape[1:], b.real.dtype), (b.shape[1:], jnp.int32)
            results = [jax.ShapeDtypeStruct(*each) for each in ((b.shape, b.dtype), *reports)]
            return Solution(
                *kernels.call(handler, results, *arrays, b, settings=settings, **attributes)
            )

        return batched_as_columns(call)(b, *arrays)

    def run(self, operator: AbstractOperator, inverse: AbstractOperator, b: Block) -> Solution:
        """Solve every column in pure JAX. Failure is only reported."""
        size, columns = b.shape
        norms = operator.row_norms(size, b.dtype)
        norms = jnp.where(norms > 0, norms, norms.max())  # An empty row gets the least weight.

        def in_chunks(width: int) -> Callable[[Array], Solution]:
            run_chunk = functools.partial(self.run_chunk, operator, inverse, norms)
            return lambda b: map_chunks(run_chunk, b, width)

        # A CPU wants its vectors in cache. An accelerator wants all the columns that fit.
        narrow = self.chunk_width(size)
        room = CHUNK_SHARE * device_memory() / (self.vectors_per_column * size * b.dtype.itemsize)
        wide = int(min(room, columns))
        if narrow >= wide:
            return in_chunks(narrow)(b)
        return jax.lax.platform_dependent(b, cpu=in_chunks(narrow), default=in_chunks(wide))

    def failure_message(self, dtype: DTypeLike) -> str:
        """One line, with the likeliest remedy first."""
        cause = "."
        if jnp.finfo(dtype).bits < 64:
            cause = f" in float32, which may be too coarse for it. {FLOAT64_ADVICE}"
        if self._is_custom:
            cause += f" Check {self.name}.apply_inverse, with and without transposed."
        return (
            f"{FAILED_SOLVE}{cause} If an optimizer or a sampler tried this model, give the solver "
            'on_failure="nan", so that the trial can be rejected. Otherwise check that the matrix '
            "is finite (a conductivity that is not positive makes it NaN), nonsingular, symmetric "
            "if it says so, and suited to the solver. An iteration may need more steps or a "
            "preconditioner, and a factorization may need large entries on the diagonal. "
            f"{self.name} missed rtol={self.tolerances(dtype).aim:g} (max_steps={self.max_steps}) "
            'in a forward, tangent or adjoint solve; on_failure="accept" returns what it reached.'
        )

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def _is_custom(self) -> bool:
        return type(self).set_up is AbstractSolver.set_up

    def run_chunk(
        self, operator: AbstractOperator, inverse: AbstractOperator, row_norms: RowNorms, b: Block
    ) -> Solution:
        """`run`, for columns that are solved side by side."""
        # Cotangents can be tiny or huge, and their squares must neither vanish nor overflow.
        scale = jnp.max(jnp.abs(b), axis=0)
        scale = jnp.where(scale > 0, scale, 1)
        is_bare = isinstance(inverse, NoPreconditioner)

        def correct(residual: Block, goal: Goal) -> Correction:
            own = Diagonal(goal.weights) if is_bare else inverse
            return self.correct(operator, own, residual, goal)

        scaled, tolerances = operator.arrange(b) / scale, self.tolerances(b.dtype)
        norms = operator.arrange(row_norms[:, None])
        last = converge(operator, correct, scaled, norms, tolerances, is_bare)
        return Solution((last.x * scale).reshape(b.shape), last.converged, last.plain, last.steps)


class AbstractPreconditioner(eqx.Module):
    """A preconditioner that is built from the matrix, once."""

    @abstractmethod
    def set_up(self, operator: AbstractOperator) -> AbstractOperator:
        """An approximate inverse of `operator`."""

    def suited_to(self, operator: AbstractOperator, copies: int) -> "AbstractPreconditioner":
        """The preconditioner to use, if a device holds so many set-ups."""
        return self


class AbstractKrylovSolver(AbstractSolver):
    """An iterative method, with an optional preconditioner."""

    preconditioner: AbstractPreconditioner | Callable[[Array], Array] | None = eqx.field(
        default=None, kw_only=True
    )

    def suited_to(
        self, operator: AbstractOperator, dtype: DTypeLike, copies: int
    ) -> AbstractSolver:
        if not isinstance(self.preconditioner, AbstractPreconditioner):
            return self
        return replaced(self, preconditioner=self.preconditioner.suited_to(operator, copies))

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        if isinstance(self.preconditioner, AbstractPreconditioner):
            return self.preconditioner.set_up(operator)
        if self.preconditioner is None:
            return NoPreconditioner()
        if product_dtype("preconditioner", self.preconditioner, size, dtype) != dtype:
            raise TypeError(f"The preconditioner returns a wider type than the system's {dtype}.")
        return as_operator(self.preconditioner, size, dtype)

    def after_set_up(self) -> AbstractSolver:
        return replaced(self, preconditioner=None)  # Its static parts may hold closures too.

    def chunk_width(self, size: int) -> int:
        # An iteration sweeps its vectors many times, so they should stay in cache. Fewer than four
        # columns fill no SIMD register and run slower than one alone.
        width = 2 ** round(math.log2(2**18 / size))
        return width if width >= 4 else 1


class NoPreconditioner(AbstractOperator):
    """The iteration takes the weights of the rows in its place, which are one for even rows."""

    def apply(self, block: Block) -> Block:
        return block

    def transpose(self) -> "NoPreconditioner":
        return self
