"""A function of pytrees, seen as a function of real vectors."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxinv.solvers.solver import FLOAT64_ADVICE
from jaxinv.trees import as_arrays, flatten
from jaxinv.validation import require_finite_tree


class FlatFunction:
    def __init__(self, function: Callable, params: PyTree) -> None:
        if not callable(function):
            found = type(function).__name__
            raise TypeError(f"A check takes a function, such as problem.misfit, not a {found}.")
        self.function, self.params = function, as_arrays(params)
        require_finite_tree("params", self.params)
        self.origin, self.unflatten = flatten(self.params)
        if not self.origin.size:
            raise ValueError("params must hold floating-point values, but has none.")
        self.single = jnp.finfo(self.origin.dtype).bits < 64

    def __call__(self, vector: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        result = flatten(as_arrays(self.function(self.unflatten(vector))))[0]
        if not result.size:
            raise ValueError("The function must return floating-point values, but returned none.")
        return result

    def advice(self, cause: str) -> str:
        rounding = f" Rounding in float32 can cause this too. {FLOAT64_ADVICE}"
        return f"{cause} If there are iterative solves, tighten their rtol.{rounding * self.single}"
