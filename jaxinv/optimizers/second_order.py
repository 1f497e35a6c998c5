"""What Gauss-Newton and Occam's inversion share: a linearized step within a trust region."""

import dataclasses
import math
from abc import abstractmethod
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.optimizers.state import OptimizerState, failure_unless_finite, seeks_minimum
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.optimizers.trust_region import search_path
from jaxinv.problem.iterate import Evaluation, cost, evaluate
from jaxinv.problem.linearization import ROUTES, Linearization
from jaxinv.problem.penalty import Duals, first_duals, has_edges, is_prior, next_duals
from jaxinv.problem.sample import Sample, is_exact
from jaxinv.trees import to_device
from jaxinv.validation import require_choice, require_fraction

# The in-sample misfit is biased low, so on a sample a step aims at this share of the target.
SAMPLED_AIM = 0.25
# Outliers stand out only as the other residuals shrink, so a step that fitted all at once would fit
# them too. Under a robust loss, a step therefore leaves at least this share of the χ².
ROBUST_AIM = 1 / 30
MINIMUM_SHARE = 0.01  # of `min_progress`: the predicted gain at which a minimum is reached
POSTERIOR_GAP = 0.005  # Under a prior, the minimum is then within a tenth of a deviation.
SETTLED_EDGES = 0.002  # the gain, as a share of the penalty, below which edges have formed

Control = TypeVar("Control", bound=tuple)


@dataclasses.dataclass(frozen=True)
class Memory(Generic[Control]):
    here: Evaluation
    duals: Duals
    control: Control  # of the weight and of the linear solver
    radius: float = math.inf  # of the trust region


State = OptimizerState[Memory[Control]]


class AbstractSecondOrder(AbstractOptimizer[Memory[Control]]):
    min_progress: float = eqx.field(static=True, default=0.01, kw_only=True)
    jacobian: str = eqx.field(static=True, default="auto", kw_only=True)
    expected_decrease: ClassVar[float] = 0.7

    def __check_init__(self) -> None:
        require_fraction("min_progress", self.min_progress)
        require_choice("jacobian", self.jacobian, ROUTES)

    @abstractmethod
    def first_control(self) -> Control: ...

    @abstractmethod
    def subproblem(self, state: State[Control], target: float) -> Subproblem:
        """Linearize, choose the weight, and find the direction."""

    @abstractmethod
    def next_control(
        self, after: State[Control], step: Subproblem, is_cut: bool, gain: float, target: float
    ) -> tuple[Control, bool]:
        """With whether it gives the next step more room than this one had."""

    def evaluate(self, state: State[Control], sample: Sample) -> State[Control]:
        here = evaluate(state.iterate, sample)
        if state.kept is None:
            duals = first_duals(state.problem.regularizer, state.iterate.params)
            memory = Memory(here, duals, self.first_control())
        else:
            memory = dataclasses.replace(state.kept, here=here)
        return state.loaded(sample, here.misfit, memory, cost(state.problem, sample))

    def rescale(self, state: State[Control], sample: Sample) -> State[Control]:
        here = state.memory.here.rescaled(sample)
        return state.loaded(sample, here.misfit, dataclasses.replace(state.memory, here=here), 0)

    def move(self, state: State[Control], target: float, again: bool) -> State[Control]:
        problem, memory, subproblem = state.problem, state.memory, self.subproblem(state, target)
        weight, gap = subproblem.weight, subproblem.direction.decrease
        if status := failure_unless_finite(gap):
            return state.replace(solves=subproblem.linearization.solves, status=status)
        search = search_path(subproblem, memory.radius)
        there, is_chosen = search.accepted or memory.here, problem.regularization_weight is None
        after = state.replace(
            iterate=there.iterate,
            measured=there.misfit,
            weight=None if problem.regularizer is None else weight,
            solves=subproblem.linearization.solves,
            noise=subproblem.noise,
        )
        gain = state.gain(after, 0.0 if is_chosen else weight)
        control, has_room = self.next_control(after, subproblem, search.is_cut, gain, target)

        duals, is_final = memory.duals, subproblem.is_final
        if has_edges(problem.regularizer):
            # The whole step shows which jumps want to close, even if it was cut short.
            whole = subproblem.direction.vector(subproblem.direction.path.within(math.inf))
            duals = next_duals(problem.regularizer, state.iterate.params, to_device(whole), duals)
            is_final &= gap <= SETTLED_EDGES * weight * float(there.iterate.penalty)
        # A step from far away discounts sound data that it has not fitted yet, and so does its χ².
        is_final &= not (state.chi2 > 2 * target and any(part.is_robust for part in state.sample))
        is_provisional = not is_final and is_exact(state.sample) and after.chi2 <= target
        after = after.replace(
            kept=Memory(there, duals, control, search.radius), is_provisional=is_provisional
        )
        # More room deserves a few tries before the run is given up.
        is_slow = gain <= self.min_progress and not is_provisional
        slowness = is_slow * (0.25 if has_room or search.widens else 1)
        # A lower weight may yet free a step that this one blocks.
        if not search.accepted and not has_room and not (is_chosen and problem.regularizer):
            slowness = math.inf
        if subproblem.noise is None and not seeks_minimum(state):
            return after.judged(slowness, search.value)

        # The predicted decrease estimates the gap to the minimum, unless the step was cut short.
        size = state.size(weight)
        tolerance = MINIMUM_SHARE * self.min_progress * size
        makes_progress = not search.is_cut
        if is_prior(problem.regularizer):
            tolerance = min(tolerance, POSTERIOR_GAP)
            makes_progress |= gain * size > tolerance  # as in a curved valley, by short steps
        if subproblem.is_whole and not search.is_cut and gap <= tolerance:
            slowness = math.inf
        elif slowness < math.inf and makes_progress and gap > tolerance:
            slowness = 0
        # The solves' errors can hide a gain of this share.
        rounding = float(np.finfo(there.simulated[0].dtype).eps) ** 0.5
        return after.judged(slowness, search.value, gap <= max(tolerance, rounding * size))

    def save_memory(self, memory: Memory[Control]) -> dict[str, PyTree]:
        return {"duals": memory.duals, "control": memory.control, "radius": memory.radius}

    def restore_memory(self, state: State[Control], saved: PyTree) -> State[Control]:
        first = self.evaluate(state, state.sample).memory
        duals = first.duals if saved["duals"] is None else filled(None, saved["duals"])
        memory = Memory(first.here, duals, filled(first.control, saved["control"]), saved["radius"])
        return state.replace(measured=first.here.misfit, kept=memory)

    def simulated(self, state: State[Control]) -> list[Array]:
        return state.memory.here.simulated


def aims(linearization: Linearization, target: float, share: float) -> np.ndarray:
    """The χ² above its floor that a step should give each part: a `share` of the target's."""
    here, floors = linearization.here, linearization.here.misfit.floors
    # A projection could be fitted further, but only by the errors of its curvature.
    is_low = [not part.is_exact and part.receivers is None for part in here.sample]
    missed = linearization.modelled.misfit.floors - floors
    is_robust = np.array([part.is_robust for part in here.sample])
    least = ROBUST_AIM * (here.misfit.chi2s - floors)
    wanted = np.where(is_low, SAMPLED_AIM, share) * (target - floors)
    return np.where(is_robust, np.maximum(wanted, least), wanted) - missed
