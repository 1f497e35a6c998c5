"""A forward model from any differentiable function."""

import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Inexact, PyTree

from jaxinv.forward.contract import AbstractForward
from jaxinv.forward.cost import Cost
from jaxinv.linalg.devices import Devices, checked_mesh
from jaxinv.linalg.linearity import require_linear
from jaxinv.mesh.unstructured import Domain, require_domain
from jaxinv.trees import as_arrays, is_traced, replaced
from jaxinv.validation import (
    ModelError,
    cached_result_shape,
    require_count,
    require_finite_tree,
    require_function,
)

# The check of linearity takes solves, so each simulator passes it only once.
_FOUND_LINEAR: weakref.WeakSet["Simulator"] = weakref.WeakSet()


class Simulator(AbstractForward[Domain | None]):
    """The forward model of any differentiable JAX function, such as a time-stepping code.

    One call of the function counts as one solve, and so does a tangent or an adjoint. The columns
    of a mix are simulated in chunks. What autodiff stores is kept for up to 64 columns, if it fits.
    For more, each tangent or adjoint simulates them again, so that memory stays bounded.

    Args:
        function: `function(model, weights)` fires all the sources at once, with real weights of
            shape (sources,), and returns the data, of shape (..., receivers). The model is any
            pytree.
        sources: their number.
        grid: the grid or mesh that the model lives on, if any. Methods then smooth their steps.
        linear: whether the data are linear in the weights. If not, the function gets only unit
            vectors, and only subsets of the sources can sample it.
        like: a model, from whose shape that of the data follows. It is needed only if neither the
            grid nor a problem's data tell that.
        devices: share the columns among these; see `ForwardModel`.

    Attributes:
        grid: the `Grid` or `Mesh` that the model lives on, or None.

    Examples:
        >>> forward = ji.Simulator(lambda m, weights: jnp.cumsum(m * weights), sources=2)
        >>> print(forward(np.array([2.0, 3.0])))  # receivers by sources
        [[2. 0.]
         [2. 3.]]
    """

    function: Callable[[PyTree, Array], Array]
    sources: int = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    device_mesh: Mesh | None = eqx.field(static=True)
    column_shape: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[PyTree, Array], Array],
        sources: int,
        *,
        grid: Domain | None = None,
        linear: bool = True,
        like: PyTree = None,
        devices: Devices = None,
    ) -> None:
        require_function("function", function, "lambda model, weights: ...")
        require_count("sources", sources)
        if grid is not None:
            require_domain(grid)
        self.function, self.sources, self.linear = function, int(sources), bool(linear)
        self.grid, self.device_mesh, self.column_shape = grid, checked_mesh(devices), None
        if like is not None:
            self.column_shape = self._column(like).shape

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of F(m): (..., receivers, sources)."""
        if self.column_shape is not None:
            return *self.column_shape, self.sources
        if self.grid is None:
            raise ValueError(
                "This simulator's data have no known shape before it sees a model. Give it one, "
                "as in ji.Simulator(function, sources, like=start)."
            )
        return *self._column(np.ones(self.grid.shape)).shape, self.sources

    @property
    def source_count(self) -> int:
        return self.sources

    @property
    def is_linear(self) -> bool:
        return self.linear

    @property
    def cost(self) -> Cost:
        mesh, (*_, receivers) = self.device_mesh, self.column_shape or [0]
        shares = 1 if mesh is None else mesh.size
        return Cost(self.sources, receivers, device_mesh=mesh, column_shares=shares)

    def simulate(self, prepared: PyTree, mix: Array) -> Inexact[Array, "*leading receivers k"]:
        columns = jax.vmap(lambda weights: 1.0 * self.function(prepared, weights), 1, -1)
        if self.linear:
            return columns(mix)
        # Each column holds one source at most. A column of zeros runs the first, and discards it.
        units = jax.nn.one_hot(jnp.abs(mix).argmax(axis=0), self.sources, dtype=mix.dtype, axis=0)
        return columns(units) * mix.sum(axis=0)

    def for_data(self, shape: tuple[int, ...]) -> "Simulator":
        if self.column_shape is not None or len(shape) < 2:
            return self
        return replaced(self, column_shape=shape[:-1])

    def check_model(self, model: PyTree) -> None:
        require_finite_tree("model", model, ModelError)
        if self.refresh(model):
            _FOUND_LINEAR.discard(self)
        shape = self._column(model).shape
        if self.column_shape not in (None, shape):
            raise ValueError(
                f"The simulator returns the shape {shape}, but the data have {self.column_shape} "
                "for each source. If observe= changes their shape, give the simulator like=start."
            )
        if (
            self.linear
            and self not in _FOUND_LINEAR
            and not is_traced((self, model, jnp.zeros(())))
        ):
            weights = jax.ShapeDtypeStruct((self.sources,), jnp.result_type(float))
            function = eqx.Partial(self.function, as_arrays(model))
            name = "The simulator, as a function of its weights,"
            require_linear(name, function, weights, remedy="Pass linear=False to ji.Simulator.")
            _FOUND_LINEAR.add(self)

    def is_complex(self, model: PyTree) -> bool:
        return self._column(model).dtype.kind == "c"

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Simulator({name}, {self.sources:,} sources{', not linear' * (not self.linear)})"

    def _column(self, model: PyTree) -> jax.ShapeDtypeStruct:
        """The shape and the type of what the function returns."""
        weights = np.eye(1, self.sources, dtype=jnp.result_type(float))[0]
        function = eqx.Partial(self.function, as_arrays(model))
        found = cached_result_shape("The simulator", function, weights)
        if not isinstance(found, jax.ShapeDtypeStruct) or not found.ndim:
            raise ValueError(
                "The simulator must return one array of shape (..., receivers), but it returns "
                f"{jax.tree.map(jnp.shape, found) or 'a scalar'}."
            )
        return found
