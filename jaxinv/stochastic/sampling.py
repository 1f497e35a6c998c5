"""Random samples of a problem's sources."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv.forward.model import checked_mix
from jaxinv.problem.observations import Observations, SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.sketch.mixes import AbstractSketch
from jaxinv.sketch.padding import draw_narrower, has_traced_size, is_counter_based
from jaxinv.trees import to_device

# Samples that change in size are filled up to 16, 64, 256, ... columns. Zero columns count as no
# solves, but where the fields would hold more values than this, they cost more than compiling.
LEAST_WIDTH, PADDED_VALUES = 16, 2**21

_fold_in = jax.jit(jax.random.fold_in)


def fold_in(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    return _fold_in(key, np.uint32(number))


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """`jax.random.split`, by the one program of `fold_in` where that gives the same."""
    if is_counter_based(key):
        return [fold_in(key, number) for number in range(count)]
    return list(jax.random.split(key, count))


def draw_sample(
    problem: Problem, sketch: AbstractSketch, key: PRNGKeyArray, padded: bool = False
) -> SketchedData:
    """A random sample, or all the data if those cost no more.

    Args:
        padded: give it a shape that other sizes share, and so their compiled programs.
    """
    observations, size = problem.observations, sketch.size
    if size >= problem.rank:
        return observations.exact
    width = _padded_width(problem, size) if padded else size
    inside = sketch.compressible and observations.mixable
    sources = problem.rank if inside else problem.forward.source_count
    if has_traced_size(sketch, key):
        sketch = sketch.resized(width)
    arguments = sketch, key, sources, to_device(size), width
    if observations.mixable:
        sample = _drawn_and_mixed(observations, inside, *arguments)
    else:  # On the host, a mix that the problem does not allow is refused with a plain error.
        draw = eqx.filter_jit(_drawn) if has_traced_size(sketch, key) else _drawn
        sample = mixed_sample(observations, observations.checked_subset(draw(*arguments)))
    return dataclasses.replace(sample, padding=np.array(width - size))


def _padded_width(problem: Problem, size: int) -> int:
    equations, width = problem.forward.equations, LEAST_WIDTH
    while width < size:
        width *= 4
    width = min(width, problem.rank)
    # Devices share out whole ranges of columns, and those with only zeros would idle.
    is_cheap = width * equations.sources.shape[1] * equations.channel_count <= PADDED_VALUES
    return width if is_cheap and equations.column_shares == 1 else size


def _drawn(
    sketch: AbstractSketch, key: PRNGKeyArray, sources: int, size: Array, width: int
) -> Array:
    if has_traced_size(sketch, key):
        return draw_narrower(sketch, key, sources, size)
    mix = checked_mix(sketch.draw(key, sources), sources)
    return jnp.pad(mix, ((0, 0), (0, width - sketch.size)))


@eqx.filter_jit
def _drawn_and_mixed(observations: Observations, inside: bool, *arguments: object) -> SketchedData:
    mix = _drawn(*arguments)  # pyright: ignore[reportArgumentType]
    return observations.mixed_inside(mix) if inside else observations.mixed(mix)


mixed_sample = eqx.filter_jit(Observations.mixed)
