"""Random samples of a problem's sources."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv.compilation import filter_jit, jit, refresh
from jaxinv.forward.contract import checked_mix
from jaxinv.problem.objective import AbstractPart, AbstractProblem
from jaxinv.problem.observations import Observations
from jaxinv.problem.sample import ReceiverMix, Sample, SketchedData
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.sketch.padding import draw_narrower, has_traced_size, is_counter_based
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.two_sided import TwoSided
from jaxinv.trees import to_device

# Samples that change in size are filled up to 16, 64, 256, ... columns. Zero columns count as no
# solves, but where the fields would hold more values than this, they cost more than compiling.
LEAST_WIDTH, PADDED_VALUES = 16, 2**21

RECEIVER_STREAM = 2**31  # A `TwoSided` draws the W that its sketch of the sources would.

# One for all the parts of a problem, or one for each.
Sketches = AbstractSketch | Sequence[AbstractSketch]

_fold_in = jit(jax.random.fold_in)


def fold_in(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    return _fold_in(key, np.uint32(number))


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """`jax.random.split`, by the one program of `fold_in` where that gives the same."""
    if is_counter_based(key):
        return [fold_in(key, number) for number in range(count)]
    return list(jax.random.split(key, count))


def checked_sketches(sketch: Sketches) -> Sketches:
    for each in sketch if isinstance(sketch, list | tuple) and sketch else [sketch]:
        require_sketch(each)
    return sketch if isinstance(sketch, AbstractSketch) else tuple(sketch)


def per_part(problem: AbstractProblem, sketch: Sketches) -> Sequence[AbstractSketch]:
    count = len(problem.parts)
    if isinstance(sketch, AbstractSketch):
        return [sketch] * count
    if len(sketch) != count:
        raise ValueError(
            f"Give one sketch, or one for each of the {count} parts, not {len(sketch)}."
        )
    return sketch


def part_keys(problem: AbstractProblem, key: PRNGKeyArray) -> list[PRNGKeyArray]:
    return [key] if len(problem.parts) == 1 else split(key, len(problem.parts))


def draw_sample(
    problem: AbstractProblem, sketch: Sketches, key: PRNGKeyArray, padded: bool = False
) -> Sample:
    """For each part an independent random sample, or all its data if those cost no more.

    Args:
        padded: give it a shape that other sizes share, and so their compiled programs.
    """
    each = zip(problem.parts, per_part(problem, sketch), part_keys(problem, key), strict=True)
    return tuple(_draw_part(*arguments, padded) for arguments in each)


def mixed_sample(observations: Observations, mix: Array) -> SketchedData:
    """On the host, a mix that the problem does not allow is refused with a plain error."""
    return _mixed(observations, observations.checked_mix(mix), observations.sources)


def _draw_part(
    problem: AbstractPart, sketch: AbstractSketch, key: PRNGKeyArray, padded: bool
) -> SketchedData:
    observations, size = problem.observations, sketch.size
    if isinstance(sketch, TwoSided):
        sample = _draw_part(problem, sketch.sources, key, padded)
        return with_receivers(problem, sample, sketch, fold_in(key, RECEIVER_STREAM))
    if size >= problem.rank:
        return observations.exact
    width = _padded_width(problem, size) if padded else size
    inside = sketch.compressible and observations.mixable
    sources = problem.rank if inside else problem.forward.source_count
    if has_traced_size(sketch, key):
        sketch = sketch.resized(width)
    arguments = sketch, key, sources, to_device(size), width
    refresh(_drawn, *arguments)
    if observations.mixable:
        sample = _drawn_and_mixed(observations, inside, *arguments)
    else:
        draw = _compiled_draw if has_traced_size(sketch, key) else _drawn
        sample = mixed_sample(observations, draw(*arguments))
    return dataclasses.replace(sample, padding=np.array(width - size))


def with_receivers(
    problem: AbstractPart, sample: SketchedData, sketch: TwoSided, key: PRNGKeyArray
) -> SketchedData:
    """Skips the receiver sketch when solving for every receiver is no dearer, or not possible."""
    cost, rule = problem.forward.cost, sketch.receivers
    if cost.is_black_box:
        return sample
    count, size = cost.receivers, rule.size
    problem.observations.require_projectable(mixes=not isinstance(rule, Subset))
    if size >= count or cost.shares_fields(sample.mix):
        return sample
    # Filled up like the sources, so that the same sizes share their programs.
    width = min(size * sample.width(cost) // sample.size(cost), count)
    is_traced = has_traced_size(rule, key)
    draw = _compiled_draw if is_traced else _drawn
    mix = draw(rule.resized(width) if is_traced else rule, key, count, to_device(size), width)
    columns = sample.size(cost)
    leading = (columns if columns < size else size // 2) * rule.compressible
    return dataclasses.replace(sample, receivers=ReceiverMix(mix, *map(np.array, (size, leading))))


def _padded_width(problem: AbstractPart, size: int) -> int:
    cost, width = problem.forward.cost, LEAST_WIDTH
    while width < size:
        width *= 4
    width = min(width, problem.rank)
    # Devices share out whole ranges of columns, and those with only zeros would idle.
    return width if cost.fits(width, PADDED_VALUES) and cost.column_shares == 1 else size


def _drawn(
    sketch: AbstractSketch, key: PRNGKeyArray, sources: int, size: Array, width: int
) -> Array:
    if has_traced_size(sketch, key):
        return draw_narrower(sketch, key, sources, size)
    mix = checked_mix(sketch.draw(key, sources), sources)
    return jnp.pad(mix, ((0, 0), (0, width - sketch.size)))


_compiled_draw = filter_jit(_drawn)


@filter_jit
def _drawn_and_mixed(observations: Observations, inside: bool, *arguments: object) -> SketchedData:
    mix = _drawn(*arguments)  # pyright: ignore[reportArgumentType]
    return observations.mixed_inside(mix) if inside else observations.mixed(mix)


_mixed = filter_jit(Observations.mixed)
