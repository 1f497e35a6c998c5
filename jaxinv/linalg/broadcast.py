"""A broadcast of several arrays, whose transpose sums them all in one pass.

A stencil's gradient sums a product over the columns for each neighbour. XLA's CPU backend copies
the operands of each such sum, but fuses a variadic reduction, which is then 4 to 10 times as fast.
Autodiff never emits one, and no custom rule of JAX's survives both `vmap` and transposition.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def broadcast_columns(arrays: Sequence[Array], width: int) -> list[Array]:
    """Arrays of one shape and type, each repeated along a new last axis."""
    return _columns.bind(*arrays, width=width, sums=False)


def _evaluate(*arrays: Array, width: int, sums: bool) -> Sequence[Array]:
    if not sums:
        return [jnp.broadcast_to(each[..., None], (*each.shape, width)) for each in arrays]
    if jax.device_count() > 1:
        # XLA has no all-reduce for a variadic reduction, and would gather every device's sums.
        return [each.sum(axis=-1) for each in arrays]
    zeros = [jnp.zeros((), each.dtype) for each in arrays]
    last = arrays[0].ndim - 1
    return jax.lax.reduce(list(arrays), zeros, lambda a, b: list(map(operator.add, a, b)), [last])


def _output_types(*types: ShapedArray, width: int, sums: bool) -> Sequence:
    return jax.make_jaxpr(functools.partial(_evaluate, width=width, sums=sums))(*types).out_avals


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *_: object, width: int, sums: bool
) -> list[Array]:
    return _columns.bind(*map(ad.instantiate_zeros, cotangents), width=width, sums=not sums)


def _batch(
    _: object, arrays: Sequence[Array], axes: Sequence[int | None], *, width: int, sums: bool
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _columns.bind(*arrays, width=width, sums=sums), [None] * len(arrays)
    stacked = jax.vmap(lambda *each: each, tuple(axes))(*arrays)
    return _columns.bind(*stacked, width=width, sums=sums), [0] * len(arrays)


_columns = Primitive("jaxinv_columns")
_columns.multiple_results = True
_columns.def_impl(_evaluate)
_columns.def_abstract_eval(_output_types)
mlir.register_lowering(_columns, mlir.lower_fun(_evaluate))
ad.deflinear2(_columns, _transpose)
batching.fancy_primitive_batchers[_columns] = _batch
