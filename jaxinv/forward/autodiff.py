"""Derivatives of a forward model that is a black box, by autodiff in bounded memory."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.compilation import default_platform, filter_jit
from jaxinv.forward.cost import Cost
from jaxinv.forward.prepared import AbstractDerivative, AbstractPrepared, MatrixRequest, Simulation
from jaxinv.forward.tally import tallied
from jaxinv.linalg.columns import map_chunks
from jaxinv.linalg.devices import device_memory, replicated, split_columns
from jaxinv.trees import flatten
from jaxinv.validation import blamed

# Each device simulates so many columns side by side. More would leave a CPU's cache.
CPU_COLUMNS, ACCELERATOR_COLUMNS = 16, 64
# What autodiff stores for the derivative is kept for at most so many columns on each device, and
# within this share of its memory. A step holds two simulations, and copies of both.
HELD_COLUMNS, HELD_SHARE = 64, 1 / 16


class BlackBox(AbstractPrepared):
    """The two functions of an `AbstractForward`, at one model. Its fields are autodiff's tape."""

    prepare: Callable[[PyTree], PyTree]
    run: Callable[[PyTree, Array], Array]
    known_cost: Cost = eqx.field(static=True)

    @property
    def cost(self) -> Cost:
        return self.known_cost

    @property
    def held_columns(self) -> int:
        fitting = HELD_SHARE * device_memory() / max(self._tape().size, 1)
        return int(max(min(fitting, HELD_COLUMNS), 1)) * self.cost.column_shares

    @property
    def has_tangents(self) -> bool:
        return self._tape().has_tangents

    @filter_jit
    def predict(self, mix: Array | None) -> Array:
        block = self._block(mix)
        return self._data(self.model, block, math.inf, recomputes=block.shape[1] > self._width)

    @filter_jit
    def simulate(self, mix: Array | None) -> Simulation:
        data, push = self.linearized(mix)
        is_held = data.shape[-1] <= self.held_columns
        return Simulation(data, jax.tree.leaves(push) if is_held else None)

    def derivative(
        self, simulation: Simulation, mix: Array | None, by_reciprocity: bool
    ) -> "_Derivative":
        return _Derivative(self, mix, simulation.fields)

    def linearized(self, mix: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        """The data, and their derivative with respect to the flattened model."""
        (origin, unflatten), block, held = flatten(self.model), self._block(mix), self.held_columns
        return jax.linearize(
            lambda model: self._data(unflatten(model), block, held, block.shape[1] > held), origin
        )

    @property
    def _width(self) -> int:
        columns = CPU_COLUMNS if default_platform() == "cpu" else ACCELERATOR_COLUMNS
        return columns * self.cost.column_shares

    def _block(self, mix: Array | None) -> Array:
        """A matrix, or one row of sources' numbers from 1, since chunks are filled with zeros."""
        mix = jnp.arange(self.cost.sources) if mix is None else mix
        return mix if mix.ndim == 2 else 1 + mix[None]

    def _data(self, model: PyTree, block: Array, most_columns: float, recomputes: bool) -> Array:
        """If it `recomputes`, a derivative simulates each chunk again, and stores no other."""
        if jnp.iscomplexobj(block):
            parts = self._data(
                model, jnp.hstack([block.real, block.imag]), most_columns, recomputes
            )
            real, imaginary = jnp.split(parts, 2, axis=-1)
            return real + 1j * imaginary
        arrays, rest = eqx.partition((self.run, self.prepare(model)), eqx.is_array)

        def on_device(arrays: PyTree, chunk: Array) -> Array:
            run, prepared = eqx.combine(arrays, rest)
            if jnp.issubdtype(chunk.dtype, jnp.integer):
                chunk = jax.nn.one_hot(chunk[0] - 1, self.cost.sources, axis=0)
            return run(prepared, chunk)

        def on_chunk(chunk: Array) -> Array:
            return tallied(split_columns(self.cost.device_mesh, on_device, (arrays,), chunk))

        width = int(min(self._width, most_columns))
        data = map_chunks(jax.checkpoint(on_chunk) if recomputes else on_chunk, block, width)
        return replicated(self.cost.device_mesh, data)

    def _tape(self) -> "_Tape":
        # The tracing is cached, and nothing is compiled.
        return eqx.filter_eval_shape(_tape_of, self)


@filter_jit
def jacobian_by_tangents(derivative: AbstractDerivative, request: MatrixRequest) -> Array:
    (origin, unflatten), push = flatten(request.params), derivative.linear_map()
    _, to_model = jax.linearize(lambda x: flatten(request.transform(unflatten(x)))[0], origin)
    _, to_residual = jax.linearize(request.residual, request.data)

    def row(index: Array) -> Array:
        return to_residual(push(to_model(jax.nn.one_hot(index, origin.size, dtype=origin.dtype))))

    return jax.lax.map(row, jnp.arange(origin.size))


class _Tape(NamedTuple):
    size: int  # in bytes, for each column
    has_tangents: bool


@filter_jit
def _tape_of(box: BlackBox) -> _Tape:
    origin, unflatten = flatten(box.model)

    def run(model: Array, columns: int) -> Array:
        return box.run(box.prepare(unflatten(model)), jnp.zeros((box.cost.sources, columns)))

    def tape_size(push: Callable) -> int:
        return sum(jnp.result_type(x).itemsize * jnp.size(x) for x in jax.tree.leaves(push))

    with blamed("Differentiating the simulator"):
        (data, one), (_, two) = (jax.linearize(lambda x, n=n: run(x, n), origin) for n in (1, 2))
        jax.linear_transpose(one, origin)(data)
    # JAX marks the tangent of a `custom_vjp` by this primitive, which fails only once it is run.
    has_tangents = not re.search(r"\bcustom_lin\b", str(jax.make_jaxpr(one)(origin)))
    return _Tape(tape_size(two) - tape_size(one), has_tangents)


class _Derivative(AbstractDerivative):
    box: BlackBox
    mix: Array | None
    tape: list[Array] | None

    def linear_map(self) -> Callable[[Array], Array]:
        def push() -> Callable[[Array], Array]:
            return self.box.linearized(self.mix)[1]

        if self.tape is None:
            return push()  # The compiler drops this simulation, since each product repeats it.
        return jax.tree.structure(jax.eval_shape(push)).unflatten(self.tape)
