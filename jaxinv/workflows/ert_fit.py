"""One of the runs of Occam's inversion that a field survey takes."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxinv.optimizers.occam import Occam
from jaxinv.optimizers.second_order import State
from jaxinv.problem.losses import AbstractLoss, StudentT
from jaxinv.problem.objective import AbstractProblem
from jaxinv.run.driver import checked_plan, run
from jaxinv.run.result import Result
from jaxinv.status import Record
from jaxinv.trees import map_arrays

ROBUST_DOF = 8.0  # Misfits of a few deviations are common in the field, and are no outliers.


class Settings(NamedTuple):
    """The arguments of `invert_ert` that all its runs share."""

    robust: bool
    blocky: bool
    method: Occam
    target: float
    max_steps: int
    max_solves: int | None
    progress: bool | None

    @property
    def loss(self) -> AbstractLoss | None:
        return StudentT(ROBUST_DOF) if self.robust else None


class Fit(NamedTuple):
    result: Result  # in NumPy
    predicted: np.ndarray  # NaN where there are no data
    state: State


def fit(
    problem: AbstractProblem,
    start: PyTree,
    data: np.ndarray,
    errors: np.ndarray,
    members: np.ndarray,
    settings: Settings,
    begun: list[State] | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
) -> Fit:
    """`begun` may hold the state at the start. It is emptied, so that its fields can be freed."""
    method = settings.method
    plan = checked_plan(problem, start, method, None, settings.target)
    if begun:
        plan = plan._replace(begun=[method.init_from(plan.stages[0], begun.pop())])
    budgets = settings.max_steps, settings.max_solves, settings.progress
    result, state = run(plan, *budgets, callback, checkpoint)
    residuals = np.empty(len(data) + 1)
    residuals[members] = np.concatenate([part.residual for part in state.memory.here.residuals])
    arrays = {name: map_arrays(np.asarray, getattr(result, name)) for name in ("model", "params")}
    return Fit(dataclasses.replace(result, **arrays), data + errors * residuals[:-1], state)
