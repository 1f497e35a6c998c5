"""Gauss-Newton steps in a trust region, with JAX's control flow in place of Python's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.optimizers.direction import CORNERS, Direction
from jaxinv.optimizers.normal_equations import Controls, gauss_newton_direction
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.optimizers.trust_region import ACCEPTABLE, GOOD, MAX_TRIALS, POOR
from jaxinv.problem.linearization import traced_linearization
from jaxinv.problem.objective import AbstractProblem, objective_or_nan
from jaxinv.problem.penalty import Duals, next_duals
from jaxinv.problem.sample import Sample
from jaxinv.trees import flatten

CG_RTOL = 1e-3


class Step(NamedTuple):
    vector: Array  # the flattened parameters after it
    duals: Duals
    radius: Array
    solves: Array
    chi2: Array  # before it, like the gap
    gap: Array  # to the minimum, as a share of the objective; infinite if CG was cut short
    is_stuck: Array


class _Trial(NamedTuple):
    radius: Array
    step: Array
    size: Array
    ratio: Array  # of the actual decrease to the predicted one
    number: Array


def gauss_newton_step(
    problem: AbstractProblem,
    like: PyTree,
    sample: Sample,
    preconditioning: Preconditioning,
    cg_steps: int,
    last: Step,
) -> Step:
    origin, unflatten = last.vector, flatten(like)[1]
    params, weight = unflatten(origin), problem.regularization_weight
    weight = jnp.zeros((), origin.dtype) if weight is None else weight.squeeze()
    point = traced_linearization(problem, params, sample, 2 * cg_steps)
    regularizer = problem.regularizer or (lambda _: jnp.zeros(()))
    penalty, slope = jax.value_and_grad(lambda vector: regularizer(unflatten(vector)))(origin)
    aims, value = jnp.full(len(sample), -jnp.inf), point.misfit + weight * penalty
    direction = gauss_newton_direction(
        problem.maps,
        params,
        point.jacobians,
        point.sample,
        point.simulated,
        slope,
        preconditioning,
        last.duals,
        Controls(weight, aims, jnp.array(cg_steps), jnp.array(CG_RTOL), last.radius),
    )
    # The solves' errors can hide a gain of this size, so such a step is taken on trust.
    rounding = jnp.finfo(origin.dtype).eps ** 0.5 * jnp.abs(value)

    def tried(earlier: _Trial) -> _Trial:
        step, size, decrease = _within(direction, earlier.radius)
        gain = value - objective_or_nan(problem, unflatten(origin + step), sample)
        ratio = jnp.where((decrease <= rounding) & (gain >= -rounding), 1, gain / decrease)
        ratio = jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf).astype(origin.dtype)
        radius = jnp.where(ratio < POOR, size / jnp.where(ratio > -1, 2, 4), earlier.radius)
        radius = jnp.where((ratio > GOOD) & (size >= radius), 2 * radius, radius)
        return _Trial(radius.astype(origin.dtype), step, size, ratio, earlier.number + 1)

    lowest = jnp.array(-jnp.inf, origin.dtype)
    trial = jax.lax.while_loop(
        lambda trial: (trial.ratio < ACCEPTABLE) & (trial.number < MAX_TRIALS),
        tried,
        _Trial(last.radius, jnp.zeros_like(origin), last.radius, lowest, jnp.array(0)),
    )
    whole, size, decrease = _within(direction, jnp.array(jnp.inf))
    is_accepted, is_cut = trial.ratio >= ACCEPTABLE, size > last.radius
    is_cut |= (direction.iterations >= cg_steps) & (decrease > rounding)
    products = 2 * direction.iterations * point.product_solves
    return Step(
        origin + jnp.where(is_accepted, trial.step, 0),
        next_duals(problem.regularizer, params, whole, last.duals),
        jnp.where(is_accepted, trial.radius, last.radius),
        last.solves + point.solves + products + trial.number * point.simulation_solves,
        point.chi2.astype(origin.dtype),
        jnp.where(is_cut, jnp.inf, decrease / jnp.abs(value).clip(1e-30)).astype(origin.dtype),
        ~is_accepted,
    )


def _within(direction: Direction, radius: Array) -> tuple[Array, Array, Array]:
    """`Path.within`: the step, its size and its decrease."""
    sizes, decreases, steps = (
        jnp.concatenate([jnp.zeros_like(rows[:1]), rows])
        for rows in (direction.sizes, direction.decreases, direction.steps)
    )
    corners = 1 + jnp.sum(direction.iterations > 2 ** np.arange(CORNERS - 1))
    is_cut = (sizes > radius).any()
    end = jnp.where(is_cut, jnp.argmax(sizes > radius), corners)
    left = jnp.where(is_cut, (sizes[end] - radius) / (sizes[end] - sizes[end - 1]), 0)
    step = (left * steps[end - 1] + (1 - left) * steps[end]).astype(steps.dtype)
    decrease = decreases[end] - (decreases[end] - decreases[end - 1]) * left**2
    return step, jnp.minimum(sizes[end], radius).astype(steps.dtype), decrease
