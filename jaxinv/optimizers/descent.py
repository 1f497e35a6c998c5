"""Descent along a direction made from gradients, with a line search."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.cooling import cooling_factor, first_weight, is_cooled
from jaxinv.optimizers.first_order import AbstractFirstOrder, Slope, add_multiple
from jaxinv.optimizers.line_search import backtrack
from jaxinv.optimizers.optimizer import (
    SLOW_STEPS,
    OptimizerState,
    failure_unless_finite,
    seeks_minimum,
)
from jaxinv.optimizers.preconditioner import Smoother
from jaxinv.problem.iterate import Iterate, chi2_floor
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import linearize_penalty
from jaxinv.status import Status
from jaxinv.validation import require_fraction

# A step that gains less than this share has done what its regularization weight allows.
SETTLED = 0.01
BALANCED = 0.01  # the share of the misfit's gradient that the penalty's may leave at a minimum


class Move(NamedTuple):
    """The last step, taken on one sample and with one weight."""

    length: float  # as a share of the direction
    gradient_change: Array
    gain: float  # in the objective


class _Memory(NamedTuple):
    slope: Slope
    own: PyTree = None  # the direction's
    move: Move | None = None
    cooling: float = 1.0
    chi2_at_cooling: float = float("inf")


class AbstractDescent(AbstractFirstOrder):
    """An optimizer whose objective falls at every step."""

    min_progress: float = eqx.field(static=True, default=1e-5, kw_only=True)

    def __check_init__(self) -> None:
        require_fraction("min_progress", self.min_progress)

    @abstractmethod
    def direction(
        self,
        state: OptimizerState,
        gradient: Array,
        objective: float,
        own: PyTree,
        move: Move | None,
    ) -> tuple[Array, PyTree]:
        """A downhill step of a plausible length, and what to remember. `move` is None at first."""

    def own_like(self, gradient: Array) -> PyTree:
        """The structure of what `direction` remembers, if it holds more than tuples of arrays."""
        return None

    def save_memory(self, memory: _Memory) -> _Memory:
        return memory

    def restore_memory(self, problem: Problem, state: OptimizerState, saved: PyTree) -> _Memory:
        saved = filled(None, saved)
        slope = Slope(**saved["slope"])
        own = saved["own"] and filled(self.own_like(slope.of_misfit), saved["own"])
        move = saved["move"] and Move(**saved["move"])
        return _Memory(slope, own, move, saved["cooling"], saved["chi2_at_cooling"])

    def load(self, problem: Problem, state: OptimizerState, sample: SketchedData) -> OptimizerState:
        slope = self.slope(problem, state.iterate, sample)
        memory = state.memory._replace(slope=slope) if state.memory else _Memory(slope)
        return state.loaded(sample, slope.chi2, memory, slope.solves)

    def advance(
        self, problem: Problem, state: OptimizerState, target: float, again: bool = True
    ) -> OptimizerState:
        memory, cooled, floor = state.memory, is_cooled(problem), chi2_floor(problem, state.sample)
        weight = (state.weight or 0.0) * memory.cooling
        if cooled and state.weight is None:
            fall, penalty_curvature = map(
                float, _probe(problem, state.iterate, state.smoother, memory.slope.of_misfit)
            )
            # The data's curvature, if this one direction could remove the whole residual.
            curvature = fall**2 / max(
                2 * state.iterate.objective(problem, state.chi2 - floor, 0), 1e-300
            )
            weight = first_weight(
                problem, curvature, penalty_curvature, state.chi2 - floor, target - floor
            )
        gradient = memory.slope.gradient(weight)
        value = state.iterate.objective(problem, state.chi2 - floor, weight)
        step, own = self.direction(state, gradient, value, memory.own, memory.move)

        def trial(length: float) -> tuple[float, tuple[Iterate, Slope, float]]:
            iterate = state.iterate.moved(problem, step, length)
            slope = self.slope(problem, iterate, state.sample)
            return iterate.objective(problem, slope.chi2 - floor, weight), (iterate, slope, length)

        slope_along = float(np.asarray(gradient) @ np.asarray(step))
        search = backtrack(trial, value, slope_along)
        iterate, slope, length = search.accepted or (state.iterate, memory.slope, 0.0)
        gain = value - search.value if length else 0.0
        change = add_multiple(slope.gradient(weight), -1.0, gradient)
        move = Move(length, change, gain) if length else None
        slow_steps = 0 if gain > self.min_progress * abs(value) else state.slow_steps + 1
        cooling, at_cooling = 1.0, memory.chi2_at_cooling
        if cooled and gain <= SETTLED * abs(value):
            cooling = cooling_factor(problem, slope.chi2 - floor, target - floor, slow=True)
            if slope.chi2 - floor < (1 - self.min_progress) * at_cooling:
                slow_steps, at_cooling = 0, slope.chi2 - floor
        status = Status.STALLED if slow_steps >= SLOW_STEPS else None
        if status and seeks_minimum(problem, state):
            # Steps also gain nothing at a kink, or along a wrong gradient, where they promise much.
            sizes = [np.linalg.norm(each) for each in (gradient, memory.slope.of_misfit)]
            promise = -slope_along / max(abs(value), 1e-300)
            if promise <= 10 * self.min_progress or sizes[0] <= BALANCED * sizes[1]:
                status = Status.MINIMUM_REACHED
        return state._replace(
            iterate=iterate,
            chi2=slope.chi2,
            weight=None if problem.regularizer is None else weight,
            memory=_Memory(slope, own, move, cooling, at_cooling),
            slow_steps=slow_steps,
            solves=search.trials * slope.solves,
            status=failure_unless_finite(search.value) or status,
        )


@eqx.filter_jit
def _probe(
    problem: Problem, iterate: Iterate, smoother: Smoother, gradient: Array
) -> tuple[Array, Array]:
    """The misfit's fall and the penalty's curvature along the preconditioned gradient."""
    direction = smoother.at(iterate.params)(gradient)
    _, product = linearize_penalty(problem.regularizer, iterate.params)
    return gradient @ direction, direction @ product(direction)
