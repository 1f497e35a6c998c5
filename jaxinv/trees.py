"""Pytrees: as real vectors, and as functions that JAX can transform."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

Module = TypeVar("Module", bound=eqx.Module)
Value = TypeVar("Value")


class Jittable(eqx.Module):
    """A module that `jax.jit` takes directly, as it does the module's methods.

    `jit` hashes its function, and Equinox would hash the arrays inside. These hash by identity.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]
    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]


@jax.tree_util.register_pytree_node_class
class Deferred(Generic[Value]):
    """A pytree that is computed when it is first used, or passed to a transformation of JAX."""

    def __init__(self, compute: Callable[[], Value] | None) -> None:
        self._compute = compute

    @functools.cached_property
    def value(self) -> Value:
        assert self._compute is not None
        # Its inputs are known, so its arrays must be too, even if it is first used under `jit`.
        with eval_context():
            return self._compute()

    @property
    def is_known(self) -> bool:
        return "value" in vars(self)

    def tree_flatten(self) -> tuple[tuple[Value], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Deferred":
        known = cls(None)
        known.value = children[0]
        return known


def replaced(module: Module, **fields: object) -> Module:
    """A copy with other fields, static ones too, for which `__init__` does not run.

    Equinox would never free a copy that `copy.copy` made.
    """
    copy = jax.tree.map(lambda leaf: leaf, module)
    for name, value in fields.items():
        object.__setattr__(copy, name, value)
    return copy


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*arrays: object) -> ModuleType:
    """NumPy if all are known, since each eager operation of JAX compiles a program."""
    return jnp if is_traced(arrays) else np


def canonical(
    values: object, dtype: DTypeLike | None = None, *, least: type = bool
) -> np.ndarray | Array:
    """`values` in the type that JAX would give them, but in NumPy unless they are traced.

    Args:
        least: `float` promotes whole numbers, and leaves float32 and complex values as they are.
    """
    module = array_module(values)
    if not isinstance(values, jax.Array | float | complex):
        values = module.asarray(values)
    return module.asarray(values, jnp.result_type(dtype or jnp.result_type(values, least)))


def to_device(values: object, dtype: DTypeLike | None = None, *, least: type = bool) -> Array:
    """`jnp.asarray` of the `canonical` values, which compiles nothing."""
    if isinstance(values, jax.Array):
        dtype = jnp.result_type(dtype or jnp.result_type(values, least))
        if values.dtype == dtype and not values.weak_type:
            return values
    values = canonical(values, dtype, least=least)
    # A copy, since the device may share memory with it, which the caller could change.
    return values if isinstance(values, jax.Array) else jax.device_put(values.copy())


def holds_floats(leaf: object) -> bool:
    return isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)


def as_arrays(tree: PyTree) -> PyTree:
    """`tree` with its floats as JAX arrays, so that `jit` traces them whatever their value."""

    def convert(leaf: PyTree) -> PyTree:
        if holds_floats(leaf):
            return to_device(leaf)
        return leaf

    return jax.tree.map(convert, tree)


def map_arrays(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`jax.tree.map`, for which a nested list of numbers is one array."""

    def is_listed(node: object) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    return jax.tree.map(
        lambda leaf: function(np.array(leaf) if is_listed(leaf) else leaf), tree, is_leaf=is_listed
    )


def flat_size(tree: PyTree) -> int:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves)


def flatten(tree: PyTree) -> tuple[Float[Array, " size"], Callable[[Array], PyTree]]:
    """The floating-point arrays of `tree` as one real vector, and the way back.

    A complex entry takes two places, so inner products and transposes need no conjugation. Other
    leaves, such as a network's activation functions, are put back as they were.
    """
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)
    vector, unravel = ravel_pytree(
        [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    )

    def unflatten(vector: Array) -> PyTree:
        leaves = [jax.lax.complex(*part) if len(part) == 2 else part[0] for part in unravel(vector)]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    return vector, unflatten
