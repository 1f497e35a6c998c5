"""The problem of one Gauss-Newton step, with a count of the solves that it takes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.optimizers.normal_equations import Controls, Direction, gauss_newton_direction
from jaxinv.optimizers.preconditioner import Smoother
from jaxinv.optimizers.trust_region import AbstractSubproblem, Search, Step, search_path
from jaxinv.problem.iterate import Evaluation, Iterate, chi2_floor, cost, evaluate
from jaxinv.problem.problem import Problem
from jaxinv.problem.transforms import SATURATED, bounds_in
from jaxinv.trees import flatten, to_device

# A positive model may leave its linearization by this many times its value. Under a logarithm,
# that is a change by a factor of 13 to 24. A cell that overshoots loses its sensitivity and never
# returns, and the misfit need not show it.
MOST_DEPARTURE = 20.0


class Subproblem(AbstractSubproblem[Evaluation]):
    """A sample's objective, linearized at `here`.

    Attributes:
        weight: of the regularizer.
        solves: those taken so far.
    """

    def __init__(
        self,
        problem: Problem,
        here: Evaluation,
        smoother: Smoother,
        aim: float,
        cg_steps: int,
        cg_rtol: float,
        has_fixed_cost: bool,
    ) -> None:
        """CG ends where it expects the chi² `aim`. A fixed cost bars corrections that solve."""
        self.problem, self.here, self.smoother, self.weight = problem, here, smoother, 0.0
        self.aim, self.cg_steps, self.cg_rtol = aim, cg_steps, cg_rtol
        size = here.sample.size(problem.forward.equations)
        linearized = here.simulation.linearize(size, products=2 * cg_steps)
        self.derivative, self.solves, self.product_solves = linearized
        self.corrects = not (has_fixed_cost and self.product_solves)

    def objective(self, evaluation: Evaluation) -> float:
        chi2 = evaluation.chi2 - chi2_floor(self.problem, evaluation.sample)
        return evaluation.iterate.objective(self.problem, chi2, self.weight)

    def direction(self, start: Evaluation, cg_steps: int, radius: float) -> Direction:
        discrepancy_tolerance = self.aim * int(self.problem.data_count)
        direction = gauss_newton_direction(
            self.problem,
            self.here.iterate.params,
            self.derivative,
            start.iterate.params,
            start.sample,
            start.simulation.data,
            self.smoother,
            Controls(
                *map(
                    to_device, (self.weight, discrepancy_tolerance, cg_steps, self.cg_rtol, radius)
                )
            ),
        )
        self.solves += 2 * int(direction.cg_steps) * self.product_solves
        return direction

    def search(self, direction: Direction, radius: float) -> Search[Evaluation]:
        self.steps = direction.steps
        return search_path(self, self.objective(self.here), direction.path, radius)

    def admits(self, step: Step) -> bool:
        if self.problem.transform is None:
            return True
        params, weights = self.here.iterate.params, to_device(step.weights)
        return not _departure(self.problem, params, self.steps, weights).item() > MOST_DEPARTURE

    def trial(self, step: Step) -> tuple[float, Evaluation]:
        return self._evaluated(self.here.iterate.moved(self.problem, self.steps, step.weights))

    def corrected(self, trial: Evaluation, radius: float) -> tuple[float, Evaluation] | None:
        if not self.corrects:
            return None
        direction = self.direction(trial, self.cg_steps, radius)
        if not direction.decrease > 0:
            return None
        weights = direction.path.within(radius).weights
        return self._evaluated(trial.iterate.moved(self.problem, direction.steps, weights))

    def _evaluated(self, iterate: Iterate) -> tuple[float, Evaluation]:
        there = evaluate(self.problem, iterate, self.here.sample)
        self.solves += cost(self.problem, there.sample)
        return self.objective(there), there


@eqx.filter_jit
def _departure(problem: Problem, params: PyTree, steps: Array, weights: Array) -> Array:
    """How far a step takes the model's positive arrays from their linearization, relatively."""
    origin, unflatten = flatten(params)
    step = jnp.dot(weights, steps).astype(origin.dtype)

    def arrays(vector: Array) -> list[Array]:
        leaves = jax.tree.leaves(problem.model(unflatten(vector)))
        return [leaf for leaf in leaves if eqx.is_inexact_array(leaf) and jnp.isrealobj(leaf)]

    def departure(old: Array, change: Array, new: Array) -> Array:
        # A straight map misses its linearization by rounding alone.
        miss = jnp.abs(new - old - change) - 1e-4 * jnp.abs(change)
        relative = jnp.where(miss > 0, miss / jnp.minimum(old, new), 0)
        relative = jnp.where(new == jnp.inf, jnp.inf, relative)
        return jnp.where(((old > 0) & (new >= 0)).all(), relative.max(initial=0), 0)

    parts = map(departure, *jax.jvp(arrays, (origin,), (step,)), arrays(origin + step))
    if bounds_in(problem.transform) is not None:  # A bound is as hard to return from as zero.
        end = origin + step
        overshoots = (jnp.abs(end) > SATURATED) & (origin * jnp.sign(end) < SATURATED / 2)
        parts = [*parts, jnp.where(overshoots.any(), jnp.inf, 0)]
    return jnp.array([0.0, *parts]).max()
