"""The problem of one linearized step, and trials along its direction."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxinv.optimizers.direction import Direction, Step
from jaxinv.problem.iterate import Evaluation, Iterate, cost, evaluate
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.transforms import overshoots_bounds

# A positive model may leave its linearization by this many times its value. Under a logarithm,
# that is a change by a factor of 13 to 24. A cell that overshoots loses its sensitivity and never
# returns, and the misfit need not show it.
MOST_DEPARTURE = 20.0
NEAR = 2**-9  # the share of a step over which its slope is taken


class Subproblem(NamedTuple):
    """A sample's objective, with the direction that its linearization gives."""

    linearization: Linearization
    weight: float  # of the regularizer
    direction: Direction
    is_whole: bool  # The linear solver was not stopped by its budget.
    # The direction from a trial within a radius, by the same Jacobian, if that is affordable.
    solve: Callable[[Evaluation, float], Direction] | None
    noise: float | None = None  # if the weight came from cross-validation
    is_final: bool = True  # The run may end if this step meets the target.

    def objective(self, evaluation: Evaluation) -> float:
        return evaluation.iterate.objective(evaluation.misfit, self.weight)

    def admits(self, step: Step) -> bool:
        """Whether the step is worth a trial, as far as can be told without a solve."""
        problem, here = self.linearization.problem, self.linearization.here.iterate
        if all(part.transform is None for part in problem.parts):
            return True
        vector = self.direction.vector(step)
        near, there = (Iterate(problem, here.params, share * vector) for share in (NEAR, 1))
        # A bound is as hard to return from as zero.
        if any(overshoots_bounds(p.transform, here.params, there.params) for p in problem.parts):
            return False
        return not any(
            map(_departs, *(jax.tree.leaves(each.models) for each in (here, near, there)))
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
        there = evaluate(
            Iterate(problem, start.iterate.params, direction.vector(step)), start.sample
        )
        self.linearization.solves += cost(problem, start.sample)
        return self.objective(there), there


def _departs(*arrays: PyTree) -> bool:
    """Whether a positive array leaves its linearization, from its values at 0, `NEAR` and 1."""
    if not eqx.is_inexact_array(arrays[0]) or np.iscomplexobj(arrays[0]):
        return False
    old, near, new = (np.asarray(each, float) for each in arrays)
    if not ((old > 0) & (new >= 0)).all():
        return False
    with np.errstate(invalid="ignore"):
        change = (near - old) / NEAR
        # A straight map misses its linearization by rounding alone.
        miss = np.abs(new - old - change) - 1e-3 * (np.abs(change) + old)
    return bool(np.isinf(new).any() or (miss > MOST_DEPARTURE * np.minimum(old, new)).any())
