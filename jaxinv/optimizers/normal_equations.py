"""The Gauss-Newton direction: a few CG steps on the linearized problem."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.forward.simulation import Derivative
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.optimizers.preconditioner import Smoother
from jaxinv.optimizers.trust_region import Path
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import linearize_penalty
from jaxinv.trees import flatten

# The iterates after 1, 2, 4, ... steps are kept, and the last.
CORNERS = 10


class Direction(NamedTuple):
    """CG iterates in flattened parameters, a row each. Rows beyond the last iterate are zero."""

    steps: Array
    sizes: Array  # in the maximum norm
    decreases: Array  # of the quadratic model
    curvature: Array  # of the regularizer along the last, without its weight
    cg_steps: Array  # each took one tangent and one adjoint product

    @property
    def path(self) -> Path:
        corners = min((int(self.cg_steps) - 1).bit_length() + 1, CORNERS)
        return Path(np.asarray(self.sizes, float), np.asarray(self.decreases, float), corners)

    @property
    def decrease(self) -> float:
        """At the last iterate. It is NaN if a solve failed."""
        path = self.path
        return float(path.decreases[path.corners - 1])


class Controls(NamedTuple):
    """Arrays, so that new values cause no new compilation."""

    weight: Array
    discrepancy_tolerance: Array  # the linearized squared residual at which to stop
    max_steps: Array
    rtol: Array
    radius: Array  # CG ends once it has left the trust region.


@eqx.filter_jit
def gauss_newton_direction(
    problem: Problem,
    params: PyTree,
    derivative: Derivative,
    start_params: PyTree,
    sample: SketchedData,
    simulated: Array,
    smoother: Smoother,
    controls: Controls,
) -> Direction:
    """Reduce ½‖r + J p‖² + β R(start_params + p) by preconditioned CG, tracking r + J p.

    J is taken at `params`, and r from the data that were `simulated` at `start_params`. The two
    differ in a second-order correction.
    """
    origin, unflatten = flatten(params)
    _, to_model = jax.linearize(lambda x: flatten(problem.model(unflatten(x)))[0], origin)
    residual, to_residual = jax.linearize(sample.residual, simulated)
    penalty_gradient, penalty_product = linearize_penalty(problem.regularizer, start_params)
    precondition = smoother.at(params)

    def push(vector: Array) -> Array:
        return to_residual(derivative(to_model(vector)))

    def cg_step(state: _State) -> _State:
        (gradient,) = jax.linear_transpose(push, origin)(state.residual)
        gradient = gradient + controls.weight * state.penalty_gradient
        smoothed = precondition(gradient)
        residual_product = matmul(gradient, smoothed)
        direction = residual_product / state.residual_product * state.direction - smoothed
        # Parameters in small units, such as 1/v², would overflow the squares below in float32.
        size = jnp.abs(direction).max()
        unit = divide(direction, size)
        change, regularizer_hvp = push(unit.astype(origin.dtype)), penalty_product(unit)
        curvature = matmul(change, change) + controls.weight * jnp.maximum(
            matmul(unit, regularizer_hvp), 0
        )
        length = divide(divide(residual_product, size), curvature)

        step, residual = state.step + length * unit, state.residual + length * change
        decrease = state.decrease + length * divide(residual_product, size) / 2
        extent = jnp.abs(step).max()
        first_product = jnp.where(state.steps == 0, residual_product, state.first_product)
        going = (residual_product > controls.rtol**2 * first_product) & (length > 0)
        going &= matmul(residual, residual) > controls.discrepancy_tolerance
        going &= (state.steps + 1 < controls.max_steps) & (extent <= controls.radius)
        corner = jnp.sum(state.steps >= 2 ** np.arange(CORNERS - 1))
        following = _State(
            step,
            residual,
            state.penalty_gradient + length * regularizer_hvp,
            direction,
            residual_product,
            first_product,
            decrease,
            jax.tree.map(
                lambda rows, row: jax.lax.dynamic_update_index_in_dim(
                    rows, row.astype(rows.dtype), corner, 0
                ),
                state.path,
                (step, extent, decrease),
            ),
            state.steps + 1,
            going,
        )
        return jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)

    zero, one = jnp.zeros_like(origin), jnp.ones((), residual.dtype)
    path = jax.tree.map(lambda row: jnp.zeros((CORNERS, *row.shape), row.dtype), (zero, one, one))
    counters = jnp.array(0), jnp.array(True)
    start = _State(zero, residual, penalty_gradient, zero, one, one, 0 * one, path, *counters)
    end = jax.lax.while_loop(lambda state: state.going, cg_step, start)
    curvature = matmul(end.step, end.penalty_gradient - penalty_gradient)
    return Direction(*end.path, curvature, end.steps)


class _State(NamedTuple):
    step: Array
    residual: Array
    penalty_gradient: Array
    direction: Array
    residual_product: Array
    first_product: Array
    decrease: Array
    path: tuple[Array, Array, Array]
    steps: Array
    going: Array
