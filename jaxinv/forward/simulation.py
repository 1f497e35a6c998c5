"""A linear PDE at one model: its set-up, its fields and their first derivative."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.cost import STREAMED_VALUES, Cost
from jaxinv.forward.equations import Equations
from jaxinv.forward.prepared import AbstractDerivative, AbstractPrepared, Simulation
from jaxinv.forward.probes import AbstractProbes
from jaxinv.forward.tally import tallied
from jaxinv.linalg.columns import map_chunks
from jaxinv.linalg.operator import as_operator, matmul, product_dtype
from jaxinv.solvers.system import System
from jaxinv.trees import flatten


class PreparedModel(AbstractPrepared):
    """Equations at one model, factorized or preconditioned once for all the solves there."""

    equations: Equations
    systems: System | None

    def __init__(
        self, equations: Equations, model: PyTree, raises: bool = True, keeps: bool = True
    ) -> None:
        """With `raises=False`, a solver that would raise gives NaN.

        With `keeps=False` too, `fields` holds one channel's set-up at a time, and nothing else can
        solve. That is all that reciprocal equations need.
        """
        self.equations, self.model = equations, model
        self.systems = _systems(equations, model) if keeps else None
        # A device that raised would leave the others waiting for it.
        if self.systems is not None and (equations.is_spread or not raises):
            self.systems = self.systems.without_raising()

    @property
    def cost(self) -> Cost:
        return self.equations.cost

    @filter_jit
    def fields(self, mix: Array | None) -> Array:
        equations, terms = self.equations, self.equations.source_terms(mix)
        if self.systems is not None:
            return equations.over_channels(lambda system: _solved(system, terms), self.systems)
        system = _system_maker(equations, self.model)
        return equations.over_channels(
            lambda channel: _solved(system(channel).without_raising(), terms), equations.channels
        )

    @filter_jit
    def predict(self, mix: Array | None) -> Array:
        equations = self.equations
        count, size = equations.sources.shape

        def measure(system: System, mix: Array | None) -> Array:
            terms = equations.source_terms(mix)
            fields = _solved(system, terms)
            if not equations.reciprocity:
                return equations.receivers.sample(fields)
            shared = self.cost.shares_fields(mix)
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

    @filter_jit
    def simulate(self, mix: Array | None) -> Simulation:
        fields = self.fields(mix)
        return Simulation(self.equations.measure(fields), fields)

    def derivative(
        self, simulation: Simulation, mix: Array | None, by_reciprocity: bool
    ) -> "Derivative":
        adjoints = None
        if by_reciprocity and self.cost.shares_fields(mix):
            adjoints = simulation.fields
        elif by_reciprocity:
            assert self.systems is not None
            adjoints = _all_receiver_fields(self.equations, self.systems)
        return Derivative(self, simulation.fields, adjoints)

    def mixed_derivative(self, simulation: Simulation, receivers: Array) -> "Derivative":
        """The mix of the receivers may differ from channel to channel."""
        equations, mix = self.equations, receivers
        if equations.channels is not None:
            mix = jnp.broadcast_to(mix, (equations.channel_count, *mix.shape[-2:]))

        def solve(system: System, mix: Array) -> Array:
            return _solved(system, equations.receivers.spread(mix), transposed=True)

        adjoints = equations.over_channels(solve, self.systems, mix)
        return Derivative(self, simulation.fields, adjoints)


def _solved(system: System, terms: Array, transposed: bool = False) -> Array:
    return tallied(system.solve(terms, transposed=transposed).value)


@filter_jit
def _systems(equations: Equations, model: PyTree) -> System:
    return equations.over_channels(_system_maker(equations, model), equations.channels)


def _system_maker(equations: Equations, model: PyTree) -> Callable[[Array | None], System]:
    solver = equations.solver
    solver = solver(model) if callable(solver) else solver
    mesh, copies = equations.device_mesh, equations.channel_count
    if mesh is not None and equations.splits_channels:
        mesh, copies = None, -(-copies // mesh.size)

    def system(channel: Array | None) -> System:
        matvec, size = equations.matrix(model, channel), equations.sources.shape[1]
        dtype = product_dtype("operator", matvec, size, equations.sources.weights.dtype)
        return System(matvec, solver, size, dtype, mesh, copies)

    return system


class Derivative(AbstractDerivative):
    """dF = −P A⁻¹ dA U, or −Λᵀ dA U where the receivers' fields Λ are at hand."""

    prepared: PreparedModel
    fields: Array
    adjoints: Array | None

    def linear_map(self) -> Callable[[Array], Array]:
        return self.__call__

    def __call__(self, direction: Array) -> Array:
        equations = self.prepared.equations

        def scatter(
            channel: Array | None, system: System | None, fields: Array, adjoints: Array | None
        ) -> Array:
            load = self._load(direction, channel, fields)
            if adjoints is None:
                assert system is not None
                return -equations.receivers.sample(_solved(system, load))
            return -matmul(adjoints.T, load)

        arguments = equations.channels, self.prepared.systems, self.fields, self.adjoints
        return equations.combine(equations.over_channels(scatter, *arguments))

    def loads(self, direction: Array) -> Array:
        """dA U, in the shape of the fields."""
        equations, load = self.prepared.equations, functools.partial(self._load, direction)
        return equations.over_channels(load, equations.channels, self.fields)

    def _load(self, direction: Array, channel: Array | None, fields: Array) -> Array:
        model, unflatten = flatten(self.prepared.model)

        def product(model: Array) -> Array:
            matvec = self.prepared.equations.matrix(unflatten(model), channel)
            return as_operator(matvec, len(fields), fields.dtype).apply_wide(fields)

        return jax.jvp(product, (model,), (direction,))[1]


@filter_jit
def _all_receiver_fields(equations: Equations, systems: System) -> Array:
    return equations.over_channels(lambda s: _receiver_fields(s, equations.receivers), systems)


def _receiver_fields(system: System, receivers: AbstractProbes) -> Array:
    """Λ = A⁻ᵀ Pᵀ."""
    return _solved(system, receivers.spread_each(), transposed=True)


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
