"""Stabilized Gauss-Newton."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxinv.inversion.cooling import cooling_factor, first_weight, is_cooled
from jaxinv.inversion.line_search import backtrack
from jaxinv.inversion.normal_equations import Controls, Direction, gauss_newton_direction
from jaxinv.inversion.observations import Sample
from jaxinv.inversion.optimizer import SLOW_STEPS, AbstractOptimizer, Fit, failure_unless_finite
from jaxinv.inversion.point import Evaluation, chi2_floor, cost, evaluate, is_exact
from jaxinv.inversion.problem import Problem
from jaxinv.physics.simulation import Derivative
from jaxinv.status import Status
from jaxinv.trees import to_device
from jaxinv.validation import require_count, require_fraction

# CG stops when it expects this share of the target. A sample's own misfit flatters the model that
# was fitted to it, so it must go lower.
EXACT_AIM, SAMPLED_AIM = 0.8, 0.25
FEW_CG_STEPS, MANY_CG_STEPS = 20, 320


class _Memory(NamedTuple):
    here: Evaluation
    cooling: float  # scales the weight before the next step
    cg_steps: int


class GaussNewton(AbstractOptimizer):
    """Gauss-Newton steps from a few CG iterations, with a line search.

    Cutting CG short, with a smoothing preconditioner, regularizes even without a regularizer.
    A step on k source columns costs k (2 `cg_steps` + 1) solves at most, or k plus the number of
    receivers by reciprocity, and k more each time that the line search shortens it.

    Args:
        cg_steps: the most CG iterations in a step. CG also ends once it expects the data to fit.
            By default it starts at 20. After a step that gains little it doubles, up to 320, if
            it cut CG short, and halves if the line search had to cut the step.
        cg_rtol: the fall in the preconditioned gradient that ends CG.
        min_progress: three steps in a row that gain less than this share count as a stall.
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

    def load(self, problem: Problem, fit: Fit, sample: Sample) -> Fit:
        here = evaluate(problem, fit.point, sample)
        memory = fit.memory or _Memory(here, 1.0, self.cg_steps or FEW_CG_STEPS)
        return fit.loaded(sample, here.chi2, memory._replace(here=here), cost(problem, sample))

    def advance(self, problem: Problem, fit: Fit, target: float, again: bool = True) -> Fit:
        here, limit, cooled = fit.memory.here, fit.memory.cg_steps, is_cooled(problem)
        floor = chi2_floor(problem, fit.sample)
        chi2, target = here.chi2 - floor, target - floor
        aim = target * (EXACT_AIM if is_exact(problem, fit.sample) else SAMPLED_AIM)

        size = fit.sample.size(problem.forward.equations)
        derivative, solves, per_product = here.simulation.linearize(size, products=2 * limit)
        weight, cg_steps = fit.weight or 0.0, 0
        if cooled and fit.weight is None:
            probe, cg_steps = self._direction(problem, fit, derivative, 0.0, aim, 1), 1
            weight = first_weight(
                problem, -float(probe.slope), float(probe.curvature), chi2, target
            )
        elif cooled:
            weight *= fit.memory.cooling
        direction = self._direction(problem, fit, derivative, weight, aim, limit)
        solves += 2 * (cg_steps + int(direction.cg_steps)) * per_product
        if status := failure_unless_finite(float(direction.slope)):
            return fit._replace(solves=solves, status=status)

        def objective(evaluation: Evaluation) -> float:
            return evaluation.point.objective(problem, evaluation.chi2 - floor, weight)

        def trial(length: float) -> tuple[float, Evaluation]:
            there = evaluate(problem, fit.point.moved(problem, direction.step, length), fit.sample)
            return objective(there), there

        search = backtrack(trial, objective(here), float(direction.slope))
        there = search.accepted or here
        before, after = (chi2, there.chi2 - floor) if cooled else map(objective, (here, there))
        slow = before - after <= self.min_progress * abs(before)
        next_limit = self._next_limit(
            limit, int(direction.cg_steps), search.trials, after > 0.75 * before
        )
        # A new limit deserves a few tries before the run is given up.
        slow_steps = fit.slow_steps + (1 if next_limit == limit else 0.25) if slow else 0
        cooling = cooling_factor(problem, there.chi2 - floor, target, slow)
        # A lower weight may yet free a step that this one blocks.
        stalled = slow_steps >= SLOW_STEPS or (there is here and not cooled and next_limit == limit)
        return fit._replace(
            point=there.point,
            chi2=there.chi2,
            weight=None if problem.regularizer is None else weight,
            memory=_Memory(there, cooling, next_limit),
            slow_steps=slow_steps,
            solves=solves + search.trials * cost(problem, fit.sample),
            status=failure_unless_finite(search.value) or (Status.STALLED if stalled else None),
        )

    def save_memory(self, memory: _Memory) -> dict[str, Any]:
        return {"cooling": memory.cooling, "cg_steps": memory.cg_steps}

    def restore_memory(self, problem: Problem, fit: Fit, saved: Any) -> _Memory:
        return _Memory(evaluate(problem, fit.point, fit.sample), **saved)

    def simulated(self, fit: Fit) -> Array:
        return fit.memory.here.simulation.data

    def _next_limit(self, limit: int, taken: int, trials: int, gained_little: bool) -> int:
        """The CG limit acts as a trust region: early iterations give the safest directions."""
        if self.cg_steps is not None or not gained_little:
            return limit
        if trials > 2:
            return max(taken // 2, 1)
        return min(2 * limit, MANY_CG_STEPS) if trials == 1 and taken == limit else limit

    def _direction(
        self,
        problem: Problem,
        fit: Fit,
        derivative: Derivative,
        weight: float,
        aim: float,
        cg_steps: int,
    ) -> Direction:
        controls = weight, aim * int(problem.data_count), cg_steps, self.cg_rtol
        return gauss_newton_direction(
            problem,
            fit.point.params,
            fit.sample,
            fit.memory.here.simulation.data,
            derivative,
            fit.smoother,
            Controls(*map(to_device, controls)),
        )
