"""Steihaug's trust region, in the maximum norm of the parameters.

The iterates of a Krylov method form a path along which the quadratic model falls. A step follows it
as far as the radius, so a rejected step is shortened without solving the linear problem again. The
radius starts infinite: parameters have no natural scale, and steps that succeed never meet it.
"""

import math
from typing import NamedTuple

from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.problem.iterate import Evaluation

MAX_TRIALS = 10
# Ratios of the actual decrease to the predicted one. They accept a step, shrink the radius and
# widen it.
ACCEPTABLE, POOR, GOOD = 0.1, 0.25, 0.5
CORRECTION = 0.25  # the longest one, as a share of its step
ROUNDING = 1e-14


class Search(NamedTuple):
    accepted: Evaluation | None
    value: float  # the objective at the last trial
    is_cut: bool  # The step ended at the radius.
    radius: float  # for the next step
    widens: bool = False  # The radius alone held a good step back.


def search_path(subproblem: Subproblem, first_radius: float) -> Search:
    """Shrink the radius until the objective falls by enough of the prediction."""
    value, path = subproblem.objective(subproblem.linearization.here), subproblem.direction.path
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
        trial = second = None  # The next trial needs the room of their fields.
    # Another sample or weight may follow, about which this failure says nothing.
    return Search(None, reached, True, first_radius)
