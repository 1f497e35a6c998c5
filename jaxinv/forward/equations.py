"""The equations of a forward model, and how their solves are shared among channels and devices."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxinv.forward.cost import Cost
from jaxinv.forward.probes import AbstractProbes
from jaxinv.linalg.devices import checked_mesh, replicated, split_map
from jaxinv.solvers.solver import AbstractSolver
from jaxinv.solvers.system import require_solver


class Equations(eqx.Module):
    """A(m) U = Q with data P U, once for each *channel*: a wavenumber or a frequency."""

    matrix: Callable[..., Callable]  # (model, channel) -> matvec
    sources: AbstractProbes
    receivers: AbstractProbes
    solver: AbstractSolver | Callable[[PyTree], AbstractSolver]
    reciprocity: bool | None = eqx.field(static=True)
    device_mesh: Mesh | None = eqx.field(static=True, converter=checked_mesh)
    channels: Array | None = None
    channel_weights: Array | None = None  # scale each channel's data
    sums_channels: bool = eqx.field(static=True, default=False)  # Otherwise they lead the axes.
    reciprocal: bool = eqx.field(static=True, default=False)  # A = Aᵀ and P = Qᵀ

    def __check_init__(self) -> None:
        if isinstance(self.solver, type) or not callable(self.solver):
            require_solver(self.solver)

    @property
    def channel_count(self) -> int:
        return 1 if self.channels is None else len(self.channels)

    @property
    def is_spread(self) -> bool:
        return self.device_mesh is not None and self.device_mesh.size > 1

    @property
    def splits_channels(self) -> bool:
        """Whether the devices share out the channels. Otherwise they share out the columns."""
        by_name = self.device_mesh is not None and "frequencies" in self.device_mesh.axis_names
        return by_name and self.channel_count > 1

    @property
    def column_shares(self) -> int:
        return 1 if self.device_mesh is None or self.splits_channels else self.device_mesh.size

    def over_channels(self, function: Callable, *arguments: PyTree) -> PyTree:
        if self.channels is None:
            return function(*arguments)
        if self.channel_count == 1:  # A loop would copy what goes in and out.
            only = function(*jax.tree.map(lambda array: array[0], arguments))
            return jax.tree.map(lambda array: array[None], only)
        mesh = self.device_mesh if self.splits_channels else None
        return split_map(mesh, lambda arguments: function(*arguments), arguments)

    def combine(self, data: Array) -> Array:
        if self.channel_weights is not None:
            data = self.channel_weights[:, None, None] * data
        return replicated(self.device_mesh, data.sum(axis=0) if self.sums_channels else data)

    @property
    def data_shape(self) -> tuple[int, ...]:
        leading = () if self.channels is None or self.sums_channels else (self.channel_count,)
        return *leading, self.receivers.shape[0], self.sources.shape[0]

    @property
    def cost(self) -> Cost:
        (sources, unknowns), receivers = self.sources.shape, self.receivers.shape[0]
        sizes = sources, receivers, self.channel_count, unknowns
        return Cost(*sizes, self.reciprocity, self.reciprocal, self.device_mesh, self.column_shares)

    def measure(self, fields: Array) -> Array:
        return self.combine(self.over_channels(self.receivers.sample, fields))

    def source_terms(self, mix: Array | None) -> Array:
        """Q W, where W is a matrix, the numbers of some sources, or None for all of them."""
        if mix is None:
            return self.sources.spread_each()
        return self.sources.columns(mix) if mix.ndim == 1 else self.sources.spread(mix)
