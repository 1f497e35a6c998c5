"""Maps from unconstrained parameters to a model."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.trees import Jittable
from jaxinv.validation import is_traced, require, require_finite, require_positive


class Log(eqx.Module):
    """The parameters are the model's natural logarithm, so the model stays positive."""

    def __call__(self, params: ArrayLike) -> Array:
        return jnp.exp(params)

    def inverse(self, model: ArrayLike) -> Array:
        require_positive("model", model)
        return jnp.log(jnp.asarray(model))


class Bounded(Jittable):
    """The model runs from `lower` to `upper` as tanh(params) runs from −1 to 1.

    Args:
        lower: a scalar, or an array that broadcasts to the model.
        upper: likewise.
        log: interpolate the model's logarithm, for a positive model that spans decades.
    """

    lower: Array
    upper: Array
    log: bool = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, log: bool = False) -> None:
        (require_positive if log else require_finite)("lower", lower)
        require_finite("upper", upper)
        if not is_traced(lower):
            require("upper", upper, lambda upper: upper > np.asarray(lower), "exceed lower")
        self.lower, self.upper, self.log = jnp.asarray(lower, float), jnp.asarray(upper, float), log

    def __call__(self, params: ArrayLike) -> Array:
        lower, upper = self._scaled(self.lower), self._scaled(self.upper)
        scaled = lower + (upper - lower) * (1 + jnp.tanh(params)) / 2
        return jnp.exp(scaled) if self.log else scaled

    def inverse(self, model: ArrayLike) -> Array:
        if not is_traced(self):
            lower, upper = np.asarray(self.lower), np.asarray(self.upper)
            bounds = "its bounds" if lower.ndim or upper.ndim else f"{lower:g} and {upper:g}"
            rule = f"lie strictly between {bounds}"
            require("model", model, lambda model: (lower < model) & (model < upper), rule)
        lower, upper, scaled = map(self._scaled, (self.lower, self.upper, model))
        return jnp.log((scaled - lower) / (upper - scaled)) / 2

    def _scaled(self, values: ArrayLike) -> Array:
        return jnp.log(jnp.asarray(values)) if self.log else jnp.asarray(values)
