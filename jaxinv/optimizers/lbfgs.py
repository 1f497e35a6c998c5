"""Optax's L-BFGS, in preconditioned variables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide
from jaxinv.optimizers.descent import AbstractDescent, LocalModel
from jaxinv.optimizers.first_order import Vector
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.trees import to_device
from jaxinv.validation import require_count


class LBFGS(AbstractDescent):
    """Limited-memory BFGS, with a backtracking (Armijo) line search.

    The direction is −H⁻¹ g, for the gradient g and a quasi-Newton Hessian H. Each curvature pair
    comes from a step within one sample, so H stays sound when samples change. A trial step on k
    source columns costs 2 k solves, and one mostly suffices.

    Args:
        memory_size: the number of curvature pairs to keep.
        chunk_size: the number of source columns whose fields are held at a time.
        min_progress: three steps in a row with a smaller relative decrease count as a stall.
        preconditioner: in any form that `GaussNewton` takes. Optax's L-BFGS can be preconditioned
            only by a change of variables, so a function S of your own acts as S Sᵀ.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> result = ji.invert(example.problem, example.start, ji.LBFGS(), max_steps=10)
        >>> result.chi2 < 0.5 * result.history[0].chi2
        True
    """

    memory_size: int = eqx.field(static=True, default=20, kw_only=True)

    def __check_init__(self) -> None:
        require_count("memory_size", self.memory_size)

    def memory_like(self, gradient: Vector) -> PyTree:
        return optax.scale_by_lbfgs(self.memory_size).init(gradient), gradient

    def direction(self, here: LocalModel, memory: PyTree) -> tuple[Vector, PyTree]:
        point = here.preconditioning, here.params, here.gradient, self.memory_size
        if here.last is not None:
            move = to_device(here.last.length), here.last.gradient_change
            step, memory, is_curved = _update(*point, memory, *move)
            if is_curved:
                return step, memory
        return _restart(*point, to_device(here.value))


@filter_jit
def _restart(
    preconditioning: Preconditioning,
    params: PyTree,
    gradient: Array,
    memory_size: int,
    objective: Array,
) -> tuple[Array, PyTree]:
    root = preconditioning.root_at(params)
    (gradient,) = jax.linear_transpose(root, gradient)(gradient)
    lbfgs = optax.scale_by_lbfgs(memory_size)
    _, state = lbfgs.update(gradient, lbfgs.init(gradient), gradient)
    step = -divide(objective, gradient @ gradient).astype(gradient.dtype) * gradient
    return root(step), (state, step)


@filter_jit
def _update(
    preconditioning: Preconditioning,
    params: PyTree,
    gradient: Array,
    memory_size: int,
    memory: PyTree,
    length: Array,
    change: Array,
) -> tuple[Array, PyTree, Array]:
    root, (state, last_step) = preconditioning.root_at(params), memory
    (gradient,), (change,) = map(jax.linear_transpose(root, gradient), (gradient, change))
    moved = length.astype(gradient.dtype) * last_step
    # Optax learns from differences to the point and the gradient that its state holds.
    state = state._replace(params=jnp.zeros_like(moved), updates=gradient - change)
    uphill, state = optax.scale_by_lbfgs(memory_size).update(gradient, state, moved)
    step = -jnp.asarray(uphill)
    return root(step), (state, step), (moved @ change > 0) & (gradient @ step < 0)
