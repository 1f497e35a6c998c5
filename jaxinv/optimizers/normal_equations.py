"""The Gauss-Newton direction: a few CG steps on the linearized problem."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.optimizers.direction import CORNERS, Direction
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.problem.iterate import Evaluation
from jaxinv.problem.linearization import Jacobian, Linearization, linear_model
from jaxinv.problem.objective import Maps
from jaxinv.problem.penalty import Duals, penalty_hvp
from jaxinv.problem.sample import Sample
from jaxinv.trees import flatten, to_device


class Controls(NamedTuple):
    """Arrays, so that new values cause no new compilation."""

    weight: Array
    discrepancy_tolerances: Float[Array, " parts"]  # of the linearized chi², above its floor
    max_steps: Array
    rtol: Array
    radius: Array  # CG ends once it has left the trust region.


def cg_direction(
    linearization: Linearization,
    preconditioning: Preconditioning,
    duals: Duals,
    aims: np.ndarray,
    rtol: float,
    weight: float,
    max_steps: int,
    start: Evaluation,
    radius: float,
) -> Direction:
    """From `start`, which in a second-order correction is not where the Jacobian was taken."""
    start = linearization.modelled if start is linearization.here else linearization.seen(start)
    direction = gauss_newton_direction(
        linearization.problem.maps,
        linearization.here.iterate.params,
        linearization.jacobians,
        start.sample,
        start.simulated,
        start.iterate.penalty_gradient,
        preconditioning,
        duals,
        Controls(*map(to_device, (weight, aims, max_steps, rtol, radius))),
    )
    linearization.solves += 2 * int(direction.iterations) * linearization.product_solves
    return direction


@filter_jit
def gauss_newton_direction(
    maps: Maps,
    params: PyTree,
    jacobians: Sequence[Jacobian],
    sample: Sample,
    simulated: Sequence[Array],
    penalty_gradient: Float[Array, " params"],
    preconditioning: Preconditioning,
    duals: Duals,
    controls: Controls,
) -> Direction:
    """Reduce ½‖r + J p‖² + β R by preconditioned CG, under IRLS's weights, tracking r + J p."""
    origin, _ = flatten(params)
    parts, push = linear_model(maps, params, jacobians, sample, simulated)
    penalty_product = penalty_hvp(maps.regularizer, params, duals)
    precondition = preconditioning.at(params, duals)

    def weighted(residuals: list[Array]) -> list[Array]:
        return [part.loss_weights * each for part, each in zip(parts, residuals, strict=True)]

    def cg_step(state: _State) -> _State:
        (gradient,) = jax.linear_transpose(push, origin)(weighted(state.residuals))
        gradient = gradient + controls.weight * state.penalty_gradient
        smoothed = precondition(gradient)
        residual_product = matmul(gradient, smoothed)
        direction = residual_product / state.residual_product * state.direction - smoothed
        # Parameters in small units, such as 1/v², would overflow the squares below in float32.
        size = jnp.abs(direction).max()
        unit = divide(direction, size)
        changes, regularizer_hvp = push(unit.astype(origin.dtype)), penalty_product(unit)
        curvature = controls.weight * jnp.maximum(matmul(unit, regularizer_hvp), 0)
        curvature += sum(map(matmul, changes, weighted(changes)))
        length = divide(divide(residual_product, size), curvature)

        step = state.step + length * unit
        residuals = jax.tree.map(
            lambda old, change: old + length * change, state.residuals, changes
        )
        chi2s = [
            jnp.sum(p.weighted(r, 1.0).chi2_weights * r**2)
            for p, r in zip(sample, residuals, strict=True)
        ]
        decrease = state.decrease + length * divide(residual_product, size) / 2
        extent = jnp.abs(step).max()
        first_product = jnp.where(state.steps == 0, residual_product, state.first_product)
        going = (residual_product > controls.rtol**2 * first_product) & (length > 0)
        going &= (jnp.array(chi2s) > controls.discrepancy_tolerances).any()
        going &= (state.steps + 1 < controls.max_steps) & (extent <= controls.radius)
        corner = jnp.sum(state.steps >= 2 ** np.arange(CORNERS - 1))
        following = _State(
            step,
            residuals,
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

    residuals = [part.residual for part in parts]
    zero, one = jnp.zeros_like(origin), jnp.ones((), jnp.result_type(*residuals))
    path = jax.tree.map(lambda row: jnp.zeros((CORNERS, *row.shape), row.dtype), (zero, one, one))
    counters = jnp.array(0), jnp.array(True)
    start = _State(zero, residuals, penalty_gradient, zero, one, one, 0 * one, path, *counters)
    end = jax.lax.while_loop(lambda state: state.going, cg_step, start)
    curvature = matmul(end.step, end.penalty_gradient - penalty_gradient)
    return Direction(*end.path, curvature, end.steps)


class _State(NamedTuple):
    step: Array
    residuals: list[Array]
    penalty_gradient: Array
    direction: Array
    residual_product: Array
    first_product: Array
    decrease: Array
    path: tuple[Array, Array, Array]
    steps: Array
    going: Array
