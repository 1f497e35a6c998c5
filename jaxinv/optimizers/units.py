"""Making runs independent of the parameters' units, and checking a minimum in each of them.

A *block* is a part of the parameters that may have a unit of its own: a leaf, or one entry of a
small leaf.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide, root_mean_square
from jaxinv.linalg.operator import matmul, white_noise
from jaxinv.problem.entries import fields_in
from jaxinv.problem.linearization import linear_model, traced_linearization
from jaxinv.problem.objective import AbstractProblem, Maps
from jaxinv.problem.penalty import penalty_hvp
from jaxinv.problem.sample import Sample
from jaxinv.trees import flat_size, flatten

SMALL_LEAF, MOST_BLOCKS = 12, 48
# A block keeps its scale if its effect on the model is within this factor of the usual one.
NATURAL, NATURAL_PENALTY = 10, 1000
MOST_GAP = 0.01  # the share of the objective that one such step may promise at a minimum
DIAGONAL_PROBES = 4

Blocks = Int[np.ndarray, " params"]


def blocks_of(params: PyTree) -> Blocks:
    """The block of each flattened parameter. A network's many leaves make a single block."""
    sizes = [flat_size(leaf) for leaf in jax.tree.leaves(params)]
    by_entry = [part for size in sizes for part in ([1] * size if size <= SMALL_LEAF else [size])]
    sizes = by_entry if len(by_entry) <= MOST_BLOCKS else [size for size in sizes if size]
    return np.arange(len(sizes)).repeat(sizes) * (len(sizes) <= MOST_BLOCKS)


def leaves_under(params: PyTree, paths: Collection[tuple]) -> Bool[np.ndarray, " params"]:
    """Which flattened parameters lie at or below these paths."""
    fields = fields_in(params)
    flags = [any(path[: len(above)] == above for above in paths) for path, _ in fields]
    return np.repeat(flags, [flat_size(field) for _, field in fields])


@filter_jit
def unit_scales(
    maps: Maps, params: PyTree, precondition: Callable, is_penalized: Bool[Array, " params"]
) -> Float[Array, " params"]:
    """Factors on the preconditioner's steps, under which each block changes the model alike.

    A penalty already sets the proportions of its entries, so those keep a factor of one.
    """
    (origin, unflatten), blocks = flatten(params), blocks_of(params)
    noise = white_noise(origin.shape, origin.dtype) - 0.5
    variances = noise * precondition(noise)

    def models(vector: Array) -> list[Array]:
        models = [transform(unflatten(vector)) for transform in maps.transforms]
        return [leaf for leaf in jax.tree.leaves(models) if eqx.is_inexact_array(leaf)]

    def effect(block: Array) -> Array:
        """The largest relative change of the model in a typical step of this block."""
        inside = blocks == block
        changes = map(_relative, *jax.jvp(models, (origin,), (inside * (1 + noise),)))
        variance = divide(jnp.sum(inside * variances), jnp.sum(inside * noise**2))
        return jnp.array(list(changes)).max() * jnp.sqrt(jnp.abs(variance))

    effects = jax.vmap(effect)(jnp.arange(blocks.max() + 1))[blocks]
    usual = jnp.where(is_penalized, effects, 0).max()
    usual = jnp.where(_is_odd(usual, NATURAL_PENALTY), usual, 1)
    is_rescaled = _is_odd(effects / usual, NATURAL) & ~is_penalized
    return jnp.where(is_rescaled, divide(usual, effects), 1).astype(origin.dtype)


def _relative(model: Array, change: Array) -> Array:
    is_positive = (model.real > 0).all() & (model.dtype.kind != "c")
    size = jnp.where(is_positive, model.real, root_mean_square(model))
    # A model that starts at zero tells nothing about its unit.
    return jnp.max(jnp.abs(change) / jnp.where(size > 0, size, 1), initial=0)


def _is_odd(effect: Array, factor: float) -> Array:
    return (effect > 0) & jnp.isfinite(effect) & ((effect > factor) | (effect < 1 / factor))


class Gap(NamedTuple):
    decrease: Array
    objective: Array
    solves: Array


@filter_jit
def largest_gap(problem: AbstractProblem, params: PyTree, sample: Sample, weight: Array) -> Gap:
    """The most that a Gauss-Newton step would lower the objective, along directions of no unit.

    Those are each block's gradient, and the whole gradient over the Hessian's diagonal. The plain
    gradient would not do, since parameters in large units hide all others in it.
    """
    (origin, unflatten), blocks = flatten(params), blocks_of(params)
    count = int(blocks.max()) + 1
    products = 2 + DIAGONAL_PROBES + count
    point = traced_linearization(problem, params, sample, products)
    parts, push = linear_model(problem.maps, params, point.jacobians, point.sample, point.simulated)
    weights, objective = [part.loss_weights for part in parts], point.misfit

    def pulled(number: Array) -> Array:
        """The misfit's gradient for the number 0, and otherwise Jᵀ times random values."""
        keys = jax.random.split(jax.random.key(number), len(parts))
        noises = (jax.random.normal(k, p.residual.shape) for k, p in zip(keys, parts, strict=True))
        loads = [
            jnp.where(number == 0, w * part.residual, w**0.5 * noise).astype(part.residual.dtype)
            for w, part, noise in zip(weights, parts, noises, strict=True)
        ]
        return jax.linear_transpose(push, origin)(loads)[0]

    rows = jax.lax.map(pulled, jnp.arange(1 + DIAGONAL_PROBES))
    # The root of the diagonal of JᵀJ, to a modest factor. Its square could overflow.
    gradient, norms = rows[0], jnp.abs(rows[1:]).mean(axis=0)
    if (regularizer := problem.regularizer) is not None:
        penalty, slope = jax.value_and_grad(lambda vector: regularizer(unflatten(vector)))(origin)
        objective, gradient = objective + weight * penalty, gradient + weight * slope
    penalty_product = penalty_hvp(regularizer, params)
    signs = jnp.sign(white_noise(origin.shape, origin.dtype) - 0.5)
    # In the units that `norms` sets, the penalty adds about this much to a diagonal of ones.
    added = jnp.abs(
        weight * divide(penalty_product(divide(signs, norms).astype(origin.dtype)), norms)
    )
    scaled = divide(divide(gradient, norms) / (1 + added), norms)

    def gap(block: Array) -> Array:
        step = jnp.where(block == count, scaled, jnp.where(blocks == block, gradient, 0))
        step = divide(step, jnp.abs(step).max()).astype(origin.dtype)
        curvature = weight * jnp.maximum(matmul(step, penalty_product(step)), 0)
        curvature += sum(jnp.sum(w * r**2) for w, r in zip(weights, push(step), strict=True))
        slope = matmul(gradient, step)
        return divide(slope, curvature) * slope / 2

    solves = jnp.asarray(point.solves + products * point.product_solves)
    return Gap(jnp.nanmax(jax.lax.map(gap, jnp.arange(count + 1))), objective, solves)


@contextlib.contextmanager
def unless_reverse_only() -> Iterator[None]:
    """Methods that use only gradients take functions with a `custom_vjp`, which have no tangent."""
    try:
        yield
    except (TypeError, NotImplementedError) as error:
        if "custom_vjp" not in str(error) and "custom_lin" not in str(error):
            raise
