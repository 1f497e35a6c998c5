"""Conjugate gradients on the normal equations, with short recurrences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.krylov.system import STEPS_PER_UNKNOWN, FlatSystem
from jaxinv.linalg.columns import divide, safe_norm
from jaxinv.linalg.iteration import Goal, LinearResult, Progress
from jaxinv.linalg.linear_map import adjoint_of
from jaxinv.linalg.operator import matmul

Smoother = Callable[[Array], Array] | None


class _State(NamedTuple):
    residual: Array
    direction: Array
    slope: Array  # the norm of the last gradient
    operator_norm: Array
    least_gain: Array  # of A along any direction so far
    least_gradient: Array  # before the smoother
    first_gradient: Array
    floor_step: Array  # the step at which the gradient fell to its rounding error, or -1


def conjugate_gradients(system: FlatSystem, goal: Goal, smoother: Smoother) -> LinearResult:
    """CGLS on (I − Q Qᴴ) A S, where Q spans A W, with the part in W kept optimal throughout."""
    start, step = _recurrence(system, system.b, smoother)
    result, last = system.run(step, start, goal, (len(system.subspace), 2), is_normal=True)
    # A smoother of low rank leaves a large gradient, which is no effect of rounding.
    is_small = last.least_gradient <= jnp.finfo(last.slope.dtype).eps ** 0.5 * last.first_gradient
    gradient = jnp.where(is_small | (smoother is None), last.least_gradient, 0)
    return system.with_accuracy(result, gradient, last.least_gain)


def solve_normal_equations(system: FlatSystem, y: Array, smoother: Smoother) -> Array:
    """(AᴴA + d² I)⁻¹ y, which is the least-squares solution for y / d in the damping's rows."""
    start, step = _recurrence(system, system.in_damping_rows(y), smoother)
    _, end = jax.lax.while_loop(
        lambda state: ~state[1].exhausted & (state[0] < STEPS_PER_UNKNOWN * system.unknowns),
        lambda state: (state[0] + 1, step(*state)),
        (jnp.array(0), start),
    )
    return end.value


def _recurrence(
    system: FlatSystem, b: Array, smoother: Smoother
) -> tuple[Progress, Callable[[Array, Progress], Progress]]:
    """The first iterate, and the step."""
    subspace, images = system.augmentation()
    domain, eps = system.operator.domain, jnp.finfo(b.dtype).eps

    def progress(x: Array, exhausted: Array, state: _State) -> Progress:
        return Progress(system.shaped(x), system.data_part(state.residual), exhausted, state)

    def step(index: Array, last: Progress) -> Progress:
        old, residual = last.own, last.own.residual
        gradient = system.adjoint(residual)
        plain = safe_norm(gradient)
        if smoother is not None:
            gradient = adjoint_of(smoother, domain, system.shaped(gradient)).ravel()
        # Ratios of norms stand in for ratios of their squares, which could overflow.
        slope, size = safe_norm(gradient), safe_norm(residual)
        operator_norm = jnp.maximum(old.operator_norm, divide(slope, size))
        exhausted = ~(slope > 4 * eps * operator_norm * size)
        least_gradient = jnp.minimum(old.least_gradient, plain)
        floor_step = jnp.where(exhausted & (old.floor_step < 0), index, old.floor_step)
        if system.damping is not None:
            # So small a gradient can still hide a large error, where A is weaker than the damping.
            # Unless that error is negligible, the run goes on for two to four times the steps.
            error = divide(divide(plain, system.damping), system.damping)
            is_exact = error <= eps**0.75 * safe_norm(last.value)
            is_vague = system.is_vague(last.value, least_gradient, old.least_gain)
            has_waited = index >= jnp.where(is_vague, 4, 2) * floor_step
            exhausted = (floor_step >= 0) & (is_exact | has_waited)
        direction = gradient + divide(slope, old.slope) ** 2 * old.direction
        unit = divide(direction, safe_norm(direction))
        move = unit if smoother is None else smoother(system.shaped(unit)).ravel()
        image = system.apply(move)
        shares = matmul(images.conj(), image)
        move, image = move - matmul(shares, subspace), image - matmul(shares, images)
        gain = safe_norm(image)
        # This is the exact line search, which stays stable once the gradient is only rounding.
        descent = matmul(gradient, unit.conj()).real
        length = divide(divide(descent, gain, ~exhausted), gain)
        x, residual = last.value.ravel() + length * move, residual - length * image
        # Rounding brings A W back into the residual, which would hide the end and then grow.
        shares = matmul(images.conj(), residual)
        x, residual = x + matmul(shares, subspace), residual - matmul(shares, images)
        state = _State(
            residual,
            direction,
            slope,
            jnp.maximum(operator_norm, gain),
            jnp.where(gain > 0, jnp.minimum(old.least_gain, divide(gain, safe_norm(move))), 0),
            least_gradient,
            jnp.where(index == 0, plain, old.first_gradient),
            floor_step,
        )
        return progress(x, exhausted, state)

    shares, zero = matmul(images.conj(), b), jnp.zeros((), b.real.dtype)
    x, residual = matmul(shares, subspace), b - matmul(shares, images)
    first = _State(
        residual, jnp.zeros_like(x), zero, zero, zero + jnp.inf, zero + jnp.inf, zero, jnp.array(-1)
    )
    return progress(x, jnp.array(False), first), step
