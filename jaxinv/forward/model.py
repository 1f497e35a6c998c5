"""The forward model F(m) = P A(m)⁻¹ Q, for any linear PDE."""

import functools
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxinv.compilation import refresh
from jaxinv.forward.contract import AbstractForward, GridOrNone, checked_mix
from jaxinv.forward.cost import Cost
from jaxinv.forward.equations import Equations
from jaxinv.forward.jacobian import jacobian_if_it_pays, model_jacobian
from jaxinv.forward.prepared import AbstractDerivative, MatrixRequest
from jaxinv.forward.probes import as_probes
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.linear_map import LinearMapLike, Matrix, as_matvec
from jaxinv.linalg.linearity import require_linear
from jaxinv.linalg.operator import product_dtype
from jaxinv.mesh.unstructured import Domain, require_domain
from jaxinv.sketch.compression import source_basis
from jaxinv.solvers.dissection import NestedDissection
from jaxinv.solvers.failure import plain_failures
from jaxinv.solvers.gmres import GMRES
from jaxinv.solvers.solver import AbstractSolver
from jaxinv.trees import as_arrays, is_traced
from jaxinv.validation import (
    blamed,
    require_function,
)

Solver = AbstractSolver | Callable[[PyTree], AbstractSolver]


class AbstractForwardModel(AbstractForward[GridOrNone]):
    """The forward model of a linear PDE: what `ForwardModel` and the built-in physics share."""

    equations: Equations = eqx.field(kw_only=True)

    def fields(
        self, model: PyTree, mix: ArrayLike | None = None
    ) -> Inexact[Array, "*channels unknowns columns"]:
        """The fields U = A(m)⁻¹ Q W, of shape (unknowns, k).

        The arguments and the cost are those of a call. Without a mix, each source has a column.
        `DOT` adds a first axis for its frequencies, and `ERT` on a profile one for its wavenumbers.
        """
        return self._simulate(PreparedModel.fields, model, mix)

    def jacobian(self, model: PyTree, mix: ArrayLike | None = None) -> PyTree:
        """The explicit Jacobian J = ∂F/∂m, of shape (*data's, *model's), by the adjoint state.

        It takes the arguments of a call, and costs one solve a column and one a receiver. A pytree
        model gives a Jacobian for each of its arrays. For a complex array it is the derivative
        along the real part, which is the complex one in built-in physics. It cannot run under
        `jit`.
        """
        if is_traced((model, mix)):
            raise TypeError("jacobian cannot be traced. Under jit or grad, use jax.jacrev.")
        return self._simulate(model_jacobian, model, mix)

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of F(m): ([frequencies,] receivers, sources)."""
        return self.equations.data_shape

    @property
    def cost(self) -> Cost:
        return self.equations.cost

    def prepare(self, model: PyTree) -> PreparedModel:
        return self.at(model)

    def simulate(self, prepared: PreparedModel, mix: Array) -> Array:
        return prepared.predict(mix)

    def at(self, model: PyTree, raises: bool = True, solves_again: bool = True) -> PreparedModel:
        # The equations go on alone, so forward models that differ only in the rest share programs.
        return PreparedModel(self.equations, model, raises, solves_again)

    def source_basis(self, weights: Array | None) -> np.ndarray | None:
        if is_traced((self.equations.sources, weights)):
            return None
        sources = self.equations.sources.to_scipy().T
        if weights is not None:
            sources = sources.multiply(np.asarray(weights))
        return source_basis(scipy.sparse.csr_array(sources))

    def explicit_jacobian(
        self, derivative: AbstractDerivative, request: MatrixRequest
    ) -> Array | None:
        assert isinstance(derivative, Derivative)
        return jacobian_if_it_pays(derivative, request)

    def signature(self, model: PyTree, probe: Array) -> dict[str, PyTree]:
        """It takes no solve, and so does not depend on the solver."""
        equations, channels = self.equations, self.equations.channels
        product = functools.partial(_product, equations, model, probe)
        products = product() if channels is None else jax.vmap(product)(channels)
        return {
            "sources": equations.sources.sample(probe[:, None]),
            "receivers": equations.receivers.sample(probe[:, None]),
            "forward model": (products, channels, equations.channel_weights),
        }

    def refresh(self, model: PyTree) -> bool:
        return False  # Built-in physics hold no user's function.

    def is_complex(self, model: PyTree) -> bool:
        return False

    def has_tangents(self, model: PyTree) -> bool:
        return True

    def has_cheap_columns(self, model: PyTree) -> bool:
        systems = eqx.filter_eval_shape(lambda: self.at(model).systems)
        return isinstance(systems.solver, NestedDissection)

    def _predict(self, model: PyTree, mix: Array | None) -> Array:
        return self._simulate(PreparedModel.predict, model, mix)

    def _simulate(self, what: Callable, model: PyTree, mix: ArrayLike | None) -> PyTree:
        self.check_model(model)
        prepared = self.at(as_arrays(model))
        with plain_failures():
            values = what(prepared, checked_mix(mix, self.source_count))
        solver = self.equations.solver
        # Several devices give NaN for a failed solve, so only the host can raise.
        if self.equations.is_spread and not is_traced(values) and _has_nan(values):
            solver = solver(prepared.model) if callable(solver) else solver
            if solver.on_failure == "raise":
                assert prepared.systems is not None
                dtype = prepared.systems.dtype
                raise eqx.EquinoxRuntimeError(prepared.systems.solver.failure_message(dtype))
        return values

    def __repr__(self) -> str:
        *frequencies, receivers, sources = self.data_shape
        parts = [f"{sources:,} sources", f"{receivers:,} receivers"]
        parts += [f"{count} frequencies" for count in frequencies]
        parts.append(f"{self.equations.sources.shape[1]:,} unknowns")
        return f"{type(self).__name__}({', '.join(parts)})"


class ForwardModel(AbstractForwardModel[Domain | None]):
    """The forward model F(m) = P A(m)⁻¹ Q of a linear PDE that you discretize yourself.

    A call costs one solve a source. Derivatives come from the adjoint-state method: with the fields
    U = A⁻¹ Q, dF = −P A⁻¹ dA U, so a `jvp` or a `vjp` costs one more solve a source.

    Args:
        operator: `operator(m, u)` returns A(m) u for one vector u of shape (unknowns,). The model m
            is any pytree. `NestedDissection` and `Multigrid` need an `Assembled` matrix.
        sources: Q, of shape (unknowns, sources): an array or a SciPy sparse matrix.
        receivers: P, of shape (receivers, unknowns): an array or a SciPy sparse matrix.
        solver: a solver, by default `GMRES()`. Or a function from the model to a solver, for a
            set-up of your own; it runs once per model and is not differentiated.
        grid: the grid or mesh that the model lives on, if any. Methods then smooth their steps, if
            the parameters are one array of its shape.
        reciprocity: take derivatives from the receivers' fields Λ = A⁻ᵀPᵀ, as dF = −Λᵀ dA U. That
            costs one solve a receiver, after which tangents and adjoints cost none. By default
            Gauss-Newton steps use it when it saves solves, and plain autodiff does not.
        devices: share the solves among these, such as `jax.devices()` or a device mesh. Each device
            takes some of the source columns; or some of the frequencies, if the mesh's one axis
            is named "frequencies". Results and solve counts do not depend on it. Under `jit`
            or `grad`, a solve that fails on several devices gives NaN and does not raise.

    Attributes:
        grid: the `Grid` or `Mesh` that the model lives on, or None.

    Examples:
        >>> forward = ji.ForwardModel(lambda m, u: m * u, np.eye(2), np.ones((1, 2)))
        >>> print(forward(jnp.array([2.0, 4.0])))  # A(m) = diag(m), so F(m) = 1 / m
        [[0.5 0.25]]
    """

    def __init__(
        self,
        operator: Callable,
        sources: Matrix,
        receivers: Matrix,
        *,
        solver: Solver | None = None,
        grid: Domain | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        if not callable(operator) or _takes_one_argument(operator):
            raise TypeError(
                "operator must be a function (model, u) -> A(model) u. For a function that returns "
                "the matrix, pass ji.Assembled(function)."
            )
        if grid is not None:
            require_domain(grid)
        shots = as_probes("sources", sources, transpose=True)
        sensors = as_probes("receivers", receivers)
        if shots.shape[1] != sensors.shape[1]:
            raise ValueError(
                "sources must have shape (unknowns, sources) and receivers (receivers, unknowns), "
                f"but they have shapes {shots.shape[::-1]} and {sensors.shape}."
            )
        matrix = _UserMatrix(operator, shots.shape[1])
        solver = GMRES() if solver is None else solver
        self.equations = Equations(matrix, shots, sensors, solver, reciprocity, devices)
        self.grid = grid

    def refresh(self, model: PyTree) -> bool:
        return refresh(_product, self.equations, as_arrays(model), self._vector)

    def check_model(self, model: PyTree) -> None:
        super().check_model(model)
        if not is_traced(model):
            product = eqx.Partial(_product, self.equations, as_arrays(model))
            require_linear("operator(model, u), as a function of u,", product, self._vector)

    def is_complex(self, model: PyTree) -> bool:
        equations = self.equations
        image = eqx.filter_eval_shape(_product, equations, as_arrays(model), self._vector)
        return any(part.dtype.kind == "c" for part in (image, equations.receivers.weights))

    @property
    def _vector(self) -> jax.ShapeDtypeStruct:
        sources = self.equations.sources
        return jax.ShapeDtypeStruct(sources.shape[1:], sources.weights.dtype)


def _has_nan(tree: PyTree) -> bool:
    return any(jnp.isnan(array).any() for array in jax.tree.leaves(tree))


def _product(
    equations: Equations, model: PyTree, vector: Array, channel: Array | None = None
) -> Array:
    matvec, given = equations.matrix(model, channel), equations.sources.weights.dtype
    return matvec(vector.astype(product_dtype("operator", matvec, len(vector), given)))


class Assembled(eqx.Module):
    """An operator for `ForwardModel` whose matrix A(m) is assembled once per model.

    Direct solvers and preconditioners can then read its entries.

    Args:
        assemble: maps the model to A(m), of shape (unknowns, unknowns): a `Stencil`, a
            `SparseMatrix`, a dense matrix or any linear function of one vector.

    Examples:
        >>> operator = ji.Assembled(lambda m: ji.SparseMatrix([0, 1], [0, 1], m, size=2))
        >>> solver = ji.NestedDissection()
        >>> forward = ji.ForwardModel(operator, np.eye(2), np.ones((1, 2)), solver=solver)
        >>> print(forward(jnp.array([2.0, 4.0])))
        [[0.5 0.25]]
    """

    assemble: Callable[[PyTree], LinearMapLike]

    def __check_init__(self) -> None:
        require_function("assemble", self.assemble, "lambda model: ji.SparseMatrix(...)")

    def __call__(self, model: PyTree, vector: ArrayLike) -> Array:
        return _UserMatrix(self, int(np.size(vector)))(model, None)(vector)


def _takes_one_argument(function: Callable) -> bool:
    if not inspect.isfunction(function):
        return False
    arguments = inspect.getfullargspec(function)
    return len(arguments.args) == 1 and arguments.varargs is None


class _UserMatrix(eqx.Module):
    operator: Callable
    size: int = eqx.field(static=True)

    def __call__(self, model: PyTree, channel: None) -> Callable:
        if not isinstance(self.operator, Assembled):
            return lambda vector: self.operator(model, vector)
        with blamed("assemble"):
            matrix = self.operator.assemble(model)
        return as_matvec(matrix, self.size, "The result of assemble")
