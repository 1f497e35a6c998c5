"""The transform of waveform inversion."""

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.physics.acoustic.velocity import squared_slowness, velocity
from jaxinv.problem.transforms import Bounded
from jaxinv.trees import Jittable, is_traced
from jaxinv.validation import require, require_positive


class VelocityBounds(Jittable):
    """`Bounded` for a squared slowness 1/v², with its bounds given as velocities.

    Args:
        slowest: a scalar, or an array that broadcasts to the model.
        fastest: the same, and above `slowest`.
    """

    bounded: Bounded

    def __init__(self, slowest: ArrayLike, fastest: ArrayLike) -> None:
        require_positive("slowest", slowest)
        if not is_traced(slowest):
            require("fastest", fastest, lambda v: v > np.asarray(slowest), "exceed slowest")
        self.bounded = Bounded(squared_slowness(fastest), squared_slowness(slowest), log=True)

    def __call__(self, params: ArrayLike) -> Array:
        return self.bounded(params)

    def inverse(self, model: ArrayLike) -> Array:
        """The parameters of a model, which is `ji.squared_slowness(velocity)`."""
        if not is_traced(self):
            low, high = (np.asarray(velocity(m)) for m in (self.bounded.upper, self.bounded.lower))
            bounds = "its bounds" if low.ndim or high.ndim else f"{low:g} and {high:g}"
            rule = f"lie strictly between {bounds} (the model is ji.squared_slowness(velocity))"
            require("velocity", velocity(model), lambda v: (low < v) & (v < high), rule)
        return self.bounded.inverse(model)
