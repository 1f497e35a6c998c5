"""Which rows of A(m) u each parameter touches, found by probing, and a colouring of that.

Parameters that touch no row in common share one `jvp` of the operator, as in the column colouring
of Curtis, Powell and Reid. A grid's cells need 2ⁿ colours in n dimensions.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.equations import Equations
from jaxinv.forward.simulation import Derivative
from jaxinv.linalg.operator import as_operator
from jaxinv.trees import flatten, to_device

BLOCK_VALUES = 2**18  # of the data's changes that are held at a time
LONGEST_VECTOR = 256  # A longer one, such as a mesh's cells, is probed as a square.

Shapes = tuple[tuple[int, ...], ...]


class Sparsity(NamedTuple):
    """The rows of A(m) u that each parameter touches, in groups of one size.

    Filler groups and rows have numbers past the end.
    """

    colours: Int[Array, " params"]
    first_blocks: Int[Array, " bounds"]  # of each colour, and the end
    params: Int[Array, "blocks groups"]
    rows: Int[Array, "blocks groups rows"]


def probe_count(params: PyTree) -> int:
    """About the products of one vector that `find_sparsity` takes."""
    return sum(sum(_folded(shape)) for shape in _shapes(params))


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

    def probed(slices: np.ndarray) -> np.ndarray:
        arguments = to_device(slices), int(slices.max()) + 1, derivative.fields.dtype
        return np.asarray(_touched(equations, model, params, *arguments))

    known = getattr(model, "touched_rows", None)
    touched = known() if known else probed(_slices(shapes))
    lengths = np.cumsum([length for shape in shapes for length in _folded(shape)])
    counts = (axis.sum(axis=0) for axis in np.split(touched, lengths[:-1]))
    crowding = sum(
        (np.prod if _folded(shape) == shape else np.max)([next(counts) for _ in _folded(shape)], 0)
        for shape in shapes
    )
    if np.max(crowding) > most_colours:
        return None
    probes = _Probes(shapes, touched.shape[1], np.packbits(touched, axis=1).tobytes())
    if any(_folded(shape) != shape for shape in shapes):
        # A folded vector's slices also cross at cells that are far from a row. But no row has two
        # candidates of one colour, so a probe of each colour leaves only the true ones.
        colours = _coloured(probes)[1]
        packed = probes.touched + np.packbits(probed(np.array([colours])), axis=1).tobytes()
        probes = probes._replace(touched=packed, colours=colours)
    return _grouped(probes, max(1, BLOCK_VALUES // data_size))


class _Probes(NamedTuple):
    """What they found, in a form that can be hashed."""

    shapes: Shapes
    unknowns: int
    touched: bytes  # a bit for each slice and row
    colours: tuple[int, ...] | None = None  # the parameters' slices in a second round


def _shapes(params: PyTree) -> Shapes:
    """Of the arrays in the flattened parameters, where a complex one makes two."""
    leaves = jax.tree.leaves(eqx.filter(params, eqx.is_inexact_array))
    return tuple(leaf.shape or (1,) for leaf in leaves for _ in range(1 + jnp.iscomplexobj(leaf)))


def _folded(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) > 1 or (size := math.prod(shape)) <= LONGEST_VECTOR:
        return shape
    width = math.isqrt(size)
    return -(-size // width), width


def _slices(shapes: Shapes) -> np.ndarray:
    """For each axis and parameter, the number of the slice through it."""
    parts, first, axes = [], 0, max(len(_folded(shape)) for shape in shapes)
    for shape in shapes:
        folded = _folded(shape)
        numbers = np.array(np.unravel_index(np.arange(math.prod(shape)), folded))
        numbers += np.cumsum([first, *folded[:-1]])[:, None]
        parts.append(np.pad(numbers, ((0, axes - len(folded)), (0, 0)), "edge"))
        first += sum(folded)
    return np.concatenate(parts, axis=1)


@filter_jit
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


@functools.lru_cache(maxsize=4)
def _coloured(probes: _Probes) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """Each parameter's rows, and its greedy colour."""
    bits = np.frombuffer(probes.touched, np.uint8).reshape(-1, -(-probes.unknowns // 8))
    slices = _slices(probes.shapes)
    if probes.colours is not None:
        slices = np.vstack([slices, slices.max() + 1 + np.array(probes.colours)])
    shared = (np.bitwise_and.reduce(bits[own]) for own in slices.T)
    supports = [np.flatnonzero(np.unpackbits(each).view(bool)) for each in shared]
    # The bits of a row's entry are the colours that touch it.
    taken, colours = [0] * probes.unknowns, []
    for rows in map(np.ndarray.tolist, supports):
        near = functools.reduce(int.__or__, (taken[row] for row in rows), 0)
        colours.append((~near & (near + 1)).bit_length() - 1)
        for row in rows:
            taken[row] |= 1 << colours[-1]
    return supports, tuple(colours)


@functools.lru_cache(maxsize=2)
def _grouped(probes: _Probes, block: int) -> Sparsity:
    (supports, colours), unknowns = _coloured(probes), probes.unknowns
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
