"""Steihaug's trust region, in the maximum norm of the parameters.

The iterates of CG form a path along which the quadratic model falls. A step follows it as far as
the radius, so a rejected step is shortened without solving the linear problem again. The radius
starts infinite: parameters have no natural scale, and a run whose steps succeed never meets it.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

MAX_TRIALS = 10
# Ratios of the actual decrease to the predicted one. They accept a step, shrink the radius and
# widen it.
ACCEPTABLE, POOR, GOOD = 0.1, 0.25, 0.5
CORRECTION = 0.25  # the longest one, as a share of its step
ROUNDING = 1e-14

Trial = TypeVar("Trial")


class Step(NamedTuple):
    weights: np.ndarray  # of the path's corners
    size: float
    decrease: float  # of the quadratic model
    is_cut: bool


class Path(NamedTuple):
    """A polygon from zero through CG iterates. The model's minimum along a side is at its end."""

    sizes: np.ndarray
    decreases: np.ndarray
    corners: int  # Later entries are unused.

    def within(self, radius: float) -> Step:
        weights, outside = np.zeros(len(self.sizes)), np.flatnonzero(self.sizes > radius)
        end = int(outside[0]) if len(outside) else self.corners - 1
        size, decrease = float(self.sizes[end]), float(self.decreases[end])
        if size <= radius:
            weights[end] = 1
            return Step(weights, size, decrease, False)
        inner, gained = (self.sizes[end - 1], self.decreases[end - 1]) if end else (0.0, 0.0)
        left = (size - radius) / (size - inner)
        weights[end - 1], weights[end] = left * (end > 0), 1 - left
        return Step(weights, radius, float(decrease - (decrease - gained) * left**2), True)


@dataclasses.dataclass(frozen=True)
class Search(Generic[Trial]):
    accepted: Trial | None
    value: float  # the objective at the last trial
    is_cut: bool  # The step ended at the radius.
    radius: float  # for the next step
    widens: bool = False  # The radius alone held a good step back.


class AbstractSubproblem(ABC, Generic[Trial]):
    """The objective around the current iterate."""

    @abstractmethod
    def admits(self, step: Step) -> bool:
        """Whether the step is worth a trial, as far as can be told without a solve."""

    @abstractmethod
    def trial(self, step: Step) -> tuple[float, Trial]:
        """The objective after the step, and whatever is worth keeping."""

    @abstractmethod
    def corrected(self, trial: Trial, radius: float) -> tuple[float, Trial] | None:
        """Like `trial`, after a second-order correction within `radius`, if one is affordable."""


def search_path(
    subproblem: AbstractSubproblem[Trial], value: float, path: Path, first_radius: float
) -> Search[Trial]:
    """Shrink the radius until the objective falls from `value` by enough of the prediction."""
    reached, radius = value, first_radius
    for _ in range(MAX_TRIALS):
        step = path.within(radius)
        while step.size > 0 and not subproblem.admits(step):
            step = path.within(radius := 0.7 * step.size)
        reached, trial = subproblem.trial(step)
        if math.isfinite(reached) and step.decrease <= ROUNDING * abs(value):
            return Search(trial if reached < value else None, reached, step.is_cut, first_radius)
        if value - POOR * step.decrease < reached < math.inf:
            # In a curved valley, a straight step climbs the wall. A short one leads back down.
            second = subproblem.corrected(trial, CORRECTION * step.size)
            if second is not None and second[0] < reached:
                reached, trial = second
        ratio = (value - reached) / step.decrease if math.isfinite(reached) else -math.inf
        if ratio >= ACCEPTABLE:
            widens = ratio > GOOD and step.is_cut
            radius = step.size / 2 if ratio < POOR else 2 * radius if widens else radius
            return Search(trial, reached, step.is_cut, radius, widens)
        radius = step.size / (2 if ratio > -1 else 4)
    # Another sample or weight may follow, about which this failure says nothing.
    return Search(None, reached, True, first_radius)
