"""Preconditioned steepest descent."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.inversion.descent import AbstractDescent, Move
from jaxinv.inversion.optimizer import Fit
from jaxinv.inversion.preconditioner import Smoother
from jaxinv.linalg.columns import divide


class SteepestDescent(AbstractDescent):
    """Steps along the preconditioned gradient, with a line search. A trial costs 2 k solves.

    Args:
        chunk_size: the sources whose fields are held at a time.
        min_progress: three steps in a row that gain less than this share count as a stall.
        preconditioner: as for `GaussNewton`.
    """

    def direction(
        self, fit: Fit, gradient: Array, objective: float, own: Any, move: Move | None
    ) -> tuple[Array, Any]:
        # Hope for somewhat more than the last step gained, so that steps can grow again.
        hope = objective / 2 if move is None else min(2 * move.gain, objective / 2)
        return _step(fit.smoother, fit.point.params, gradient, jnp.asarray(abs(hope))), None


@eqx.filter_jit
def _step(smoother: Smoother, params: Any, gradient: Array, gain: Array) -> Array:
    direction = smoother.at(params)(gradient)
    return -divide(2 * gain, gradient @ direction) * direction
