"""A forward model's derivative as a linear map: Born modelling, and migration as its adjoint."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, Int, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel
from jaxinv.forward.simulation import Derivative, PreparedModel
from jaxinv.linalg.linear_map import AbstractLinearMap, adjoint_of
from jaxinv.mesh.unstructured import Domain
from jaxinv.trees import flatten, replaced
from jaxinv.validation import require, require_finite, require_shape

# Fields are held for this many sources at a time, on each device.
CHUNK_SIZE = 32


class Born(AbstractLinearMap):
    """The Born approximation δF = J δm: a forward model's Jacobian, as a matrix-free linear map.

    A call is the `jvp` at a fixed background model, and `adjoint` is the `vjp`. For `Helmholtz`
    these are Born modelling and migration. Either takes two solves for each source and frequency.
    Images are real, and nothing needs conjugating. `ji.krylov`, `ji.sparse.bregman` and `migrate`
    take it as their `matvec`.

    Args:
        forward: a `ForwardModel` or built-in physics.
        model: the background m, as one array. δm has its shape and units.
        memory: the bytes of factorizations to keep. Frequencies beyond that are factorized again
            whenever they are used, which changes the time and not the result.

    Examples:
        >>> grid, points = ji.Grid((8, 8), 10.0), [[20.0, 20.0], [60.0, 20.0]]
        >>> forward = ji.Helmholtz(grid, 25.0, points, points)
        >>> born = ji.Born(forward, ji.squared_slowness(np.full(grid.shape, 2000.0)))
        >>> scattered = born(np.full(grid.shape, 1e-8))
        >>> scattered.shape, born.adjoint(scattered).shape
        ((2, 2), (8, 8))
    """

    equations: Equations
    model: Array
    grid: Domain | None
    prepared_models: PyTree  # the arrays of the first `kept` frequencies, stacked
    kept: int = eqx.field(static=True)  # how many frequencies' factorizations
    scale: Array | None  # multiplies δm first
    frequencies: Array | None  # those to use, if not all
    mix: Array | None

    def __init__(
        self, forward: AbstractForwardModel, model: ArrayLike, *, memory: float = 2**31
    ) -> None:
        if not isinstance(forward, AbstractForwardModel):
            raise TypeError(
                "forward must be a ji.ForwardModel or built-in physics. For a simulator, use "
                "jax.linearize(forward, model)[1]."
            )
        require("memory", memory, lambda memory: memory >= 0, "be a number of bytes")
        forward.check_model(model)
        self.equations, self.grid = forward.equations, forward.grid
        self.model = jnp.asarray(model, jnp.result_type(model, float))
        self.domain = jax.ShapeDtypeStruct(self.model.shape, self.model.dtype)
        one = jax.eval_shape(lambda: _arrays(_prepared(self.equations, self.model, jnp.array(0))))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
        self.kept = int(min(_frequency_count(self.equations), memory / size))
        self.prepared_models = _stacked_prepared_models(self.equations, self.model, self.kept)
        self.scale = self.frequencies = self.mix = None

    def __call__(self, x: ArrayLike) -> Inexact[Array, "*frequencies receivers columns"]:
        require_shape("The perturbation", x, self.domain.shape, "that of the model")
        return _sweep(self, jnp.asarray(x, self.domain.dtype), None)[0]

    def __repr__(self) -> str:
        return f"Born(from images of shape {self.domain.shape} to data of shape {self.data_shape})"

    def adjoint(self, y: ArrayLike, /) -> Inexact[Array, "*model"]:
        """The migrated image Re(Jᴴ y), in the model's shape, of data y of shape `data_shape`."""
        require_shape("data", y, self.data_shape, "that of the forward model's")
        require_finite("data", y)
        return _sweep(self, None, -jnp.asarray(y))[1]

    def gradient(self, x: Array, b: Array) -> tuple[Array, Array]:
        return _sweep(self, x, b)

    def sampled(
        self, rows: Int[Array, " frequencies"] | None, mix: Inexact[Array, "sources columns"] | None
    ) -> AbstractLinearMap:
        if rows is not None and len(self.data_shape) == 2:
            raise ValueError("block_size draws frequencies, and there is only one. Use sketch=.")
        return replaced(self, frequencies=rows, mix=mix)

    def scaled(self, scale: Array) -> "Born":
        """The map x ↦ J (scale · x)."""
        return replaced(self, scale=scale if self.scale is None else self.scale * scale)

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of δF: ([frequencies,] receivers, sources)."""
        *leading, receivers, sources = self.equations.data_shape
        leading = leading if self.frequencies is None else [len(self.frequencies)]
        return *leading, receivers, sources if self.mix is None else self.mix.shape[1]

    @property
    def product_solves(self) -> int:
        *leading, _, columns = self.data_shape
        return 2 * columns * (leading[0] if leading else self.equations.channel_count)

    @property
    def gradient_solves(self) -> int:
        return 3 * self.product_solves // 2  # The background's fields serve both products.


@filter_jit
def _sweep(born: Born, x: Array | None, b: Array | None) -> tuple[Array, Array]:
    """r = J x − b, and Jᴴ r if there is a b, with one frequency's set-up at a time."""
    shape, scale = born.data_shape, 1 if born.scale is None else born.scale
    chosen = jnp.arange(math.prod(shape[:-2])) if born.frequencies is None else born.frequencies
    mesh = born.equations.device_mesh
    count = -(-shape[-1] // (CHUNK_SIZE * (1 if mesh is None else mesh.size)))
    width = -(-shape[-1] // count)

    def chunks(array: Array, fill: int = 0) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, count * width - shape[-1])]
        padded = jnp.pad(array, padding, constant_values=fill)
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, width), -2, 0)

    # A source's number past the end stands for no source.
    mixes = chunks(jnp.arange(shape[-1]), shape[-1]) if born.mix is None else chunks(born.mix)
    direction = None if x is None else flatten((scale * x).astype(x.dtype))[0]
    flat, unflatten = flatten(born.model)

    def at_frequency(image: Array, inputs: tuple) -> tuple[Array, Array]:
        prepared = _recalled(born, inputs[0])

        def on_chunk(image: Array, inputs: tuple) -> tuple[Array, Array]:
            mix, data = inputs
            derivative = Derivative(prepared, prepared.fields(mix), None)
            residual = 0 if direction is None else derivative(direction)
            if data is None:
                return image, jnp.asarray(residual)
            domain = jax.ShapeDtypeStruct(flat.shape, flat.dtype)
            return image + adjoint_of(derivative, domain, residual - data), residual - data

        data = None if inputs[1] is None else chunks(inputs[1])
        image, residuals = jax.lax.scan(on_chunk, image, (mixes, data))
        return image, jnp.moveaxis(residuals, 0, 1).reshape(shape[-2], -1)[:, : shape[-1]]

    data = None if b is None else b.reshape(-1, *shape[-2:])
    image, residual = jax.lax.scan(at_frequency, jnp.zeros_like(flat), (chosen, data))
    return residual.reshape(shape), (scale * unflatten(image)).astype(born.domain.dtype)


