"""A forward model at one model: its set-up, its fields and their first derivative."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxinv.linalg.columns import map_chunks
from jaxinv.linalg.devices import checked_mesh, replicated, split_map
from jaxinv.linalg.operator import as_operator, matmul, product_dtype
from jaxinv.physics.acquisition import AbstractProbes
from jaxinv.solvers.solver import AbstractSolver
from jaxinv.solvers.system import System, require_solver
from jaxinv.trees import flatten

# Fields that are only measured are held this many values at a time.
STREAMED_VALUES = 2**24
# Reciprocity is not chosen unasked if the receivers' fields would hold more values than this.
RECIPROCITY_VALUES = 2**27


class Equations(eqx.Module):
    """A(m) U = Q with data P U, once for each *channel*: a wavenumber or a frequency."""

    matrix: Callable[[Any, Any], Callable]  # (model, channel) -> matvec
    sources: AbstractProbes
    receivers: AbstractProbes
    solver: AbstractSolver | Callable[[Any], AbstractSolver]
    reciprocity: bool | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, converter=checked_mesh)
    channels: Array | None = None
    channel_weights: Array | None = None  # scale each channel's data
    sums_channels: bool = eqx.field(static=True, default=False)  # Otherwise they lead the axes.
    self_adjoint: bool = eqx.field(static=True, default=False)  # A = Aᵀ and P = Qᵀ

    def __check_init__(self) -> None:
        if isinstance(self.solver, type) or not callable(self.solver):
            require_solver(self.solver)

    @property
    def channel_count(self) -> int:
        return 1 if self.channels is None else len(self.channels)

    @property
    def is_spread(self) -> bool:
        return self.mesh is not None and self.mesh.size > 1

    @property
    def splits_channels(self) -> bool:
        """Whether the devices share out the channels. Otherwise they share out the columns."""
        by_name = self.mesh is not None and "frequencies" in self.mesh.axis_names
        return by_name and self.channel_count > 1

    @property
    def column_shares(self) -> int:
        return 1 if self.mesh is None or self.splits_channels else self.mesh.size

    def over_channels(self, function: Callable, *arguments: Any) -> Any:
        if self.channels is None:
            return function(*arguments)
        if self.channel_count == 1:  # A loop would copy what goes in and out.
            only = function(*jax.tree.map(lambda array: array[0], arguments))
            return jax.tree.map(lambda array: array[None], only)
        mesh = self.mesh if self.splits_channels else None
        return split_map(mesh, lambda arguments: function(*arguments), arguments)

    def combine(self, data: Array) -> Array:
        if self.channel_weights is not None:
            data = self.channel_weights[:, None, None] * data
        return replicated(self.mesh, data.sum(axis=0) if self.sums_channels else data)

    @property
    def data_shape(self) -> tuple[int, ...]:
        leading = () if self.channels is None or self.sums_channels else (self.channel_count,)
        return *leading, self.receivers.shape[0], self.sources.shape[0]

    def shares_fields(self, mix: Array | None) -> bool:
        """Whether the fields of this mix are the receivers' fields too."""
        return self.self_adjoint and mix is None

    def takes_reciprocity(self, columns: int, shared: bool, products: int) -> bool:
        """Whether that route suits so many tangents and adjoints of so many columns."""
        if self.reciprocity is not None:
            return self.reciprocity
        count, size = self.receivers.shape
        fits = count * size * self.channel_count <= RECIPROCITY_VALUES
        return shared or (fits and count < products * columns)

    def measure(self, fields: Array) -> Array:
        return self.combine(self.over_channels(self.receivers.sample, fields))

    def source_terms(self, mix: Array | None) -> Array:
        """Q W, where W is a matrix, the numbers of some sources, or None for all of them."""
        if mix is None:
            return self.sources.spread_each()
        return self.sources.columns(mix) if mix.ndim == 1 else self.sources.spread(mix)


