"""Stabilized Gauss-Newton."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx

from jaxinv.optimizers.cooling import cooling_factor, first_weight, is_cooled
from jaxinv.optimizers.normal_equations import cg_direction
from jaxinv.optimizers.second_order import AbstractSecondOrder, State, aims
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import has_edges
from jaxinv.problem.sample import is_exact
from jaxinv.status import Record, Status
from jaxinv.validation import require_count, require_fraction

AIM = 0.8  # CG stops when it expects this share of the target.
FEW_CG_STEPS, MANY_CG_STEPS = 20, 320


class _Control(NamedTuple):
    cooling: float  # scales the weight before the next step
    cg_steps: int


class GaussNewton(AbstractSecondOrder[_Control]):
    """Inexact Gauss-Newton, with truncated conjugate gradients (CG) in a trust region.

    A step Δp solves (JᵀJ + β ∇²R) Δp = −g approximately, for the Jacobian J of the normalized
    residual and the objective's gradient g. Stopping CG early, with a smoothing preconditioner,
    regularizes even without a regularizer. A robust loss reweights the rows of J (IRLS).

    A step on k source columns costs k (2 `cg_steps` + 1) solves at most, or k plus the number of
    receivers by reciprocity, and k more each time that it is shortened or corrected. Where a poor
    step is corrected without reciprocity, CG runs again, unless `cg_steps` is given.

    Args:
        cg_steps: the most CG iterations in a step. CG also ends once it expects the data to fit,
            or leaves the trust region. By default it starts at 20, and doubles, up to 320, after
            a step that it cut short and that gained little.
        cg_rtol: the relative fall in the preconditioned gradient that ends CG.
        min_progress: three steps in a row with a smaller relative decrease count as a stall. Under
            a given β, the run goes on until it predicts a hundredth of this decrease.
        preconditioner: a symmetric positive definite function from gradients to steps, a dict of
            them for the parameters' entries, or None. The default is `Laplacian` for each entry
            that lies on the forward model's grid or the regularizer's. With `TotalVariation` it is
            the Laplacian that the penalty weights, and with a prior its covariance.
        jacobian: "explicit" forms J as a matrix, from the sources' and the receivers' fields, and
            "implicit" never does. By default it is formed where that is far cheaper.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> print(ji.invert(example.problem, example.start, ji.GaussNewton()).status)
        target_reached
    """

    cg_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    cg_rtol: float = eqx.field(static=True, default=1e-3, kw_only=True)

    def __check_init__(self) -> None:
        if self.cg_steps is not None:
            require_count("cg_steps", self.cg_steps)
        require_fraction("cg_rtol", self.cg_rtol)

    def first_control(self) -> _Control:
        return _Control(1.0, self.cg_steps or FEW_CG_STEPS)

    def subproblem(self, state: State[_Control], target: float) -> Subproblem:
        problem, memory, (cooling, limit) = state.problem, state.memory, state.memory.control
        linearization = Linearization(problem, memory.here, 2 * limit, self.jacobian)
        # Edges go on forming at a constant misfit, so there the weight alone regularizes.
        aim = 0 if has_edges(problem.regularizer) else AIM
        settings = memory.duals, aims(linearization, target, aim), self.cg_rtol
        cg = functools.partial(cg_direction, linearization, state.preconditioning, *settings)
        weight = (state.weight or 0.0) * cooling
        if is_cooled(problem) and state.weight is None:
            probe = cg(0.0, 1, memory.here, math.inf)
            curvatures = 2 * probe.decrease, float(probe.curvature)
            weight = first_weight(problem, *curvatures, *state.misfit.above_floor(target))
        solve = functools.partial(cg, weight, limit)
        direction = solve(memory.here, memory.radius)
        # Under a given `cg_steps`, a step's solves must stay bounded.
        corrects = self.cg_steps is None or not linearization.product_solves
        is_whole = int(direction.iterations) < limit
        return Subproblem(linearization, weight, direction, is_whole, solve if corrects else None)

    def next_control(
        self, after: State[_Control], step: Subproblem, is_cut: bool, gain: float, target: float
    ) -> tuple[_Control, bool]:
        problem, is_slow = after.problem, gain <= self.min_progress
        limit = next_limit = after.memory.control.cg_steps
        # More iterations would only overfit a sample that is already fitted beyond the aim.
        is_fitted = after.chi2 <= AIM * target and not is_exact(after.sample)
        if self.cg_steps is None and not (step.is_whole or is_cut or is_fitted) and gain < 0.25:
            next_limit = min(2 * limit, MANY_CG_STEPS)
        cooling = cooling_factor(problem, *after.misfit.above_floor(target), is_slow)
        return _Control(cooling if is_cooled(problem) else 1.0, next_limit), next_limit > limit

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        if status == Status.STALLED and self.cg_steps is not None:
            yield f"cg_steps={self.cg_steps} may be too few."
