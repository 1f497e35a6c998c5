"""Random samples of a problem's sources."""

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv.inversion.observations import Sample
from jaxinv.inversion.problem import Problem
from jaxinv.physics.forward import checked_mix
from jaxinv.sketch.mixes import AbstractSketch


def draw_sample(problem: Problem, sketch: AbstractSketch, key: PRNGKeyArray) -> Sample:
    """A random sample, or all the data if those cost no more."""
    if sketch.size >= problem.rank:
        return problem.observations.exact
    # Outside jit, a mix that the problem does not allow is refused with a plain error.
    return (eqx.filter_jit(_draw) if problem.observations.mixable else _draw)(problem, sketch, key)


def _draw(problem: Problem, sketch: AbstractSketch, key: PRNGKeyArray) -> Sample:
    observations, sources = problem.observations, problem.forward.source_count
    if sketch.compressible and observations.mixable:
        return observations.mixed_inside(sketch.draw(key, problem.rank))
    return observations.mixed(checked_mix(sketch.draw(key, sources), sources))
