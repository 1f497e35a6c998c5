"""The direct solver: a multifrontal factorization in nested-dissection order."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxinv.linalg.devices import device_memory
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractOperator, Block
from jaxinv.linalg.sparse_matrix import SparseMatrix, Sparsity
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers import kernels
from jaxinv.solvers.level_factors import factorize_levels, packed_size, unpacked
from jaxinv.solvers.ordering import elimination_orders
from jaxinv.solvers.solver import AbstractSolver, Correction, Solution
from jaxinv.trees import replaced

Matrix = Stencil | SparseMatrix

# The values that pure JAX stores for each node: in the factors, for each doubling of the grid's
# shorter side and by symmetry; and while factorizing or solving.
FACTOR_VALUES, WORKING_VALUES = {True: 10, False: 16}, 150
MAX_NODES = 40_000_000  # Entries and places in the fronts are counted in 32 bits.
ROOM_FOR_DELAYS = 1.3
ANALYSIS_BYTES = 60  # for each entry of the matrix


class NestedDissection(AbstractSolver):
    """A multifrontal factorization of a `Stencil`, a `SparseMatrix` or a SciPy sparse matrix.

    It is block LDLᵀ if the matrix is symmetric and block LU if not, real or complex. For n unknowns
    in 2-D it takes O(n^1.5) work once, then O(n log n) a column; in 3-D, O(n²) and O(n^4/3). Rows
    are pivoted within a front, and on the CPU an unstable front is delayed to its parent. Every
    column's residual is checked, and refined where it is too large. `rtol`, `max_steps` and
    `on_failure` are those of `CG`.

    GPUs and TPUs have it for 2-D stencils only.
    """

    def suited_to(
        self, operator: AbstractOperator, dtype: DTypeLike, copies: int
    ) -> AbstractSolver:
        matrix = _require_matrix(operator)
        needed, size = memory_needed(matrix, dtype, copies), _size(matrix)
        if needed <= device_memory() and size <= MAX_NODES:
            return self
        what = f"{matrix.shape} nodes" if isinstance(matrix, Stencil) else f"{size:,} unknowns"
        raise MemoryError(
            f"NestedDissection would take at least {needed / 1e9:.3g} GB for {what}"
            f"{f' at {copies} frequencies or wavenumbers' if copies > 1 else ''}, but it is "
            f"limited to the device's {device_memory() / 1e9:.3g} GB and to {MAX_NODES:,} nodes. "
            f"{_remedy(matrix)}"
        )

    def keeps_real(self) -> bool:
        return True

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        matrix = _require_matrix(operator).astype(dtype)
        if kernels.have_kernels(dtype):
            return _factorize(self, matrix)
        return factorize_levels(opaque(_require_planar(matrix)))

    def solve(self, operator: AbstractOperator, inverse: AbstractOperator, b: Block) -> Solution:
        if not isinstance(inverse, Factors):
            return super().solve(operator, inverse, b)

        def native(_: AbstractOperator, factors: Factors, b: Array) -> Solution:
            pattern, values = _operands(factors.matrix)
            arrays = pattern, factors.delayed, values, factors.packed, factors.swaps
            transposed = np.bool_(factors.transposed != _is_transposed(factors.matrix))
            return self.solve_by_kernel("substitute", arrays, b, transposed=transposed)

        return kernels.by_device(native, self.solve_elsewhere, operator, inverse, b)

    def factorize_elsewhere(self, matrix: Matrix, size: int) -> Array:
        """The `size` values of the factors, on a device without the kernels."""
        return factorize_levels(opaque(_require_planar(matrix))).packed(size)

    def solve_elsewhere(self, operator: AbstractOperator, factors: "Factors", b: Block) -> Solution:
        levels = unpacked(
            factors.packed.view(factors.matrix.dtype), _require_planar(factors.matrix)
        )
        return super().solve(operator, levels.transpose() if factors.transposed else levels, b)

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


class Factors(AbstractOperator):
    """A⁻¹ in one array, which the kernels and pure JAX each lay out in their own way.

    The array holds bits. What a layout leaves over is never written, so it takes no memory, and in
    floating point `jax_debug_nans` could take it for NaN.
    """

    matrix: Matrix
    transposed: bool = eqx.field(static=True)
    delayed: Array  # the fronts that were merged into their parents
    packed: Array
    swaps: Array

    def apply(self, block: Block) -> Block:
        once = NestedDissection(max_steps=1, on_failure="accept")
        matrix = self.matrix.transpose() if self.transposed else self.matrix
        return once.solve(matrix, self, block.reshape(len(self.swaps), -1)).value.reshape(
            block.shape
        )

    def transpose(self) -> "Factors":
        return replaced(self, transposed=not self.transposed)


def memory_needed(matrix: Matrix, dtype: DTypeLike, copies: int) -> float:
    """The bytes for so many factorizations. What surely cannot fit is not analyzed."""
    size, itemsize = _size(matrix), np.dtype(dtype).itemsize
    if not kernels.have_kernels(dtype) or jax.default_backend() != "cpu":
        if _is_planar(matrix):
            factors = FACTOR_VALUES[matrix.symmetric] * math.log2(1 + min(matrix.shape))
            return size * (copies * factors + WORKING_VALUES) * itemsize
        if not kernels.have_kernels(dtype):
            _require_planar(matrix)
    entries = len(matrix.offsets) * size if isinstance(matrix, Stencil) else len(matrix.values)
    analysis = ANALYSIS_BYTES * entries
    least = analysis + copies * _least_factors(matrix) * itemsize
    if least > device_memory() or size > MAX_NODES:
        return least
    cost = factorization_cost(matrix, dtype)
    return analysis + (copies * _stored_size(matrix, cost) + 2 * cost.workspace) * itemsize


def factorization_cost(matrix: Matrix, dtype: DTypeLike) -> kernels.Cost:
    return kernels.analyze(_pattern(matrix), device_memory() / np.dtype(dtype).itemsize)


@eqx.filter_jit
def _factorize(solver: NestedDissection, matrix: Matrix) -> Factors:
    cost = factorization_cost(matrix, matrix.dtype)
    stored, delayed = _stored_size(matrix, cost), jax.ShapeDtypeStruct((int(cost.fronts),), bool)
    word = np.dtype(f"int{jnp.finfo(matrix.dtype).bits}")
    packed = jax.ShapeDtypeStruct((stored * matrix.dtype.itemsize // word.itemsize,), word)
    swaps = jax.ShapeDtypeStruct((_size(matrix),), jnp.int32)

    def native(matrix: Matrix) -> Sequence[Array]:
        return kernels.call("factorize", [delayed, packed, swaps], *_operands(matrix))

    def portable(matrix: Matrix) -> Sequence[Array]:
        words = solver.factorize_elsewhere(matrix, stored).view(word)
        return jnp.zeros(delayed.shape, bool), words, jnp.zeros(swaps.shape, swaps.dtype)

    return Factors(matrix, False, *kernels.by_device(native, portable, matrix))


def _stored_size(matrix: Matrix, cost: kernels.Cost) -> int:
    """Shapes are settled first, so there is room for delayed pivots, and for either layout."""
    size = int(ROOM_FOR_DELAYS * cost.factors) + min(_size(matrix), 256) ** 2
    if isinstance(matrix, Stencil) and _is_planar(matrix):
        return max(size, packed_size(matrix))
    return size


def _least_factors(matrix: Matrix) -> float:
    """A low estimate for a grid whose neighbours are coupled along every axis."""
    if not isinstance(matrix, Stencil):
        return 0
    thin, middle, _ = sorted((1, 1, *matrix.shape)[-3:])
    return 2 * _size(matrix) * thin * (1 + math.log2(middle / thin))


def _operands(matrix: Matrix) -> tuple[Array, Array]:
    values = jnp.concatenate([array.ravel() for array in jax.tree.leaves(matrix)])
    return jnp.asarray(_pattern(matrix)), values


def _pattern(matrix: Matrix) -> np.ndarray:
    """In the form that native/pattern.h describes."""
    if isinstance(matrix, Stencil):
        return np.insert(matrix.layout(), 0, 0)
    return _listed_pattern(matrix.sparsity, matrix.symmetric)


@functools.lru_cache(maxsize=16)
def _listed_pattern(sparsity: Sparsity, symmetric: bool) -> np.ndarray:
    parts = sparsity.rows, sparsity.columns, *elimination_orders(sparsity, symmetric)
    return np.concatenate([[1, symmetric, sparsity.size], *parts], dtype=np.int32)


def _size(matrix: Matrix) -> int:
    return math.prod(matrix.shape) if isinstance(matrix, Stencil) else matrix.sparsity.size


def _is_transposed(matrix: Matrix) -> bool:
    return isinstance(matrix, SparseMatrix) and matrix.transposed


def _is_planar(matrix: Matrix) -> bool:
    return isinstance(matrix, Stencil) and len(matrix.shape) == 2


def _require_matrix(operator: AbstractOperator) -> Matrix:
    if not isinstance(operator, Matrix):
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


def _require_planar(matrix: Matrix) -> Stencil:
    if isinstance(matrix, Stencil) and _is_planar(matrix):
        return matrix
    what = f"a {len(matrix.shape)}-D stencil" if isinstance(matrix, Stencil) else "a sparse matrix"
    raise ValueError(
        f"NestedDissection factorizes {what} only with jaxinv's CPU kernels, and so not on a GPU "
        f"or TPU, under ji.pure_jax() or in jax.export. {_remedy(matrix)}"
    )


def _remedy(matrix: Matrix) -> str:
    if isinstance(matrix, SparseMatrix):
        return "Pass solver=ji.GMRES(), or ji.CG() if the matrix is positive definite."
    if matrix.dtype.kind == "c":
        return "Pass solver=ji.BiCGStab(preconditioner=ji.ShiftedLaplacian())."
    return "Pass solver=ji.CG(preconditioner=ji.Multigrid())."
