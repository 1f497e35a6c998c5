"""Preconditioned steepest descent."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.linalg.columns import divide
from jaxinv.optimizers.descent import AbstractDescent, Move
from jaxinv.optimizers.optimizer import OptimizerState
from jaxinv.optimizers.preconditioner import Smoother


class SteepestDescent(AbstractDescent):
    """Steps along the preconditioned gradient, with a line search. A trial costs 2 k solves.

    Args:
        chunk_size: the sources whose fields are held at a time.
        min_progress: three steps in a row that gain less than this share count as a stall.
        preconditioner: as for `GaussNewton`.
    """

    def direction(
        self,
        state: OptimizerState,
        gradient: Array,
        objective: float,
        own: PyTree,
        move: Move | None,
    ) -> tuple[Array, PyTree]:
        # Hope for somewhat more than the last step gained, so that steps can grow again.
        hope = objective / 2 if move is None else min(2 * move.gain, objective / 2)
        return _step(state.smoother, state.iterate.params, gradient, jnp.asarray(abs(hope))), None


@eqx.filter_jit
def _step(smoother: Smoother, params: PyTree, gradient: Array, gain: Array) -> Array:
    direction = smoother.at(params)(gradient)
    return -divide(2 * gain, gradient @ direction) * direction
