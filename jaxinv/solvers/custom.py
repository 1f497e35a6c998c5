"""A user's solver: the matrix that it sees, and the inverse that it gives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxinv.linalg.columns import batched_as_columns
from jaxinv.linalg.operator import AbstractMatrix, AbstractOperator, Block, Entries
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.trees import Jittable, replaced
from jaxinv.validation import blamed, require_shape


class SystemMatrix(Jittable):
    """The matrix A that `AbstractSolver.prepare` is given, in one form for every physics.

    `matrix @ x` is the product with one vector or a block of columns. It is a pytree, so
    `prepare` may return it. Its values are usually traced.

    Attributes:
        operator: the `Stencil`, `SparseMatrix` or linear function that the physics made.
        size: the number of unknowns.
        dtype: that of the entries, the right-hand sides and the solutions.
    """

    operator: AbstractOperator
    size: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __matmul__(
        self, x: Inexact[Array | np.ndarray, "unknowns *columns"]
    ) -> Inexact[Array, "unknowns *columns"]:
        require_shape("x in matrix @ x", x, (self.size, *x.shape[1:]), "a row for each unknown")
        block = jnp.asarray(x, jnp.result_type(x, self.dtype)).reshape(self.size, -1)
        return self.operator.apply(block).reshape(x.shape)

    @property
    def T(self) -> "SystemMatrix":
        """The plain transpose, with no conjugation."""
        return replaced(self, operator=self.operator.transpose())

    def entries(self) -> Entries:
        """(rows, columns, values). The indices are NumPy arrays, and repeated entries add up."""
        if not isinstance(self.operator, AbstractMatrix):
            raise TypeError(
                "A matrix that is given as a function or a dense array lists no entries. Use "
                "matrix.to_dense(), or pass a ji.SparseMatrix, in a ForwardModel by ji.Assembled."
            )
        rows, columns, values = self.operator.entries()
        # The indices are copied, since every matrix of this pattern shares the originals.
        return rows.astype(np.int64), columns.astype(np.int64), jnp.asarray(values, self.dtype)

    def to_dense(self) -> Inexact[Array, "unknowns unknowns"]:
        """All size² entries. For a function, that takes a product for each unknown."""
        if not isinstance(self.operator, AbstractMatrix):
            return self @ jnp.eye(self.size, dtype=self.dtype)
        sparse = SparseMatrix(*self.entries(), self.size)
        rows, columns, _ = sparse.sparsity.distinct
        empty = jnp.zeros((self.size, self.size), self.dtype)
        return empty.at[rows, columns].add(sparse.distinct_values(), unique_indices=True)


class CustomInverse(AbstractOperator):
    """A solver's `apply_inverse` at the state that its `prepare` returned.

    Only the arrays of the two are leaves, since a set-up passes through loops and device maps.
    """

    arrays: PyTree
    constants: tuple = eqx.field(static=True)  # the other leaves, and their structure
    name: str = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    def __init__(self, name: str, apply_inverse: Callable, state: PyTree) -> None:
        for leaf in jax.tree.leaves(state):
            if not (eqx.is_array_like(leaf) or isinstance(leaf, str)):
                raise TypeError(
                    f"{name}.prepare must return a pytree of arrays, but it holds a "
                    f"{type(leaf).__name__}. Return the arrays that this is made from, and use "
                    "them in apply_inverse; outside JAX, by jax.pure_callback."
                )
        self.arrays, rest = eqx.partition((apply_inverse, state), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.constants, self.name, self.transposed = (structure, *leaves), name, False

    def apply(self, block: Block) -> Block:
        arrays, structure = jax.tree.flatten(self.arrays)
        rest = jax.tree.unflatten(self.constants[0], self.constants[1:])

        def solve(b: Array, *arrays: Array) -> Array:
            apply_inverse, state = eqx.combine(structure.unflatten(arrays), rest)
            with blamed(f"{self.name}.apply_inverse"):
                x = apply_inverse(state, b, self.transposed)
            name = f"The result of {self.name}.apply_inverse"
            if not eqx.is_array(x):
                raise TypeError(f"{name} must be one array, but is of type {type(x).__name__}.")
            require_shape(name, x, b.shape, "that of b: unknowns, columns")
            if x.dtype.kind != b.dtype.kind:  # Only the precision may differ.
                raise TypeError(f"{name} must be {b.dtype} like b, but is {x.dtype}.")
            return jnp.asarray(x, b.dtype)

        flat = block.reshape(-1, block.shape[-1])
        return batched_as_columns(solve)(flat, *arrays).reshape(block.shape)

    def transpose(self) -> "CustomInverse":
        return replaced(self, transposed=not self.transposed)
