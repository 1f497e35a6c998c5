"""Descent along a direction made from gradients, with a line search."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxinv.archive import filled
from jaxinv.compilation import filter_jit
from jaxinv.optimizers.cooling import cooling_factor, first_weight, is_cooled
from jaxinv.optimizers.first_order import AbstractFirstOrder, Slope, Vector
from jaxinv.optimizers.line_search import backtrack
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.optimizers.state import OptimizerState, seeks_minimum
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Regularizer, has_edges, penalty_hvp
from jaxinv.problem.sample import Sample
from jaxinv.status import Record, Status
from jaxinv.trees import to_device
from jaxinv.validation import require_fraction, require_shape

# A step that gains less than this share has done what its regularization weight allows.
SETTLED = 0.01
BALANCED = 0.01  # the share of the misfit's gradient that the penalty's may leave at a minimum


class Move(NamedTuple):
    """The last step, taken on one sample and with one weight."""

    length: float  # as a share of the direction
    gradient_change: Vector
    gain: float  # in the objective


@dataclasses.dataclass(frozen=True)
class LocalModel:
    """What `AbstractDescent.direction` knows of the objective at one point, on the current sample.

    Vectors are flattened parameters, of shape (parameters,).

    Attributes:
        params: the point p, as a pytree.
        value: about the most that the objective could fall, which gives a first step its scale.
        gradient: g, the gradient of misfit + β R(p), as a vector.
        last: None at first, and after a step that failed. Otherwise its `length` is the fraction of
            the last direction that was taken, `gradient_change` the change in g over that step on
            the last sample, and `gain` the decrease in the objective.
    """

    params: PyTree
    value: float
    gradient: Vector
    last: Move | None
    preconditioning: Preconditioning

    def precondition(self, vector: Vector) -> Vector:
        """The optimizer's preconditioner times a vector."""
        return _preconditioned(self.preconditioning, self.params, vector)


class _Memory(NamedTuple):
    slope: Slope
    of_direction: PyTree = None
    last: Move | None = None
    cooling: float = 1.0
    chi2_at_cooling: float = math.inf


_State = OptimizerState[_Memory]


