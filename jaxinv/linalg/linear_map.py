"""Linear maps of any shape with their adjoints, from a matrix or from a function."""

from abc import abstractmethod
from collections.abc import Callable
from operator import call

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, ArrayLike

from jaxinv.compilation import refresh
from jaxinv.linalg.linearity import require_linear
from jaxinv.linalg.operator import matmul
from jaxinv.linalg.segments import take
from jaxinv.linalg.sparse_matrix import SciPyMatrix, from_scipy, scatter_product
from jaxinv.trees import Jittable, canonical, to_device
from jaxinv.validation import HostArray, require_array, require_finite, require_shape, result_shape

Matrix = HostArray | SciPyMatrix
# A LinearOperator is callable, and is refused by name.
LinearMapLike = Matrix | Callable

_UNTRACEABLE = "JAX cannot trace a SciPy LinearOperator. Pass a function written in JAX."


class AbstractLinearMap(Jittable):
    """x ↦ A x. A real x may give complex data; the adjoint is then for the real inner product."""

    domain: jax.ShapeDtypeStruct = eqx.field(static=True)

    @abstractmethod
    def __call__(self, x: ArrayLike) -> Array: ...

    def adjoint(self, y: ArrayLike, /) -> Array:
        """Aᴴ y."""
        return adjoint_of(self, self.domain, jnp.asarray(y))

    def gradient(self, x: Array, b: Array) -> tuple[Array, Array]:
        """The residual r = A x − b, and Aᴴ r."""
        residual = self(x) - b
        return residual, self.adjoint(residual)

    def sampled(self, rows: Array | None, mix: Array | None) -> "AbstractLinearMap":
        """The map to `sample(A x, rows, mix)`. This one saves no work."""
        return FunctionMap(self.domain, lambda x: sample(self(x), rows, mix))

    @property
    def product_solves(self) -> int:
        """What a product with A or Aᴴ costs. Where no PDE is solved, it counts as one."""
        return 1

    @property
    def gradient_solves(self) -> int:
        return 2 * self.product_solves


class FunctionMap(AbstractLinearMap):
    function: Callable[[Array], Array]

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.asarray(self.function(jnp.asarray(x)))


class _DenseMap(AbstractLinearMap):
    matrix: Array

    def __call__(self, x: ArrayLike) -> Array:
        return matmul(self.matrix, jnp.ravel(x))

    def sampled(self, rows: Array | None, mix: Array | None) -> AbstractLinearMap:
        matrix = self.matrix if rows is None else self.matrix[rows]
        return _DenseMap(self.domain, matrix if mix is None else matmul(mix.T, matrix))


class _SparseMap(AbstractLinearMap):
    entries: tuple[Array, Array, Array]  # rows, columns and values
    rows: int = eqx.field(static=True)

    def __call__(self, x: ArrayLike) -> Array:
        return scatter_product(*self.entries, jnp.reshape(x, (-1, 1)), self.rows)[:, 0]


def sample(data: Array, rows: Array | None, mix: Array | None) -> Array:
    """Some places along the first axis, and a mix of the last."""
    data = data if rows is None else take(data, rows)
    return data if mix is None else matmul(data, mix)


def adjoint_of(function: Callable, domain: jax.ShapeDtypeStruct, y: Array) -> Array:
    # Unlike linear_transpose, vjp also passes through loops and custom rules.
    try:
        image, pull_back = jax.vjp(function, jnp.zeros(domain.shape, domain.dtype))
    except (ValueError, NotImplementedError) as error:
        raise ValueError(
            "The adjoint of A comes from autodiff, but JAX cannot differentiate A. Give it a "
            "jax.custom_vjp, or use a method without the adjoint, such as ji.krylov.rrgmres."
        ) from error
    require_shape("The adjoint's argument", y, image.shape, "that of the map's result")
    y = y.conj() if jnp.iscomplexobj(image) else y.real
    return pull_back(y.astype(image.dtype))[0].conj()


