"""Source encoding within groups, for noise that is no receiver's factor times a source's.

A mixed datum Σⱼ Dᵢⱼ Wⱼₖ has the variance Σⱼ sᵢⱼ² |Wⱼₖ|², which gives it its weight. Over all the
sources, the largest s at each receiver would drown the others, so a column mixes only sources
whose noise is alike. With errors relative to each datum, those are neighbours.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.problem.observations import Observations
from jaxinv.problem.problem import Problem
from jaxinv.problem.sample import SketchedData
from jaxinv.sketch.mixes import AbstractSketch
from jaxinv.sketch.two_sided import TwoSided, of_sources
from jaxinv.stochastic.sampling import split, with_receivers

MOST_SPREAD = 0.25  # the deviation of ln s among a group's sources, at a typical receiver


class SourceGroups(NamedTuple):
    labels: Int[Array, " sources"]  # −1 for a source without data
    scales: Float[Array, " sources"]  # even out the sources' noise within a group
    number: int


def filled_weights(weights: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """With the zeros filled in from s = a · amplitude + b, fitted at each frequency."""
    filled = np.array(weights, float)
    for index in np.ndindex(weights.shape[:-2]):
        own, sizes = filled[index], np.nan_to_num(amplitudes[index], posinf=0)
        if (given := own > 0).any():
            terms = np.c_[(own * sizes)[given], own[given] / own.max()]
            a, b = scipy.optimize.nnls(terms, np.ones(len(terms)))[0]
            own[~given] = 1 / np.maximum(a * sizes[~given] + b / own.max(), 1 / own.max())
    return np.where(filled > 0, filled, 1)


def source_groups(weights: np.ndarray, least: int) -> SourceGroups:
    """By bisection along the principal direction of ln s, into `least` groups or more."""
    matrix = weights.reshape(-1, weights.shape[-1])
    live = np.flatnonzero(matrix.any(axis=0))
    logs = np.log(np.where(matrix > 0, matrix, 1)[matrix.any(axis=1)])
    scales = np.exp(logs.mean(axis=0) - logs[:, live].mean())
    logs -= logs.mean(axis=0)

    def centred(group: np.ndarray) -> np.ndarray:
        return logs[:, group] - logs[:, group].mean(axis=1, keepdims=True)

    def squares(group: np.ndarray) -> float:
        """Never zero for two sources or more, so that a single one is never split."""
        return float(np.mean(centred(group) ** 2) * len(group)) + 1e-9 * (len(group) - 1)

    groups, sums = [live], [squares(live)]
    while len(groups) < min(least, len(live)) or sum(sums) > MOST_SPREAD**2 * len(live):
        group = groups.pop(worst := int(np.argmax(sums)))
        direction = np.linalg.svd(centred(group), full_matrices=False)[2][0]
        halves = np.array_split(group[np.argsort(direction * np.sign(direction[0] or 1))], 2)
        del sums[worst]
        groups += halves
        sums += map(squares, halves)
    labels = np.full(matrix.shape[1], -1)
    for number, group in enumerate(groups):
        labels[group] = number
    return SourceGroups(jnp.asarray(labels), jnp.asarray(scales, weights.dtype), len(groups))


def draw_local_sample(
    filled: Problem, given: Array, groups: SourceGroups, sketch: AbstractSketch, key: PRNGKeyArray
) -> SketchedData:
    """Each column of the sketch, cut down to one random group."""
    keys = split(key, 3)
    mix = of_sources(sketch).draw(keys[0], len(groups.labels))[:, : groups.number]
    sample = _mixed(filled.observations, given, groups, mix, keys[1])
    if isinstance(sketch, TwoSided):
        return with_receivers(filled, sample, sketch, keys[2])
    return sample


@filter_jit
def _mixed(
    observations: Observations, given: Array, groups: SourceGroups, mix: Array, key: PRNGKeyArray
) -> SketchedData:
    members = groups.labels[:, None] == jax.random.permutation(key, groups.number)[: mix.shape[1]]
    mix, weights = members * groups.scales[:, None] * mix, observations.entry_weights
    largest = weights.max(axis=-1, keepdims=True)  # In float32, small variances would underflow.
    noise = divide(largest, weights)
    variances = matmul(noise**2, jnp.abs(mix) ** 2)
    shares = divide(matmul(given * noise**2, jnp.abs(mix) ** 2), variances)
    # Filled entries hold no noise, so at the true model a datum's squared residual is its share.
    counts = members.sum(axis=0) * shares
    counts *= divide(given.sum(dtype=counts.dtype), jnp.sum(counts * shares))
    return dataclasses.replace(
        observations.each_source(),
        mix=mix,
        observed=matmul(observations.data, mix),
        weights=divide(largest, jnp.sqrt(variances)),
        multiplicity=counts,
    )
