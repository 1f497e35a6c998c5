"""The Jacobian as a matrix, from the sources' and the receivers' fields, for any physics.

By reciprocity, a parameter changes the data by −Λᵀ dA U, and only the few rows of dA U that it
touches count. Parameters that touch no row in common share one `jvp` of the operator, as in the
column colouring of Curtis, Powell and Reid. A grid's cells need 2ⁿ colours in n dimensions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.simulation import Derivative
from jaxinv.linalg.operator import as_operator
from jaxinv.trees import flatten, to_device

BLOCK_VALUES = 2**18  # of the data's changes that are held at a time
# Products with a larger matrix are bound by memory, so it is held in float32.
DOUBLE_VALUES = 2**20


class Sparsity(NamedTuple):
    """The rows of A(m) u that each parameter touches, in groups of one size.

    Filler groups and rows have numbers past the end.
    """

    colours: Int[Array, " params"]
    first_blocks: Int[Array, " bounds"]  # of each colour, and the end
    params: Int[Array, "blocks groups"]
    rows: Int[Array, "blocks groups rows"]


def probe_count(params: PyTree) -> int:
    """The products of one vector that `find_sparsity` takes."""
    return sum(sum(shape) for shape in _shapes(params))


def find_sparsity(
    derivative: Derivative,
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    data_size: int,
    most_colours: float = np.inf,
) -> Sparsity | None:
    """A parameter can touch only the rows that all the slices of its array through it touch.

    It is None if a row has more parameters than `most_colours`, as under a network.
    A transform that knows those rows spares a program by defining `touched_rows()`.
    """
    shapes, equations = _shapes(params), derivative.prepared.equations
    if known := getattr(model, "touched_rows", None):
        touched = known()
    else:
        slices, dtype = to_device(_slices(shapes)), derivative.fields.dtype
        touched = _touched(equations, model, params, slices, probe_count(params), dtype)
    lengths = np.cumsum([length for shape in shapes for length in shape])
    counts = (axis.sum(axis=0) for axis in np.split(np.asarray(touched), lengths[:-1]))
    if np.max(sum(np.prod([next(counts) for _ in shape], 0) for shape in shapes)) > most_colours:
        return None
    packed = np.packbits(np.asarray(touched), axis=1).tobytes()
    return _coloured(packed, shapes, touched.shape[1], max(1, BLOCK_VALUES // data_size))


@eqx.filter_jit
def explicit_jacobian(
    derivative: Derivative,
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    residual: Callable[[Array], Array],
    simulated: Array,
    sparsity: Sparsity,
) -> Float[Array, "params residuals"]:
    """Jᵀ of `residual(F(model(params)))`. The derivative must hold the receivers' fields."""
    equations, (origin, unflatten) = derivative.prepared.equations, flatten(params)
    value, to_residual = jax.linearize(residual, simulated)
    _, to_model = jax.linearize(lambda x: flatten(model(unflatten(x)))[0], origin)
    channels = equations.channel_count
    weights = 1 if equations.channel_weights is None else equations.channel_weights[:, None]

    def gathered(fields: Array | None, rows: Array) -> Array:
        assert fields is not None
        fields = fields.reshape(channels, *fields.shape[-2:])
        return jnp.take(fields, rows, axis=1, mode="clip").swapaxes(0, 1)

    def add_colour(colour: Array, matrix: Array) -> Array:
        loads = derivative.loads(to_model((sparsity.colours == colour).astype(origin.dtype)))

        def add_block(block: Array, matrix: Array) -> Array:
            rows = sparsity.rows[block]
            factors = -weights * (rows < loads.shape[-2])[:, None]
            left = gathered(derivative.adjoints, rows) * factors[..., None]
            axes = "gcir,gcis->g" + "c" * (simulated.ndim == 3) + "rs"
            changes = jnp.einsum(axes, left, gathered(loads, rows), precision="highest")
            columns = jax.vmap(to_residual)(changes.astype(simulated.dtype))
            return matrix.at[sparsity.params[block]].add(columns.astype(matrix.dtype), mode="drop")

        first, last = jax.lax.dynamic_slice_in_dim(sparsity.first_blocks, colour, 2)
        return jax.lax.fori_loop(first, last, add_block, matrix)

    dtype = jnp.float32 if origin.size * value.size > DOUBLE_VALUES else value.dtype
    empty = jnp.zeros((origin.size, value.size), dtype)
    return jax.lax.fori_loop(0, len(sparsity.first_blocks) - 1, add_colour, empty)


