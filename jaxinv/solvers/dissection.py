"""The direct solver: a multifrontal factorization in nested-dissection order."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.compilation import filter_jit
from jaxinv.linalg import devices
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers import analysis, kernels
from jaxinv.solvers.analysis import MAX_NODES, Matrix
from jaxinv.solvers.bicgstab import BiCGStab
from jaxinv.solvers.convergence import RowNorms
from jaxinv.solvers.multifrontal import factorize
from jaxinv.solvers.solver import AbstractSolver, Solution
from jaxinv.trees import replaced

# With the factors as its preconditioner, BiCGStab converges within a few steps or not at all.
MOST_KRYLOV_STEPS = 100


class NestedDissection(AbstractSolver):
    """A multifrontal direct solver, for a `Stencil`, a `SparseMatrix` or a SciPy sparse matrix.

    It is block LDLᵀ if the matrix is symmetric and block LU if not, real or complex. For n unknowns
    in 2-D it takes O(n^1.5) work once, then O(n log n) a column; in 3-D, O(n²) and O(n^4/3). Every
    column's residual is checked, and refined where it is too large. `rtol`, `max_steps` and
    `on_failure` are those of `CG`.

    It runs on any device. Rows are pivoted within a front. Where that is not enough, the CPU's
    kernels delay the front to its parent, and pure JAX finishes with a Krylov method.

    Examples:
        >>> A = ji.Stencil({(0, 0): np.full((9, 9), 4.0), (1, 0): -1, (0, 1): -1}, symmetric=True)
        >>> solution = ji.solve(A, np.ones(81), solver=ji.NestedDissection())
        >>> int(solution.steps), bool(solution.residual < 1e-12)
        (1, True)
    """

    _may_be_indefinite: ClassVar[bool] = True

    def suited_to(
        self, operator: AbstractOperator, dtype: DTypeLike, copies: int
    ) -> AbstractSolver:
        matrix, memory = _require_matrix(operator), devices.device_memory()
        needed, size = analysis.memory_needed(matrix, dtype, copies, memory), matrix.size
        if needed <= memory and size <= MAX_NODES:
            return self
        what = f"{matrix.shape} nodes" if isinstance(matrix, Stencil) else f"{size:,} unknowns"
        raise MemoryError(
            f"NestedDissection would take at least {needed / 1e9:.3g} GB for {what}"
            f"{f' at {copies} frequencies or wavenumbers' if copies > 1 else ''}, but it is "
            f"limited to the device's {memory / 1e9:.3g} GB and to {MAX_NODES:,} nodes. "
            f"{_remedy(matrix)}"
        )

    def keeps_real(self) -> bool:
        return True

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        matrix = analysis.factorizable(_require_matrix(operator)).astype(dtype)
        if kernels.kernels_by_default(dtype):
            return _factorize(matrix)
        return factorize(opaque(matrix), self._may_be_indefinite)

    def solve(self, operator: AbstractOperator, inverse: AbstractOperator, b: Block) -> Solution:
        if not isinstance(inverse, KernelFactors):
            return super().solve(operator, inverse, b)

        def native(_: AbstractOperator, factors: KernelFactors, b: Array) -> Solution:
            pattern, values = analysis.operands(factors.matrix)
            arrays = pattern, factors.delayed, values, factors.packed, factors.swaps
            flipped = isinstance(factors.matrix, SparseMatrix) and factors.matrix.transposed
            transposed = np.bool_(factors.transposed != flipped)
            return self.solve_by_kernel("substitute", arrays, b, transposed=transposed)

        def portable(operator: AbstractOperator, factors: KernelFactors, b: Array) -> Solution:
            # Only the kernels can read their factors, so here each solve factorizes again.
            own = factorize(opaque(factors.matrix), self._may_be_indefinite)
            return self.solve(operator, own.transpose() if factors.transposed else own, b)

        return kernels.by_device(native, portable, operator, inverse, b)

    def run_chunk(
        self, operator: AbstractOperator, inverse: AbstractOperator, row_norms: RowNorms, b: Block
    ) -> Solution:
        """Refinement, and where that fails, BiCGStab with the factors as its preconditioner."""
        refined = super().run_chunk(operator, inverse, row_norms, b)
        if not self._may_be_indefinite or self.max_steps == 1:
            return refined

        def finish() -> Solution:
            steps = min(self.max_steps // 2, MOST_KRYLOV_STEPS)
            krylov = BiCGStab(rtol=self.rtol, max_steps=steps, on_failure=self.on_failure)
            unsolved = jnp.where(refined.converged, 0, b)
            found = krylov.run_chunk(operator, inverse, row_norms, unsolved)
            is_better = ~refined.converged & (found.converged | (found.residual < refined.residual))
            best = jax.tree.map(functools.partial(jnp.where, is_better), found, refined)
            return best._replace(steps=refined.steps + 2 * found.steps)

        return jax.lax.cond(refined.converged.all(), lambda: refined, finish)

    def chunk_width(self, size: int) -> int:
        # Wide chunks reuse the factors; narrow ones touch less fresh memory.
        return max(16, 2**20 // size)


class DefiniteDissection(NestedDissection):
    """For physics whose matrix is definite, so that no pivot block is singular.

    It leaves out the safeguards against such blocks, which take time to compile.
    """

    _may_be_indefinite: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "NestedDissection"


class KernelFactors(AbstractOperator):
    """A⁻¹ in one array, as the kernels lay it out.

    What they leave over is never written, so it takes no memory. The array holds integers,
    or `jax_debug_nans` could find NaN there.
    """

    matrix: Matrix
    transposed: bool = eqx.field(static=True)
    delayed: Array  # the fronts that were merged into their parents
    packed: Array
    swaps: Array

    def apply(self, block: Block) -> Block:
        once = NestedDissection(max_steps=1, on_failure="accept")
        matrix = self.matrix.transpose() if self.transposed else self.matrix
        solution = once.solve(matrix, self, block.reshape(len(self.swaps), -1))
        return solution.value.reshape(block.shape)

    def transpose(self) -> "KernelFactors":
        return replaced(self, transposed=not self.transposed)


@filter_jit
def _factorize(matrix: Matrix) -> KernelFactors:
    cost = analysis.factorization_cost(matrix, matrix.dtype)
    stored = analysis.stored_size(matrix, cost)
    delayed = jax.ShapeDtypeStruct((int(cost.fronts),), bool)
    word = np.dtype(f"int{jnp.finfo(matrix.dtype).bits}")
    packed = jax.ShapeDtypeStruct((stored * matrix.dtype.itemsize // word.itemsize,), word)
    swaps = jax.ShapeDtypeStruct((matrix.size,), jnp.int32)

    def native(matrix: Matrix) -> Sequence[Array]:
        return kernels.call("factorize", [delayed, packed, swaps], *analysis.operands(matrix))

    def portable(_: Matrix) -> Sequence[Array]:
        return [jnp.zeros(each.shape, each.dtype) for each in (delayed, packed, swaps)]

    return KernelFactors(matrix, False, *kernels.by_device(native, portable, matrix))


def _require_matrix(operator: AbstractOperator) -> Matrix | CurlCurl:
    if not isinstance(operator, Matrix | CurlCurl):
        raise TypeError(
            "NestedDissection needs the matrix as a ji.Stencil, a ji.SparseMatrix or a SciPy "
            "sparse matrix, not as a function or a dense array. In a ForwardModel, pass "
            "ji.Assembled(lambda model: ji.Stencil(...)) as the operator."
        )
    if isinstance(operator, Stencil) and len(operator.shape) > 3:
        raise ValueError(
            f"NestedDissection takes stencils of up to 3 axes, but the shape is {operator.shape}. "
            "Pass stencil.to_scipy(), or a ji.SparseMatrix."
        )
    return operator


def _remedy(matrix: Matrix | CurlCurl) -> str:
    if isinstance(matrix, CurlCurl):
        return "Pass solver=ji.BiCGStab(preconditioner=ji.Multigrid())."
    if isinstance(matrix, SparseMatrix):
        return (
            "Pass solver=ji.GMRES(), or ji.CG() if the matrix is positive definite, with "
            "preconditioner=ji.Jacobi()."
        )
    if matrix.dtype.kind == "c":
        return "Pass solver=ji.BiCGStab(preconditioner=ji.ShiftedLaplacian())."
    return "Pass solver=ji.CG(preconditioner=ji.Multigrid())."