def as_linear_problem(
    operator: LinearMapLike,
    b: ArrayLike,
    like: ArrayLike | None,
    start: ArrayLike | None = None,
    over_reals: bool = True,
) -> tuple[AbstractLinearMap, Array]:
    """A checked map and right-hand side. `like` has the shape and type of x, if it is given.

    Otherwise a function's x is shaped like `start`, or else like b.
    """
    require_array("b", b)
    b = to_device(b, least=float)
    if not b.ndim or not b.size:
        raise ValueError(f"b must hold the data, but has shape {b.shape}.")
    require_finite("b", b)
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        raise TypeError(_UNTRACEABLE)
    if hasattr(operator, "source_count") and not isinstance(operator, AbstractLinearMap):
        raise TypeError("A forward model is not linear. Pass ji.Born(forward, model).")
    function = None
    if not callable(operator):
        operator = _from_matrix(operator, b, like)
    elif not isinstance(operator, AbstractLinearMap):
        function = operator
        operator = _from_function(function, b, like, np.shape(b if start is None else start))
    hint = " If x is not shaped like b, pass like=, an array of x's shape."
    try:
        image = result_shape(
            f"A, on an x of shape {operator.domain.shape},", operator, operator.domain, remedy=hint
        )
    except TypeError as error:
        raise ValueError(str(error)) from error
    if image.shape != b.shape:
        raise ValueError(
            f"A maps shape {operator.domain.shape} to {image.shape}, but b has shape {b.shape}."
        )
    refresh(call, operator, operator.domain)
    if function is not None:
        require_linear("A", function, operator.domain, over_reals)
    return operator, b.astype(jnp.result_type(b, image.dtype))


def as_matvec(matvec: LinearMapLike, size: int, name: str = "matvec") -> Callable:
    """A function as it is, and a dense or sparse square matrix as a function."""
    if isinstance(matvec, scipy.sparse.linalg.LinearOperator):
        raise TypeError(_UNTRACEABLE)
    if callable(matvec):
        return matvec
    require_shape(name, matvec, (size, size), "a square matrix, if it is no function")
    if isinstance(matvec, SciPyMatrix):
        return from_scipy(matvec, size)
    return _from_matrix(matvec, jnp.zeros(size), None)


def _from_function(
    function: Callable, b: Array, like: ArrayLike | None, shape: tuple[int, ...]
) -> AbstractLinearMap:
    if like is not None:
        dtype = jnp.result_type(like, b.real)
        return FunctionMap(jax.ShapeDtypeStruct(np.shape(like), dtype), function)
    domain = jax.ShapeDtypeStruct(shape, b.dtype)
    try:  # A complex matrix makes x complex, though b be real.
        dtype = jnp.result_type(b, jax.eval_shape(lambda x: function(x), domain))
    except (TypeError, ValueError):
        dtype = b.dtype  # The caller reports it.
    return FunctionMap(jax.ShapeDtypeStruct(shape, dtype), function)


def as_matrix(name: str, matrix: Matrix) -> scipy.sparse.coo_array | np.ndarray | Array:
    """A finite dense or sparse matrix, in one of these types."""
    if isinstance(matrix, SciPyMatrix):
        matrix = scipy.sparse.coo_array(matrix)
        require_finite(f"{name}.data", matrix.data)
        return matrix
    require_finite(name, matrix)
    return matrix if isinstance(matrix, jax.Array) else canonical(matrix)


def _from_matrix(matrix: Matrix, b: Array, like: ArrayLike | None) -> AbstractLinearMap:
    entries = as_matrix("A", matrix)
    shape = entries.shape or ()
    if len(shape) != 2:
        raise ValueError(f"A must be a matrix, a function or a ji.Born, but has shape {shape}.")
    values = to_device(entries.data if isinstance(entries, scipy.sparse.coo_array) else entries)
    dtype = jnp.result_type(*((values, b) if like is None else (like, b.real, values.real)))
    domain = jax.ShapeDtypeStruct(shape[1:] if like is None else np.shape(like), dtype)
    if isinstance(entries, scipy.sparse.coo_array):
        places = to_device(entries.row), to_device(entries.col)
        return _SparseMap(domain, (*places, values), shape[0])
    return _DenseMap(domain, values)
