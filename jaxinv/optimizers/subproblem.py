"""The problem of one linearized step, and trials along its direction."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.optimizers.direction import Direction, Step
from jaxinv.problem.iterate import Evaluation, cost, evaluate
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.transforms import overshoots_bounds
from jaxinv.trees import flatten, to_device

# A positive model may leave its linearization by this many times its value. Under a logarithm,
# that is a change by a factor of 13 to 24. A cell that overshoots loses its sensitivity and never
# returns, and the misfit need not show it.
MOST_DEPARTURE = 20.0


class Subproblem(NamedTuple):
    """A sample's objective, with the direction that its linearization gives."""

    linearization: Linearization
    weight: float  # of the regularizer
    direction: Direction
    is_whole: bool  # The linear solver was not stopped by its budget.
    # The direction from a trial within a radius, by the same Jacobian, if that is affordable.
    solve: Callable[[Evaluation, float], Direction] | None
    noise: float | None = None  # if the weight came from cross-validation

    def objective(self, evaluation: Evaluation) -> float:
        return evaluation.iterate.objective(evaluation.misfit, self.weight)

    def admits(self, step: Step) -> bool:
        """Whether the step is worth a trial, as far as can be told without a solve."""
        problem, params = self.linearization.problem, self.linearization.here.iterate.params
        transforms = [part.transform for part in problem.parts if part.transform is not None]
        move = self.direction.steps, to_device(step.weights)
        return not any(
            _departure(each, params, *move).item() > MOST_DEPARTURE for each in transforms
        )

    def trial(self, step: Step) -> tuple[float, Evaluation]:
        return self._moved(self.linearization.here, self.direction, step)

    def corrected(self, trial: Evaluation, radius: float) -> tuple[float, Evaluation] | None:
        """Like `trial`, after a second-order correction within `radius`."""
        if self.solve is None or not (direction := self.solve(trial, radius)).decrease > 0:
            return None
        return self._moved(trial, direction, direction.path.within(radius))

    def _moved(
        self, start: Evaluation, direction: Direction, step: Step
    ) -> tuple[float, Evaluation]:
        problem = self.linearization.problem
        there = evaluate(start.iterate.moved(problem, direction.steps, step.weights), start.sample)
        self.linearization.solves += cost(problem, start.sample)
        return self.objective(there), there


@eqx.filter_jit
def _departure(transform: Callable, params: PyTree, steps: Array, weights: Array) -> Array:
    """How far a step takes the model's positive arrays from their linearization, relatively."""
    origin, unflatten = flatten(params)
    step = jnp.dot(weights, steps).astype(origin.dtype)

    def arrays(vector: Array) -> list[Array]:
        leaves = jax.tree.leaves(transform(unflatten(vector)))
        return [leaf for leaf in leaves if eqx.is_inexact_array(leaf) and jnp.isrealobj(leaf)]

    def departure(old: Array, change: Array, new: Array) -> Array:
        # A straight map misses its linearization by rounding alone.
        miss = jnp.abs(new - old - change) - 1e-4 * jnp.abs(change)
        relative = jnp.where(miss > 0, miss / jnp.minimum(old, new), 0)
        relative = jnp.where(new == jnp.inf, jnp.inf, relative)
        return jnp.where(((old > 0) & (new >= 0)).all(), relative.max(initial=0), 0)

    parts = map(departure, *jax.jvp(arrays, (origin,), (step,)), arrays(origin + step))
    # A bound is as hard to return from as zero.
    overshoots = overshoots_bounds(transform, params, unflatten(origin + step))
    return jnp.array([jnp.where(overshoots, jnp.inf, 0), *parts]).max()
