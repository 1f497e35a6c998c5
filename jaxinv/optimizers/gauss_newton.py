"""Stabilized Gauss-Newton."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.optimizers.cooling import cooling_factor, first_weight, is_cooled
from jaxinv.optimizers.optimizer import (
    SLOW_STEPS,
    AbstractOptimizer,
    OptimizerState,
    failure_unless_finite,
    seeks_minimum,
)
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.problem.iterate import Evaluation, chi2_floor, cost, evaluate, is_exact
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.status import Status
from jaxinv.validation import require_count, require_fraction

# CG stops when it expects this share of the target. The in-sample misfit is biased low, so on a
# sample it must go lower.
EXACT_AIM, SAMPLED_AIM = 0.8, 0.25
FEW_CG_STEPS, MANY_CG_STEPS = 20, 320
MINIMUM_SHARE = 0.01  # of `min_progress`: the predicted gain at which a minimum is reached


class _Memory(NamedTuple):
    here: Evaluation
    cooling: float  # scales the weight before the next step
    cg_steps: int
    radius: float = math.inf  # of the trust region


class GaussNewton(AbstractOptimizer):
    """Gauss-Newton steps from a few CG iterations, within a trust region.

    Cutting CG short, with a smoothing preconditioner, regularizes even without a regularizer.
    A step on k source columns costs k (2 `cg_steps` + 1) solves at most, or k plus the number of
    receivers by reciprocity, and k more each time that it is shortened or corrected. Where a poor
    step is corrected without reciprocity, CG runs again, unless `cg_steps` is given.

    Args:
        cg_steps: the most CG iterations in a step. CG also ends once it expects the data to fit,
            or leaves the trust region. By default it starts at 20, and doubles, up to 320, after
            a step that it cut short and that gained little.
        cg_rtol: the fall in the preconditioned gradient that ends CG.
        min_progress: three steps in a row that gain less than this share count as a stall. Under
            a given weight, the run goes on until it predicts a hundredth of this gain.
        preconditioner: a symmetric positive definite function from gradients to steps, or None.
            The default is `Laplacian` if the parameters have the shape of the forward model's grid.
            With `TotalVariation` it is the Laplacian that the penalty weights.
    """

    cg_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    cg_rtol: float = eqx.field(static=True, default=1e-3, kw_only=True)
    min_progress: float = eqx.field(static=True, default=0.01, kw_only=True)
    expected_decrease: ClassVar[float] = 0.7

    def __check_init__(self) -> None:
        if self.cg_steps is not None:
            require_count("cg_steps", self.cg_steps)
        require_fraction("cg_rtol", self.cg_rtol)
        require_fraction("min_progress", self.min_progress)

    def load(self, problem: Problem, state: OptimizerState, sample: SketchedData) -> OptimizerState:
        here = evaluate(problem, state.iterate, sample)
        memory = state.memory or _Memory(here, 1.0, self.cg_steps or FEW_CG_STEPS)
        return state.loaded(sample, here.chi2, memory._replace(here=here), cost(problem, sample))

    def advance(
        self, problem: Problem, state: OptimizerState, target: float, again: bool = True
    ) -> OptimizerState:
        here, limit, cooled = state.memory.here, state.memory.cg_steps, is_cooled(problem)
        floor = chi2_floor(problem, state.sample)
        chi2, target = here.chi2 - floor, target - floor
        aim = target * (EXACT_AIM if is_exact(problem, state.sample) else SAMPLED_AIM)

        fixed = self.cg_steps is not None
        subproblem = Subproblem(problem, here, state.smoother, aim, limit, self.cg_rtol, fixed)
        weight = state.weight or 0.0
        if cooled and state.weight is None:
            probe = subproblem.direction(here, 1, math.inf)
            weight = first_weight(problem, 2 * probe.decrease, float(probe.curvature), chi2, target)
        elif cooled:
            weight *= state.memory.cooling
        subproblem.weight = weight
        direction = subproblem.direction(here, limit, state.memory.radius)
        if status := failure_unless_finite(direction.decrease):
            return state._replace(solves=subproblem.solves, status=status)

        search = subproblem.search(direction, state.memory.radius)
        there = search.accepted or here
        before, after = (
            (chi2, there.chi2 - floor) if cooled else map(subproblem.objective, (here, there))
        )
        slow = before - after <= self.min_progress * abs(before)
        is_limited = int(direction.cg_steps) == limit and not search.is_cut
        grows = not fixed and is_limited and after > 0.75 * before
        next_limit = min(2 * limit, MANY_CG_STEPS) if grows else limit
        # More room deserves a few tries before the run is given up.
        has_room = next_limit > limit or search.widens
        slow_steps = state.slow_steps + (0.25 if has_room else 1) if slow else 0
        cooling = cooling_factor(problem, there.chi2 - floor, target, slow)
        # A lower weight may yet free a step that this one blocks.
        is_stuck = there is here and not cooled and not has_room
        status = Status.STALLED if is_stuck or slow_steps >= SLOW_STEPS else None
        if seeks_minimum(problem, state):
            # The predicted decrease estimates the gap to the minimum, unless CG was cut short.
            gap, tolerance = direction.decrease, MINIMUM_SHARE * self.min_progress * abs(before)
            is_whole = int(direction.cg_steps) < limit and not search.is_cut
            if (is_whole and gap <= tolerance) or (
                status and gap <= max(tolerance, _rounding(here) * abs(before))
            ):
                status = Status.MINIMUM_REACHED
            elif not is_stuck and not search.is_cut and gap > tolerance:
                status, slow_steps = None, 0
        return state._replace(
            iterate=there.iterate,
            chi2=there.chi2,
            weight=None if problem.regularizer is None else weight,
            memory=_Memory(there, cooling, next_limit, search.radius),
            slow_steps=slow_steps,
            solves=subproblem.solves,
            status=failure_unless_finite(search.value) or status,
        )

    def save_memory(self, memory: _Memory) -> dict[str, PyTree]:
        return {"cooling": memory.cooling, "cg_steps": memory.cg_steps, "radius": memory.radius}

    def restore_memory(self, problem: Problem, state: OptimizerState, saved: PyTree) -> _Memory:
        return _Memory(evaluate(problem, state.iterate, state.sample), **saved)

    def simulated(self, state: OptimizerState) -> Array:
        return state.memory.here.simulation.data


def _rounding(evaluation: Evaluation) -> float:
    """The relative change in the objective that the solves' errors can hide."""
    return float(np.finfo(evaluation.simulation.data.dtype).eps) ** 0.5
