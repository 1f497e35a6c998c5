"""Linear operators that act on blocks of columns."""

import math
from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxinv.trees import Jittable, Module, to_device
from jaxinv.validation import result_shape

# The unknowns lie along one axis, or along the axes of a grid.
Block = Inexact[Array, "*unknowns columns"]
Indices = Int[np.ndarray, " entries"]
Entries = tuple[Indices, Indices, Inexact[Array | np.ndarray, " entries"]]  # rows, columns, values

NORM_PROBES = 4


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` in full precision: accelerators otherwise round float32 factors to a few digits."""
    return jnp.matmul(a, b, precision="highest")


def white_noise(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Fixed numbers in [0, 1], from a hash, which compiles faster than JAX's generator."""
    bits = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32) * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    return (bits.astype(jnp.finfo(dtype).dtype) / 2.0**32).reshape(shape)


class AbstractOperator(Jittable):
    """A square matrix, known by its products."""

    @abstractmethod
    def apply(self, block: Block) -> Block:
        """The product with every column of `block`."""

    @abstractmethod
    def transpose(self) -> "AbstractOperator":
        """The plain transpose, with no conjugation."""

    def apply_wide(self, block: Block) -> Block:
        """`apply` for a block that outgrows the cache, unlike those of an iteration."""
        return self.apply(block)

    def arrange(self, block: Block) -> Array:
        """`block` in the shape for which `apply` is fastest."""
        return block

    def row_norms(self, size: int, dtype: DTypeLike) -> Float[Array, " unknowns"]:
        """About the sum of the absolute values in each row. Here a few products estimate it."""
        probes = (2 * white_noise((size, NORM_PROBES), dtype) - 1).astype(dtype)
        return 2 * jnp.abs(self.apply(probes)).max(axis=1)

    def __call__(self, vector: ArrayLike) -> Array:
        """The product with one vector, in any shape that holds all the unknowns."""
        vector = jnp.asarray(vector, jnp.result_type(vector, float))
        return self.apply(vector.reshape(-1, 1)).reshape(vector.shape)


class AbstractMatrix(AbstractOperator):
    """One whose entries are stored, so that it can be factorized or coarsened."""

    symmetric: eqx.AbstractVar[bool]

    @property
    @abstractmethod
    def dtype(self) -> jnp.dtype: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns."""

    @abstractmethod
    def entries(self) -> Entries:
        """The coordinate form, with both triangles. Repeated entries add up."""

    def row_norms(self, size: int, dtype: DTypeLike) -> Float[Array, " unknowns"]:
        return jax.tree.map(jnp.abs, self)(jnp.ones(size, jnp.finfo(dtype).dtype))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The same matrix, for inspection or for other solvers."""
        rows, columns, values = self.entries()
        return scipy.sparse.csr_array((np.asarray(values), (rows, columns)), (self.size, self.size))

    def astype(self: Module, dtype: DTypeLike) -> Module:
        return jax.tree.map(lambda values: values.astype(dtype), self)


class Diagonal(AbstractOperator):
    values: Array

    def apply(self, block: Block) -> Block:
        return self.values.reshape(*block.shape[:-1], 1) * block

    def transpose(self) -> "Diagonal":
        return self


class FunctionOperator(AbstractOperator):
    """The matrix of a linear function of one vector."""

    arrays: list[Array]
    code: Jaxpr = eqx.field(static=True)  # Its constants are the arrays
    transposed: bool = eqx.field(static=True, default=False)

    def apply(self, block: Block) -> Block:
        product = jax.vmap(lambda x: eval_jaxpr(self.code, self.arrays, x)[0], 1, 1)
        flat = block.reshape(-1, block.shape[-1])
        if self.transposed:
            # Unlike linear_transpose, vjp also passes through scans and custom rules.
            return jax.vjp(product, jnp.zeros_like(flat))[1](flat)[0].reshape(block.shape)
        return product(flat).reshape(block.shape)

    def transpose(self) -> "FunctionOperator":
        return FunctionOperator(self.arrays, self.code, not self.transposed)


def product_dtype(name: str, function: Callable, size: int, dtype: DTypeLike) -> jnp.dtype:
    """The type in which to solve: a complex matrix makes a real right-hand side complex."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of one vector, but is of type {type(function).__name__}. "
            "For a matrix A, pass `lambda x: A @ x`."
        )
    product = result_shape(name, function, jax.ShapeDtypeStruct((size,), dtype))
    if not isinstance(product, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one vector, but returns {type(product).__name__}.")
    if product.shape != (size,):
        raise ValueError(
            f"{name} must map a vector of shape ({size},) to one of the same shape, "
            f"but returned shape {product.shape}."
        )
    return jnp.result_type(product.dtype, dtype)


def as_operator(function: Callable, size: int, dtype: DTypeLike) -> AbstractOperator:
    """`function` as a pytree whose leaves are all the arrays that it uses, closures included."""
    if isinstance(function, AbstractOperator):
        return function
    vector = jax.ShapeDtypeStruct((size,), dtype)
    traced = jax.make_jaxpr(lambda x: function(x).astype(dtype))(vector)
    return FunctionOperator(list(map(to_device, traced.consts)), traced.jaxpr)