class SetUp(eqx.Module):
    """Equations at one model, factorized or preconditioned once for all the solves there."""

    equations: Equations
    model: Any
    systems: System

    def __init__(self, equations: Equations, model: Any, raises: bool = True) -> None:
        """With `raises=False`, a solver that would raise gives NaN."""
        self.equations, self.model = equations, model
        systems = _systems(equations, model)
        # A device that raised would leave the others waiting for it.
        self.systems = systems if raises and not equations.is_spread else systems.without_raising()

    @eqx.filter_jit
    def fields(self, mix: Array | None) -> Array:
        terms = self.equations.source_terms(mix)
        return self.equations.over_channels(lambda system: system.solve(terms).value, self.systems)

    @eqx.filter_jit
    def predict(self, mix: Array | None) -> Array:
        """The data, differentiable to any order."""
        equations = self.equations
        count, size = equations.sources.shape

        def measure(system: System, mix: Array | None) -> Array:
            terms = equations.source_terms(mix)
            fields = system.solve(terms).value
            if not equations.reciprocity:
                return equations.receivers.sample(fields)
            shared = equations.shares_fields(mix)
            return _measure_reciprocally(shared, system, terms, equations.receivers, fields)

        def stream(system: System) -> Array:
            if equations.reciprocity:  # Each chunk would solve for the receivers again.
                return measure(system, mix)
            width = max(1, STREAMED_VALUES // size) * equations.column_shares
            if mix is not None:
                return map_chunks(lambda chunk: measure(system, chunk), mix, width)
            if count <= width:
                return measure(system, None)
            # Counted from the end, since chunks are filled up with zeros.
            from_end = count - jnp.arange(count)[None]
            return map_chunks(lambda chunk: measure(system, count - chunk[0]), from_end, width)

        return equations.combine(equations.over_channels(stream, self.systems))

    def simulate(self, mix: Array | None) -> "Simulation":
        """The data, together with the fields that their derivative needs."""
        return Simulation(self, *self.fields_and_data(mix), self.equations.shares_fields(mix))

    @eqx.filter_jit
    def fields_and_data(self, mix: Array | None) -> tuple[Array, Array]:
        fields = self.fields(mix)
        return fields, self.equations.measure(fields)


@eqx.filter_jit
def simulate_once(equations: Equations, model: PyTree) -> tuple[Array, Array]:
    """Every source's fields and data, with one channel's set-up at a time. A failure gives NaN."""
    set_up, terms = _system_maker(equations, model), equations.source_terms(None)
    fields = equations.over_channels(
        lambda channel: set_up(channel).without_raising().solve(terms).value, equations.channels
    )
    return fields, equations.measure(fields)


@eqx.filter_jit
def _systems(equations: Equations, model: PyTree) -> System:
    return equations.over_channels(_system_maker(equations, model), equations.channels)


def _system_maker(equations: Equations, model: PyTree) -> Callable[[Array | None], System]:
    solver = equations.solver
    solver = solver(model) if callable(solver) else solver
    mesh, copies = equations.mesh, equations.channel_count
    if mesh is not None and equations.splits_channels:
        mesh, copies = None, -(-copies // mesh.size)

    def set_up(channel: Array | None) -> System:
        matvec, size = equations.matrix(model, channel), equations.sources.shape[1]
        dtype = product_dtype("operator", matvec, size, equations.sources.weights.dtype)
        return System(matvec, solver, size, dtype, mesh, copies)

    return set_up


class Simulation(eqx.Module):
    set_up: SetUp
    fields: Array
    data: Array
    shared: bool = eqx.field(static=True)  # These are the receivers' fields too.

    def derivative(self, by_reciprocity: bool) -> "Derivative":
        adjoints = None
        if by_reciprocity and self.shared:
            adjoints = self.fields
        elif by_reciprocity:
            adjoints = _all_receiver_fields(self.set_up.equations, self.set_up.systems)
        return Derivative(self.set_up, self.fields, adjoints)

    def linearize(self, columns: int, products: int) -> "tuple[Derivative, int, int]":
        """The derivative by the route that suits so many products of so many columns.

        It comes with the solves that it took, and with those that each product takes.
        """
        equations = self.set_up.equations
        if not equations.takes_reciprocity(columns, self.shared, products):
            return self.derivative(False), 0, columns * equations.channel_count
        solves = 0 if self.shared else equations.receivers.shape[0] * equations.channel_count
        return self.derivative(True), solves, 0


class Derivative(eqx.Module):
    """dF = −P A⁻¹ dA U, or −Λᵀ dA U where the receivers' fields Λ are at hand."""

    set_up: SetUp
    fields: Array
    adjoints: Array | None

    def __call__(self, direction: Array) -> Array:
        """The change in the data along a change in the flattened model. It can be transposed."""
        equations = self.set_up.equations
        model, unflatten = flatten(self.set_up.model)

        def scatter(channel: Any, system: System, fields: Array, adjoints: Array | None) -> Array:
            def product(model: Array) -> Array:
                matvec = equations.matrix(unflatten(model), channel)
                return as_operator(matvec, len(fields), fields.dtype).apply(fields)

            _, change = jax.jvp(product, (model,), (direction,))
            if adjoints is None:
                return -equations.receivers.sample(system.solve(change).value)
            return -matmul(adjoints.T, change)

        arguments = equations.channels, self.set_up.systems, self.fields, self.adjoints
        return equations.combine(equations.over_channels(scatter, *arguments))


@eqx.filter_jit
def _all_receiver_fields(equations: Equations, systems: System) -> Array:
    return equations.over_channels(lambda s: _receiver_fields(s, equations.receivers), systems)


def _receiver_fields(system: System, receivers: AbstractProbes) -> Array:
    """Λ = A⁻ᵀ Pᵀ."""
    return system.solve(receivers.spread_each(), transposed=True).value


def _measure(
    shared: bool, system: System, terms: Array, receivers: AbstractProbes, fields: Array
) -> Array:
    """P U, where `fields` is U = A⁻¹ `terms`; `shared` says that it is Λ as well."""
    return receivers.sample(fields)


_measure_reciprocally = jax.custom_jvp(_measure, nondiff_argnums=(0,))


@_measure_reciprocally.defjvp
def _reciprocity_rule(shared: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dF = dP U + Λᵀ (dQ − dA U). U's own tangent goes unused, so it is never solved for."""
    system, _, receivers, fields = primals
    adjoints = fields if shared else _receiver_fields(system, receivers)

    def stationary(system: System, terms: Array, receivers: AbstractProbes) -> Array:
        return receivers.sample(fields) + matmul(adjoints.T, terms - system.operator.apply(fields))

    _, change = jax.jvp(stationary, primals[:3], tangents[:3])
    return _measure_reciprocally(shared, *primals), change
