"""The Gauss-Newton direction: a few CG steps on the linearized problem."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.inversion.observations import Sample
from jaxinv.inversion.preconditioner import Smoother
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.regularizers import linearize_penalty
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.physics.simulation import Derivative
from jaxinv.trees import flatten


class Direction(NamedTuple):
    step: Array  # in flattened parameters
    slope: Array  # of the objective along the step
    curvature: Array  # of the regularizer along the step, without its weight
    cg_steps: Array  # each took one tangent and one adjoint product


class Controls(NamedTuple):
    """Arrays, so that new values cause no new compilation."""

    weight: Array
    enough: Array  # the linearized squared residual at which to stop
    max_steps: Array
    rtol: Array


@eqx.filter_jit
def gauss_newton_direction(
    problem: Problem,
    params: Any,
    sample: Sample,
    simulated: Array,
    derivative: Derivative,
    smoother: Smoother,
    controls: Controls,
) -> Direction:
    """Reduce ½‖r + J p‖² + β R(params + p) by preconditioned CG, tracking r + J p."""
    origin, unflatten = flatten(params)
    _, to_model = jax.linearize(lambda x: flatten(problem.model(unflatten(x)))[0], origin)
    residual, to_residual = jax.linearize(sample.residual, simulated)
    penalty_gradient, penalty_product = linearize_penalty(problem.regularizer, params)
    precondition = smoother.at(params)

    def push(vector: Array) -> Array:
        return to_residual(derivative(to_model(vector)))

    def iterate(state: _State) -> _State:
        (gradient,) = jax.linear_transpose(push, origin)(state.residual)
        gradient = gradient + controls.weight * state.penalty_gradient
        smoothed = precondition(gradient)
        energy = matmul(gradient, smoothed)
        direction = energy / state.energy * state.direction - smoothed
        # Parameters in small units, such as 1/v², would overflow the squares below in float32.
        size = jnp.abs(direction).max()
        unit = divide(direction, size)
        change, bend = push(unit.astype(origin.dtype)), penalty_product(unit)
        curvature = matmul(change, change) + controls.weight * jnp.maximum(matmul(unit, bend), 0)
        length = divide(divide(energy, size), curvature)

        residual = state.residual + length * change
        first_energy = jnp.where(state.steps == 0, energy, state.first_energy)
        going = (energy > controls.rtol**2 * first_energy) & (length > 0)
        going &= matmul(residual, residual) > controls.enough
        going &= state.steps + 1 < controls.max_steps
        following = _State(
            state.step + length * unit,
            residual,
            state.penalty_gradient + length * bend,
            direction,
            energy,
            first_energy,
            # By conjugacy, this is the first gradient times the step.
            state.slope - length * divide(energy, size),
            state.steps + 1,
            going,
        )
        return jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)

    zero, one = jnp.zeros_like(origin), jnp.ones((), residual.dtype)
    start = _State(
        zero, residual, penalty_gradient, zero, one, one, 0 * one, jnp.array(0), jnp.array(True)
    )
    end = jax.lax.while_loop(lambda state: state.going, iterate, start)
    curvature = matmul(end.step, end.penalty_gradient - penalty_gradient)
    return Direction(end.step, end.slope, curvature, end.steps)


class _State(NamedTuple):
    step: Array
    residual: Array
    penalty_gradient: Array
    direction: Array
    energy: Array
    first_energy: Array
    slope: Array
    steps: Array
    going: Array
