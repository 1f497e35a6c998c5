"""Pytrees: as real vectors, and as functions that JAX can transform."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float


class Jittable(eqx.Module):
    """A module that `jax.jit` takes directly, as it does the module's methods.

    `jit` hashes its function, and Equinox would hash the arrays inside. These hash by identity.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]
    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]


def holds_floats(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)


def as_arrays(tree: Any) -> Any:
    """`tree` with its floats as JAX arrays, so that `jit` traces them whatever their value."""

    def convert(leaf: Any) -> Any:
        if holds_floats(leaf):
            return jnp.asarray(leaf, jnp.result_type(leaf))
        return leaf

    return jax.tree.map(convert, tree)


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map`, for which a nested list of numbers is one array."""

    def is_listed(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    return jax.tree.map(
        lambda leaf: function(np.array(leaf) if is_listed(leaf) else leaf), tree, is_leaf=is_listed
    )


def flatten(tree: Any) -> tuple[Float[Array, " size"], Callable[[Array], Any]]:
    """The floating-point arrays of `tree` as one real vector, and the way back.

    A complex entry takes two places, so inner products and transposes need no conjugation. Other
    leaves, such as a network's activation functions, are put back as they were.
    """
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)
    vector, unravel = ravel_pytree(
        [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    )

    def unflatten(vector: Array) -> Any:
        leaves = [jax.lax.complex(*part) if len(part) == 2 else part[0] for part in unravel(vector)]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    return vector, unflatten