class AbstractDescent(AbstractFirstOrder[_Memory]):
    """The base class of line-search optimizers. One of your own subclasses it to give a direction.

    A step is p ← p + α d, where `direction` gives d, and α ≤ 1 comes from backtracking to Armijo's
    condition. A trial step on k source columns costs 2 k solves. The subclass inherits the choice
    of β, robust losses and checkpoints, and runs under every sampling method.

    Args:
        chunk_size: the number of source columns whose fields are held at a time.
        min_progress: three steps in a row with a smaller relative decrease count as a stall.
        preconditioner: what `LocalModel.precondition` applies, in any form `GaussNewton` takes.

    Examples:
        >>> class Polyak(ji.AbstractDescent):
        ...     def direction(self, here, memory):
        ...         uphill = here.precondition(here.gradient)
        ...         return -here.value / (here.gradient @ uphill) * uphill, None
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> result = ji.invert(example.problem, example.start, Polyak(), max_steps=5)
        >>> result.chi2 < result.history[0].chi2
        True
    """

    min_progress: float = eqx.field(static=True, default=1e-5, kw_only=True)

    def __check_init__(self) -> None:
        require_fraction("min_progress", self.min_progress)

    @abstractmethod
    def direction(self, here: LocalModel, memory: PyTree) -> tuple[Vector, PyTree]:
        """A descent direction d, scaled as a full step, which the line search may shorten.

        Args:
            here: the gradient, the preconditioner and the last step, as a `LocalModel`.
            memory: the second value that the last call returned, or None at first.

        Returns:
            d, of the flattened gradient's shape, and any pytree to remember for the next call.
        """

    def memory_like(self, gradient: Vector) -> PyTree:
        """For checkpoints, the memory's structure, if it holds more than dicts and tuples."""
        return None

    def evaluate(self, state: _State, sample: Sample) -> _State:
        misfit, slope = self.slope(state.problem, state.iterate, sample)
        memory = state.kept._replace(slope=slope) if state.kept else _Memory(slope)
        return state.loaded(sample, misfit, memory, slope.solves)

    def move(self, state: _State, target: float, again: bool) -> _State:
        problem, memory, here = state.problem, state.memory, state.iterate
        weight = (state.weight or 0.0) * memory.cooling
        if is_cooled(problem) and state.weight is None:
            weight = _first_weight(state, target)
        gradient, value = memory.slope.gradient(here, weight), here.objective(state.misfit, weight)
        local = LocalModel(
            here.params, state.size(weight), gradient, memory.last, state.preconditioning
        )
        step, remembered = self.direction(local, memory.of_direction)
        require_shape(f"{type(self).__name__}'s direction", step, gradient.shape, "the gradient's")

        def trial(length: float) -> tuple[float, tuple[_State, Slope, float]]:
            there = Iterate(problem, here.params, length * np.asarray(step))
            misfit, slope = self.slope(problem, there, state.sample)
            moved = state.replace(iterate=there, measured=misfit)
            return there.objective(misfit, weight), (moved, slope, length)

        slope_along = float(np.asarray(gradient) @ np.asarray(step))
        if slope_along > 0 and memory.last is None:
            raise ValueError(
                f"{type(self).__name__}'s direction points uphill. Check its sign, and that the "
                "preconditioner is positive definite."
            )
        search = backtrack(trial, value, slope_along)
        after, slope, length = search.accepted or (state, memory.slope, 0.0)
        change = to_device(np.subtract(slope.gradient(after.iterate, weight), gradient))
        last = Move(length, change, value - search.value) if length else None
        gain, cooling, at_cooling = state.gain(after, weight), 1.0, memory.chi2_at_cooling
        # Edges form slowly, so small gains come long before total variation's minimum.
        share = 0.1 if has_edges(problem.regularizer) and seeks_minimum(state) else 1
        is_slow, (chi2, aim) = gain <= share * self.min_progress, after.misfit.above_floor(target)
        if is_cooled(problem) and gain <= SETTLED:
            cooling = cooling_factor(problem, chi2, aim, slow=True)
            if chi2 < (1 - self.min_progress) * at_cooling:
                is_slow, at_cooling = False, chi2
        # Steps also gain nothing at a kink, or along a wrong gradient, where they promise much.
        is_at_minimum = (
            is_slow
            and seeks_minimum(state)
            and (
                -slope_along <= 10 * self.min_progress * local.value
                or np.linalg.norm(gradient) <= BALANCED * np.linalg.norm(memory.slope.of_misfit)
            )
        )
        return after.replace(
            weight=None if problem.regularizer is None else weight,
            kept=_Memory(slope, remembered, last, cooling, at_cooling),
            solves=search.trials * slope.solves,
        ).judged(float(is_slow), search.value, bool(is_at_minimum))

    def save_memory(self, memory: _Memory) -> _Memory:
        return memory

    def restore_memory(self, state: _State, saved: PyTree) -> _State:
        saved = filled(None, saved)
        slope, remembered = Slope(**saved["slope"]), saved["of_direction"]
        if remembered is not None:
            remembered = filled(self.memory_like(slope.of_misfit), remembered)
        last = saved["last"] and Move(**saved["last"])
        rest = saved["cooling"], saved["chi2_at_cooling"]
        return state.replace(kept=_Memory(slope, remembered, last, *rest))

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        if status == Status.STALLED:
            yield "ji.GaussNewton() may get further."


def _first_weight(state: _State, target: float) -> float:
    params, gradient = state.iterate.params, state.memory.slope.of_misfit
    direction = _preconditioned(state.preconditioning, params, gradient)
    product = _penalty_product(state.problem.regularizer, params, direction)
    fall, penalty_curvature = (float(np.dot(direction, each)) for each in (gradient, product))
    # The data's curvature, if this one direction could remove the whole residual.
    curvatures = fall**2 / (2 * state.size(0.0)), penalty_curvature
    return first_weight(state.problem, *curvatures, *state.misfit.above_floor(target))


@filter_jit
def _preconditioned(preconditioning: Preconditioning, params: PyTree, vector: Vector) -> Vector:
    return preconditioning.at(params)(vector)


@filter_jit
def _penalty_product(regularizer: Regularizer | None, params: PyTree, vector: Vector) -> Vector:
    return penalty_hvp(regularizer, params)(vector)
