"""Mixes that are filled up with zero columns, so that several sizes share one compiled program."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PRNGKeyArray

from jaxinv.sketch.mixes import AbstractSketch, Gaussian, Rademacher
from jaxinv.sketch.subsets import Subset


def is_counter_based(key: PRNGKeyArray) -> bool:
    """Whether each number that the key gives depends on its flat index alone, as by default."""
    is_threefry = "threefry2x32" in str(jax.random.key_impl(key))
    return is_threefry and jax.config.values["jax_threefry_partitionable"]


def has_traced_size(sketch: AbstractSketch, key: PRNGKeyArray) -> bool:
    """Whether `draw_narrower` knows this rule. A subclass may draw in any other way."""
    return type(sketch) in (Gaussian, Rademacher, Subset) and is_counter_based(key)


def draw_narrower(
    sketch: AbstractSketch, key: PRNGKeyArray, sources: int, size: Int[Array, ""]
) -> Inexact[Array, "sources width"]:
    """What `sketch.resized(size)` draws, followed by zeros, for a size that may be traced."""
    mix, columns = sketch.draw(key, sources), jnp.arange(sketch.size)
    if not isinstance(sketch, Subset):
        # A smaller array is the start of a larger one, in flat order.
        places = jnp.arange(sources)[:, None] * size + columns
        mix = mix.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(columns < size, mix * jnp.sqrt(sketch.size / size.astype(mix.dtype)), 0)