def _frequency_count(equations: Equations) -> int:
    return math.prod(equations.data_shape[:-2])


def _prepared(equations: Equations, model: Array, frequency: Array) -> PreparedModel:
    if len(equations.data_shape) == 3:
        parts = equations.channels, equations.channel_weights
        channels, weights = jax.tree.map(lambda values: values[frequency][None], parts)
        equations = dataclasses.replace(
            equations, channels=channels, channel_weights=weights, sums_channels=True
        )
    return PreparedModel(equations, model)


def _arrays(prepared: PreparedModel) -> PreparedModel:
    return eqx.filter(prepared, eqx.is_array)


@filter_jit
def _stacked_prepared_models(equations: Equations, model: Array, count: int) -> PyTree:
    if not count:
        return None
    return jax.lax.map(lambda index: _arrays(_prepared(equations, model, index)), jnp.arange(count))


def _recalled(born: Born, frequency: Array) -> PreparedModel:
    def fresh() -> PreparedModel:
        return _prepared(born.equations, born.model, frequency)

    def stored() -> list[Array]:
        return [stack[frequency] for stack in jax.tree.leaves(born.prepared_models)]

    if not born.kept:
        return fresh()
    shapes, rest = eqx.partition(
        eqx.filter_eval_shape(fresh), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    )
    if born.kept == _frequency_count(born.equations):
        leaves = stored()
    else:
        leaves = jax.lax.cond(
            frequency < born.kept, stored, lambda: jax.tree.leaves(_arrays(fresh()))
        )
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), leaves), rest)
