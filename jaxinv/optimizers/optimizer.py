"""Optimizers: methods that fit one sample, and can be handed a new one at any step."""

import dataclasses
import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.method import AbstractMethod, Key, Report
from jaxinv.optimizers.preconditioner import Preconditioner, Preconditioning
from jaxinv.optimizers.state import Memory, OptimizerState, has_failed, report, seeks_minimum
from jaxinv.optimizers.units import MOST_GAP, largest_gap, unless_reverse_only
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem, require_traceable
from jaxinv.problem.sample import Misfit, ReceiverMix, Sample, SketchedData, is_exact
from jaxinv.status import Status
from jaxinv.trees import to_device
from jaxinv.validation import require_finite

# What checkpoints hold by name. Set-ups and fields are large, and are made again.
SAMPLE_ARRAYS = (
    "mix", "observed", "weights", "offset", "expand", "multiplicity", "receivers", "padding",
    "is_exact",
)  # fmt: skip


class AbstractOptimizer(AbstractMethod[OptimizerState[Memory]]):
    """On its own, an optimizer fits all the data."""

    preconditioner: Preconditioner = eqx.field(default="auto", kw_only=True)
    is_deterministic: ClassVar[bool] = True
    # The share of the misfit that a step should leave at most, if its sample is large enough.
    expected_decrease: ClassVar[float] = 1.0
    # Whether steps are regularized by the penalty alone, which then makes the best preconditioner.
    inverts_penalty: ClassVar[bool] = False

    @abstractmethod
    def evaluate(self, state: OptimizerState[Memory], sample: Sample) -> OptimizerState[Memory]:
        """The same point on another sample."""

    @abstractmethod
    def move(
        self, state: OptimizerState[Memory], target: float, again: bool
    ) -> OptimizerState[Memory]:
        """One step. Unless the sample will be used `again`, the misfit may stay the old one."""

    @abstractmethod
    def save_memory(self, memory: Memory) -> PyTree:
        """What cannot be worked out again from the point and the sample."""

    @abstractmethod
    def restore_memory(
        self, state: OptimizerState[Memory], saved: PyTree
    ) -> OptimizerState[Memory]: ...

    def rescale(self, state: OptimizerState[Memory], sample: Sample) -> OptimizerState[Memory]:
        """`evaluate`, where the mixes are the same, as when only the losses' scales change."""
        return self.evaluate(state, sample)

    def simulated(self, state: OptimizerState[Memory]) -> list[Array] | None:
        """The sample's simulated data at the point, if they are at hand."""
        return None

    def begin(self, problem: AbstractProblem, params: PyTree) -> OptimizerState[Memory]:
        """A state that has evaluated nothing yet."""
        require_traceable(problem, params)
        iterate, given = Iterate(problem, params), problem.regularization_weight
        require_finite("The regularizer's gradient at start", iterate.penalty_gradient)
        settled = Preconditioning(self.preconditioner, problem, params, self.inverts_penalty)
        weight = None if given is None else given.item()
        return OptimizerState(problem, iterate, problem.exact, weight, settled)

    def load(self, state: OptimizerState[Memory], sample: Sample) -> OptimizerState[Memory]:
        """Turn to a new sample."""
        loaded = self.evaluate(state, _with_scales(sample, _scales(state.sample)))
        return self._graduated(loaded, may_rise=state.measured is None)

    def advance(
        self, state: OptimizerState[Memory], target: float, again: bool = True
    ) -> OptimizerState[Memory]:
        """Take one step on the current sample."""
        moved = self.move(state, target, again)
        return _verified(self._graduated(moved, may_rise=False) if again else moved)

    def step_on(
        self, state: OptimizerState[Memory], sample: Sample, target: float, again: bool = False
    ) -> tuple[OptimizerState[Memory], OptimizerState[Memory]]:
        """The states before and after a step on a sample. The latter counts all the solves."""
        is_loaded = state.measured is not None and all(map(_is_same, state.sample, sample))
        before = state.replace(solves=0) if is_loaded else self.load(state, sample)
        if has_failed(before.status):
            return before, before
        after = self.advance(before, target, again or is_exact(sample))
        return before, after.replace(solves=before.solves + after.solves)

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[OptimizerState[Memory], Report]:
        state = self.load(self.begin(problem, params), problem.exact)
        return state, report(state)

    def init_from(
        self, problem: AbstractProblem, state: OptimizerState[Memory]
    ) -> tuple[OptimizerState[Memory], Report]:
        """`init`, from the start's state on a problem that differs only in its data map."""
        loaded = self._graduated(self.rescale(state.replace(problem=problem), problem.exact), True)
        return loaded, report(loaded.replace(solves=state.solves + loaded.solves))

    def step(
        self, problem: AbstractProblem, state: OptimizerState[Memory], target: float, key: Key
    ) -> tuple[OptimizerState[Memory], Report]:
        state = self.advance(state, target)
        return state, report(state)

    def save(self, problem: AbstractProblem, state: OptimizerState[Memory]) -> dict[str, PyTree]:
        samples = [
            {} if _is_same(part, exact) else {name: getattr(part, name) for name in SAMPLE_ARRAYS}
            for part, exact in zip(state.sample, problem.exact, strict=True)
        ]
        return {
            "params": state.iterate.params,
            "samples": samples,
            "scales": _scales(state.sample),
            "misfit": state.measured,
            "weight": state.weight,
            "slow_steps": state.slow_steps,
            "memory": None if state.kept is None else self.save_memory(state.kept),
        }

    def restore(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key, saved: PyTree
    ) -> OptimizerState[Memory]:
        pairs = zip(problem.exact, filled(None, saved["samples"]), strict=True)
        sample = tuple(_restored(exact, **arrays) for exact, arrays in pairs)
        state = self.begin(problem, params).replace(
            iterate=Iterate(problem, filled(params, saved["params"])),
            sample=_with_scales(sample, saved["scales"]),
            measured=saved["misfit"] and Misfit(**saved["misfit"]),
            weight=saved["weight"],
            slow_steps=saved["slow_steps"],
        )
        memory = saved["memory"]
        return state if memory is None else self.restore_memory(state, memory)

    def _graduated(self, state: OptimizerState[Memory], may_rise: bool) -> OptimizerState[Memory]:
        """Keep a robust loss as wide as the typical residual, in powers of 2.

        Far from the fit, every datum would otherwise pass for an outlier.
        """
        if not any(part.is_robust for part in state.sample) or has_failed(state.status):
            return state
        scales, knows_noise = _scales(state.sample), self.stops_at_target(state.problem)
        # Residuals understate an unknown noise, by what the model has absorbed of it.
        least = 1 if knows_noise else max(2 * (state.noise or 0), 1e-15)
        spreads = np.nan_to_num(state.misfit.spreads, nan=1.0).clip(least)
        if state.status and knows_noise and seeks_minimum(state):
            spreads = np.ones(len(scales))  # The minimum must be that of `problem.objective`.
        wanted = np.minimum(2 ** np.floor(np.log2(spreads)), math.inf if may_rise else scales)
        if (wanted == scales).all():
            return state
        rescaled = self.rescale(state, _with_scales(state.sample, wanted))
        return rescaled.replace(solves=state.solves + rescaled.solves)


