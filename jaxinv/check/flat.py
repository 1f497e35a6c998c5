"""A function of pytrees, seen as a function of real vectors."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.solvers.solver import FLOAT64_ADVICE
from jaxinv.trees import as_arrays, flatten
from jaxinv.validation import require_finite_tree

# A check passes only where it would have seen a relative error of this size, in every leaf.
RESOLUTION = 2e-2


class FlatFunction:
    def __init__(self, function: Callable, params: PyTree) -> None:
        if not callable(function):
            found = type(function).__name__
            raise TypeError(f"A check takes a function, such as problem.misfit, not a {found}.")
        self.function, self.params = function, as_arrays(params)
        require_finite_tree("params", self.params)
        self.origin, unflatten = flatten(self.params)
        if not self.origin.size:
            raise ValueError("params must hold floating-point values, but has none.")
        self.unflatten = filter_jit(unflatten)  # One operation for each leaf would be slow.
        self.leaves = leaf_slices("params", self.params)
        self.eps = coarsest_rounding(self.params)

    def __call__(self, vector: Float[Array | np.ndarray, " inputs"]) -> Float[Array, " outputs"]:
        params = self.unflatten(jnp.asarray(vector, self.origin.dtype))
        result = flatten(as_arrays(self.function(params)))[0]
        if not result.size:
            raise ValueError("The function must return floating-point values, but returned none.")
        return result

    @property
    def single(self) -> bool:
        return self.eps > 1e-10

    def advice(self, cause: str) -> str:
        rounding = f" Rounding in float32 can cause this too. {FLOAT64_ADVICE}"
        return f"{cause} If there are iterative solves, tighten their rtol.{rounding * self.single}"


def leaf_slices(name: str, tree: PyTree) -> dict[str, slice]:
    """The place of each leaf in the flattened tree, by the leaf's name."""
    slices, start = {}, 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        if eqx.is_inexact_array(leaf) and leaf.size:
            stop = start + leaf.size * (2 if jnp.iscomplexobj(leaf) else 1)
            slices[name + jax.tree_util.keystr(path)], start = slice(start, stop), stop
    return slices


def coarsest_rounding(tree: PyTree) -> float:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """Checks draw and sum on the host in float64, so that only the function itself rounds."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def rms(values: np.ndarray) -> float:
    """It neither overflows nor underflows."""
    largest = float(np.abs(values).max())
    return (
        largest * float(np.sqrt(np.mean((values / largest) ** 2)))
        if 0 < largest < np.inf
        else largest
    )