def _shapes(params: PyTree) -> tuple[tuple[int, ...], ...]:
    """Of the arrays in the flattened parameters, where a complex one makes two."""
    leaves = jax.tree.leaves(eqx.filter(params, eqx.is_inexact_array))
    return tuple(leaf.shape or (1,) for leaf in leaves for _ in range(1 + jnp.iscomplexobj(leaf)))


def _slices(shapes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """For each axis and parameter, the number of the slice through it."""
    parts, first, axes = [], 0, max(map(len, shapes))
    for shape in shapes:
        numbers = (
            np.indices(shape).reshape(len(shape), -1) + np.cumsum([first, *shape[:-1]])[:, None]
        )
        parts.append(np.pad(numbers, ((0, axes - len(shape)), (0, 0)), "edge"))
        first += sum(shape)
    return np.concatenate(parts, axis=1)


@eqx.filter_jit
def _touched(
    equations: Equations,
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    slices: Array,
    count: int,
    dtype: np.dtype,
) -> Bool[Array, "slices unknowns"]:
    (origin, unflatten), size = flatten(params), equations.sources.shape[1]
    channel = None if equations.channels is None else equations.channels[0]

    def product(vector: Array) -> Array:
        matvec = equations.matrix(model(unflatten(vector)), channel)
        return as_operator(matvec, size, dtype)(jnp.ones(size, dtype))

    def touched(number: Array) -> Array:
        # NaN also passes through the factors that happen to be zero, in this channel or model.
        tangent = jnp.where((slices == number).any(axis=0), jnp.nan, 0).astype(origin.dtype)
        return jnp.isnan(jax.jvp(product, (origin,), (tangent,))[1])

    return jax.lax.map(touched, jnp.arange(count))


@functools.lru_cache(maxsize=2)
def _coloured(
    packed: bytes, shapes: tuple[tuple[int, ...], ...], unknowns: int, block: int
) -> Sparsity:
    bits = np.frombuffer(packed, np.uint8).reshape(-1, -(-unknowns // 8))
    supports = [
        np.flatnonzero(np.unpackbits(np.bitwise_and.reduce(bits[own]))) for own in _slices(shapes).T
    ]
    # Greedy colouring. The bits of a row's entry are the colours that touch it.
    taken, colours = [0] * unknowns, []
    for rows in map(np.ndarray.tolist, supports):
        near = functools.reduce(int.__or__, (taken[row] for row in rows), 0)
        colours.append((~near & (near + 1)).bit_length() - 1)
        for row in rows:
            taken[row] |= 1 << colours[-1]

    size = int(np.median([len(rows) for rows in supports if len(rows)] or [1]))
    groups: list[list[list[int]]] = [[] for _ in range(max(colours) + 1)]
    for number, (colour, rows) in enumerate(zip(colours, supports, strict=True)):
        rows = [*rows.tolist(), *[unknowns] * (-len(rows) % size)]
        groups[colour] += [[number, *rows[i : i + size]] for i in range(0, len(rows), size)]
    block = min(block, max(1, *map(len, groups)))
    for own in groups:
        own += [[len(colours), *[unknowns] * size]] * (-len(own) % block if own else block)
    table = np.concatenate(groups, dtype=np.int32).reshape(-1, block, 1 + size)
    first_blocks = np.cumsum([0, *map(len, groups)]) // block
    return Sparsity(*map(to_device, (colours, first_blocks, table[..., 0], table[..., 1:])))
