"""Optax's L-BFGS, in preconditioned variables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxinv.linalg.columns import divide
from jaxinv.optimizers.descent import AbstractDescent, Move
from jaxinv.optimizers.optimizer import OptimizerState
from jaxinv.optimizers.preconditioner import Smoother
from jaxinv.trees import to_device
from jaxinv.validation import require_count


class LBFGS(AbstractDescent):
    """Limited-memory BFGS with a line search. A trial costs 2 k solves, and one mostly suffices.

    Curvature is learned from steps within one sample, so it stays sound when samples change.

    Args:
        memory_size: the steps to learn from.
        chunk_size: as for `SteepestDescent`, like `min_progress`.
        preconditioner: as for `GaussNewton`. Optax's L-BFGS can be preconditioned only by a change
            of variables, so a function S of your own acts as S Sᵀ.
    """

    memory_size: int = eqx.field(static=True, default=20, kw_only=True)

    def __check_init__(self) -> None:
        require_count("memory_size", self.memory_size)

    def own_like(self, gradient: Array) -> PyTree:
        return optax.scale_by_lbfgs(self.memory_size).init(gradient), gradient

    def direction(
        self,
        state: OptimizerState,
        gradient: Array,
        objective: float,
        own: PyTree,
        move: Move | None,
    ) -> tuple[Array, PyTree]:
        here = state.smoother, state.iterate.params, gradient, self.memory_size
        if move is not None:
            step, own, curved = _update(*here, own, to_device(move.length), move.gradient_change)
            if curved:
                return step, own
        return _restart(*here, to_device(abs(objective)))


@eqx.filter_jit
def _restart(
    smoother: Smoother, params: PyTree, gradient: Array, memory_size: int, objective: Array
) -> tuple[Array, PyTree]:
    root = smoother.root_at(params)
    (gradient,) = jax.linear_transpose(root, gradient)(gradient)
    lbfgs = optax.scale_by_lbfgs(memory_size)
    _, state = lbfgs.update(gradient, lbfgs.init(gradient), gradient)
    step = -divide(objective, gradient @ gradient).astype(gradient.dtype) * gradient
    return root(step), (state, step)


@eqx.filter_jit
def _update(
    smoother: Smoother,
    params: PyTree,
    gradient: Array,
    memory_size: int,
    own: PyTree,
    length: Array,
    change: Array,
) -> tuple[Array, PyTree, Array]:
    root, (state, last_step) = smoother.root_at(params), own
    (gradient,), (change,) = map(jax.linear_transpose(root, gradient), (gradient, change))
    moved = length.astype(gradient.dtype) * last_step
    # Optax learns from differences to the point and the gradient that its state holds.
    state = state._replace(params=jnp.zeros_like(moved), updates=gradient - change)
    uphill, state = optax.scale_by_lbfgs(memory_size).update(gradient, state, moved)
    step = -jnp.asarray(uphill)
    return root(step), (state, step), (moved @ change > 0) & (gradient @ step < 0)