def _verified(state: OptimizerState[Memory]) -> OptimizerState[Memory]:
    """A minimum becomes a stall if a step in other units could still gain much."""
    params, problem = state.iterate.params, state.problem
    if state.status != Status.MINIMUM_REACHED:
        return state
    weight = state.weight or 0.0
    with unless_reverse_only():
        gap = largest_gap(problem, params, state.sample, to_device(weight))
        is_least = float(gap.decrease) <= MOST_GAP * state.size(weight)
        status = state.status if is_least else Status.STALLED
        return state.replace(status=status, solves=state.solves + int(gap.solves))
    return state


def _is_same(first: SketchedData, second: SketchedData) -> bool:
    are_exact = bool(first.is_exact) and bool(second.is_exact)
    return are_exact and first.observed is second.observed and first.receivers is second.receivers


def _restored(exact: SketchedData, receivers: PyTree = None, **arrays: PyTree) -> SketchedData:
    return dataclasses.replace(exact, receivers=receivers and ReceiverMix(**receivers), **arrays)


def _scales(sample: Sample) -> np.ndarray:
    return np.array([float(part.scale) for part in sample])


def _with_scales(sample: Sample, scales: np.ndarray) -> Sample:
    pairs = zip(sample, scales, strict=True)
    return tuple(dataclasses.replace(part, scale=np.array(scale)) for part, scale in pairs)
