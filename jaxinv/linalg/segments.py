"""Gathers and segment sums whose results repeat to the last bit on a GPU too.

A GPU scatters by atomic additions, so terms that share an index are added in a different order
in every run. Autodiff also makes such a scatter of every gather. The two functions here are each
other's transposes, and a GPU runs the sum as a sort and a segmented scan. Other devices add in a
fixed order anyway, and keep their plain scatter.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from jaxinv.compilation import jit
from jaxinv.linalg.fusion import opaque

Indices = Int[np.ndarray | Array, "..."]
Operand = np.ndarray | Array


def take(values: Operand, indices: Indices, axis: int = 0, *, fills: bool = False) -> Array:
    """`jnp.take`, for indices that are not negative.

    Args:
        fills: allow indices past the end, which read zero.
    """
    axis, shape = axis % values.ndim, values.shape
    operation = _Operation(False, axis, shape[axis], fills, *_survey(indices, shape[axis]))
    taken = _indexed.bind(jnp.asarray(values), _flat(indices, shape[axis]), operation=operation)
    return taken.reshape(shape[:axis] + indices.shape + shape[axis + 1 :])


def segment_sum(values: Operand, indices: Indices, count: int, axis: int = 0) -> Array:
    """`jax.ops.segment_sum` along an axis. A value whose index is `count` or more is dropped."""
    operation = _Operation(True, axis % values.ndim, count, True, *_survey(indices, count))
    return _indexed.bind(jnp.asarray(values), _flat(indices, count), operation=operation)


def add_rows(target: Array, values: Array, indices: Int[Array, " _"]) -> Array:
    """`target + segment_sum(...)` in place, for ascending indices. It is not differentiated."""
    ordered = functools.partial(ordered_add, is_sorted=True)
    return jax.lax.platform_dependent(
        target,
        values,
        indices,
        cuda=ordered,
        rocm=ordered,
        default=lambda target, values, indices: target.at[indices].add(values, mode="drop"),
    )


def ordered_add(
    target: Array, values: Array, indices: Array, is_sorted: bool, longest: int | None = None
) -> Array:
    """`target.at[indices].add(values)` as a GPU runs it. No two threads add to one place.

    Args:
        longest: the most terms in a segment, if known. The host then need not steer the loop.
    """
    count = len(target)
    places = jnp.arange(len(indices), dtype=indices.dtype)
    if not is_sorted:
        indices, order = jax.lax.sort((indices, places), num_keys=1, is_stable=True)
        values = values[order]

    def has_partner(distance: Array) -> Array:
        """Whether the term that lies so far ahead belongs to the same segment."""
        ahead = indices.at[places + distance].get(mode="fill", fill_value=-1)
        return (ahead == indices) & (indices < count)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, sums = state
        partners = jnp.where(has_partner(distance), places + distance, len(places))
        return 2 * distance, sums + sums.at[partners].get(mode="fill", fill_value=0)

    # Each pass doubles the number of terms that the first place of every segment has summed.
    start = jnp.ones((), indices.dtype), values
    if longest is None:
        _, sums = jax.lax.while_loop(lambda state: has_partner(state[0]).any(), double, start)
    else:
        passes = max(longest - 1, 0).bit_length()
        _, sums = jax.lax.fori_loop(0, passes, lambda _, state: double(state), start)
    is_first = (places == 0) | (indices != jnp.roll(indices, 1))
    targets = jnp.where(is_first & (indices < count), indices, count + places)
    options: dict = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
    return target.at[targets].add(sums, **options)


@dataclasses.dataclass(frozen=True)
class _Operation:
    sums: bool  # Otherwise it gathers.
    axis: int
    count: int  # the length of the axis that the indices point into
    fills: bool  # Some indices may lie past its end.
    is_sorted: bool
    longest: int | None  # the most times that one index occurs


def index_type(count: int) -> type[np.signedinteger]:
    """The type of indices into an array of so many values."""
    if count < 2**31:
        return np.int32
    if not jax.enable_x64.value:
        raise MemoryError(
            f"An array of {count:,} values needs 64-bit indices. Call "
            'jax.config.update("jax_enable_x64", True) first; arrays may still be float32.'
        )
    return np.int64


def _flat(indices: Indices, count: int) -> Array:
    return jnp.asarray(indices.reshape(-1), index_type(count))


def _survey(indices: Indices, count: int) -> tuple[bool, int | None]:
    """Whether the indices ascend, and the most times that one occurs, if the host knows them."""
    if not isinstance(indices, np.ndarray):
        return False, None
    counts = np.bincount(indices[indices < count])
    return bool((np.diff(indices.ravel()) >= 0).all()), int(counts.max(initial=0))


def _evaluate(values: Operand, indices: Operand, *, operation: _Operation, on_gpu: bool) -> Array:
    sums, axis, count, fills, is_sorted, longest = dataclasses.astuple(operation)
    values, indices = jnp.asarray(values), opaque(jnp.asarray(indices))
    if sums and on_gpu and len(indices):
        rows = jnp.moveaxis(values, axis, 0)
        empty = jnp.zeros(_resized(rows.shape, 0, count), values.dtype)
        return jnp.moveaxis(ordered_add(empty, rows, indices, is_sorted, longest), 0, axis)
    places, mode = (*[slice(None)] * axis, indices), "fill" if fills else "promise_in_bounds"
    options: dict = {"mode": mode, "indices_are_sorted": is_sorted, "wrap_negative_indices": False}
    if not sums:
        return values.at[places].get(fill_value=0, **options)
    return (
        jnp.zeros(_resized(values.shape, axis, count), values.dtype)
        .at[places]
        .add(values, **options)
    )


def _resized(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


@functools.partial(jit, static_argnames="operation")
def _compiled(values: Operand, indices: Operand, operation: _Operation) -> Array:
    return _indexed.bind(values, indices, operation=operation)


def _run(values: Operand, indices: Operand, *, operation: _Operation) -> Array:
    with jax.disable_jit(False):
        return _compiled(values, indices, operation)


def _output_type(
    values: ShapedArray, indices: ShapedArray, *, operation: _Operation
) -> ShapedArray:
    length = operation.count if operation.sums else indices.shape[0]
    return values.update(shape=_resized(values.shape, operation.axis, length))


def _tangent(tangent: Operand, _: Operand, indices: Operand, *, operation: _Operation) -> Array:
    return _indexed.bind(tangent, indices, operation=operation)


def _transpose(
    cotangent: Operand | ad.Zero, _: object, indices: Operand, *, operation: _Operation
) -> tuple[Array, None]:
    transposed = dataclasses.replace(operation, sums=not operation.sums)
    return _indexed.bind(ad.instantiate_zeros(cotangent), indices, operation=transposed), None


def _batch(
    _: object, operands: Sequence[Operand], axes: Sequence[int | None], *, operation: _Operation
) -> tuple[Array, int | None]:
    (values, indices), (value_axis, index_axis) = operands, axes
    axis, count = operation.axis, operation.count
    if index_axis is None:
        shifted = dataclasses.replace(
            operation, axis=axis + (value_axis is not None and value_axis <= axis)
        )
        return _indexed.bind(values, indices, operation=shifted), value_axis
    if value_axis is None and not operation.sums:
        rows = jnp.moveaxis(indices, index_axis, 0)
        return take(values, rows, axis, fills=operation.fills), axis
    # Each member of the batch has indices of its own, so the members are laid end to end.
    values, indices = jax.vmap(lambda *each: each, tuple(axes), (axis, 0))(values, indices)
    members, before, after = len(indices), values.shape[:axis], values.shape[axis + 2 :]
    starts = count * np.arange(members, dtype=index_type(members * count))[:, None]
    result = _indexed.bind(
        values.reshape(*before, math.prod(values.shape[axis : axis + 2]), *after),
        jnp.where(indices < count, starts + indices, members * count).ravel(),
        operation=dataclasses.replace(operation, count=members * count, is_sorted=False),
    )
    length = count if operation.sums else indices.shape[1]
    return result.reshape(*before, members, length, *after), axis


_indexed = Primitive("jaxinv_indexed")
_indexed.def_impl(_run)
_indexed.def_abstract_eval(_output_type)
for platform in None, "cuda", "rocm":
    lowering = functools.partial(_evaluate, on_gpu=platform is not None)
    mlir.register_lowering(_indexed, mlir.lower_fun(lowering, multiple_results=False), platform)
ad.defjvp(_indexed, _tangent, None)
ad.primitive_transposes[_indexed] = _transpose
batching.fancy_primitive_batchers[_indexed] = _batch
