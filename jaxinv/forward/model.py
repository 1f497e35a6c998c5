"""The forward model F(m) = P A(m)⁻¹ Q, for any linear PDE."""

import inspect
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxinv.compilation import refresh
from jaxinv.forward.equations import Equations
from jaxinv.forward.jacobian import model_jacobian
from jaxinv.forward.probes import AbstractProbes, as_probes
from jaxinv.forward.simulation import PreparedModel
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.linear_map import LinearMapLike, Matrix, as_matvec
from jaxinv.linalg.linearity import require_linear
from jaxinv.linalg.operator import product_dtype
from jaxinv.mesh.unstructured import Domain, require_domain
from jaxinv.solvers.failure import plain_failures
from jaxinv.solvers.gmres import GMRES
from jaxinv.solvers.solver import AbstractSolver
from jaxinv.trees import Jittable, as_arrays, is_traced, to_device
from jaxinv.validation import (
    ModelError,
    blamed,
    require_finite,
    require_finite_tree,
    require_function,
)

Solver = AbstractSolver | Callable[[PyTree], AbstractSolver]
GridOrNone = TypeVar("GridOrNone", bound=Domain | None)


class AbstractForwardModel(Jittable, Generic[GridOrNone]):
    """What `ForwardModel` and the built-in physics share.

    Attributes:
        grid: the one that the model lives on, if any.
    """

    equations: Equations
    grid: GridOrNone
    has_positive_model: ClassVar[bool] = False

    def __call__(
        self, model: PyTree, mix: ArrayLike | None = None
    ) -> Inexact[Array, "*frequencies receivers columns"]:
        """The predicted data F(m) = P A(m)⁻¹ Q, for one PDE solve a source and frequency.

        Args:
            model: m. For most built-in physics, an array of shape `grid.shape`.
            mix: a source encoding W of shape (sources, k). The result is then F(m) W, for k solves
                a frequency.

        Returns:
            An array of shape `data_shape`, whose last axis has length k if there is a mix.
        """
        return self._simulate(PreparedModel.predict, model, mix)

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
    def source_count(self) -> int:
        """The number of sources, which is the number of rows of a mix W."""
        return self.equations.sources.shape[0]

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of F(m): ([frequencies,] receivers, sources)."""
        return self.equations.data_shape

    def check_model(self, model: PyTree) -> None:
        """Raise if `model` is not one that the physics allows."""
        require_finite_tree("model", model, ModelError)

    def refresh(self, model: PyTree) -> None:
        """Notice what has changed in a user's operator. Built-in physics hold none."""

    def check_fitted(self, mask: PyTree) -> None:
        """Warn if `mask`, which broadcasts to the data, keeps some that the grid cannot resolve."""

    def is_complex(self, model: PyTree) -> bool:
        """Whether the data are."""
        return False

    def smoothing_length(self, model: PyTree) -> float | Array | None:
        """The length over which methods smooth their steps, if not over the whole grid."""
        return None

    def _probes_of_version_1(self) -> tuple[AbstractProbes, ...]:
        """The sources and the receivers, as a checkpoint of that format knows them."""
        return self.equations.sources, self.equations.receivers

    def _widens_layers(self, model: PyTree) -> bool:
        """Whether its absorbing layers are wider than a checkpoint of version 2 knows them."""
        return False

    def _simulate(self, what: Callable, model: PyTree, mix: ArrayLike | None) -> PyTree:
        self.check_model(model)
        prepared = PreparedModel(self.equations, as_arrays(model))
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

    def refresh(self, model: PyTree) -> None:
        refresh(_product, self.equations, as_arrays(model), self._vector)

    def check_model(self, model: PyTree) -> None:
        super().check_model(model)
        self.refresh(model)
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


def _product(equations: Equations, model: PyTree, vector: Array) -> Array:
    matvec = equations.matrix(model, None)
    return matvec(vector.astype(product_dtype("operator", matvec, len(vector), vector.dtype)))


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


@overload
def checked_mix(mix: None, source_count: int) -> None: ...
@overload
def checked_mix(mix: ArrayLike, source_count: int) -> Inexact[Array, "sources columns"]: ...
def checked_mix(
    mix: ArrayLike | None, source_count: int
) -> Inexact[Array, "sources columns"] | None:
    if mix is None:
        return None
    if hasattr(mix, "draw"):
        raise TypeError(f"W is a sketch. Pass the mix from sketch.draw(key, {source_count}).")
    if np.ndim(mix) != 2 or np.shape(mix)[0] != source_count or not np.size(mix):
        raise ValueError(
            f"The mix W must have shape ({source_count}, k), a row for each source, "
            f"but has shape {np.shape(mix)}."
        )
    require_finite("W", mix)
    return to_device(mix, least=float)
