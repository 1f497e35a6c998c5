"""Sketches that pick sources instead of mixing them."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinv.sketch.mixes import AbstractSketch
from jaxinv.trees import canonical, to_device
from jaxinv.validation import require_key


class Subset(AbstractSketch):
    """Random sources, each scaled by √(sources / size). It suits any mask and any noise.

    Args:
        replace: let a source be drawn more than once, which adds variance.
    """

    replace: bool = eqx.field(static=True, default=False, kw_only=True)

    def draw(self, key: PRNGKeyArray, sources: int, /) -> Float[Array, "sources size"]:
        require_key(key)
        if self.size > sources and not self.replace:
            raise ValueError(
                f"A subset of {self.size} cannot be drawn from {sources} sources. "
                "Lower the size, or pass replace=True."
            )
        return selection(jax.random.choice(key, sources, (self.size,), self.replace), sources)


def selection(chosen: ArrayLike, sources: int) -> Float[Array, "sources size"]:
    """The mix that takes the `chosen` sources, scaled to stand for all."""
    units = np.arange(sources)[:, None] == canonical(chosen)
    return to_device(math.sqrt(sources / units.shape[1]) * units, float)
