"""From a resistivity survey to a section."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxinv.linalg.devices import Devices
from jaxinv.optimizers.occam import Occam
from jaxinv.physics.ert.cells import Cells, LogReadings
from jaxinv.physics.ert.errors import reading_errors
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.model import ERT
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.problem.losses import StudentT
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import Smoothness, TotalVariation
from jaxinv.run.driver import checked_plan, run
from jaxinv.status import Record
from jaxinv.trees import to_device
from jaxinv.validation import HostArray
from jaxinv.workflows.section import Section

MAX_BYTES = 2**34  # of fields and Jacobian
BLOCK_EDGE = 0.01  # Jumps in ln ρ beyond this cost their size, and not its square.
ROBUST_DOF = 8.0  # Misfits of a few deviations are common in the field, and are no outliers.


def invert_ert(
    survey: ERTSurvey,
    *,
    error: HostArray | str | None = None,
    absolute_error: float = 0.0,
    robust: bool = False,
    blocky: bool = False,
    min_weight: float = 0.5,
    soft_min_weight: float = 5.0,
    max_weight: float = 1e8,
    target: float = 1.0,
    max_steps: int = 40,
    max_solves: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
    devices: Devices = None,
) -> Section:
    """The smoothest section that fits a survey's apparent resistivities to their errors.

    `Occam` fits logarithms of the data by log resistivities, from a uniform earth, in float64.

    Args:
        error: relative standard deviations (0.03 is 3%), or "reciprocal" to estimate them from
            reciprocal pairs. By default the survey's own, or else 3%.
        absolute_error: in Ω. Divided by each resistance, it is added to the relative error.
        robust: use the loss `StudentT()`. The target then holds for the chi² without outliers.
        blocky: use `TotalVariation`, which favours uniform blocks with sharp edges.
        min_weight: as for `Occam`, like `soft_min_weight` and `max_weight`.
        target: the chi² at which to stop.
        max_steps: as for `invert`, like `max_solves`, `progress`, `callback` and `checkpoint`.
        devices: as for `ForwardModel`.
    """
    if not isinstance(survey, ERTSurvey):
        raise TypeError("survey must be a ji.ERTSurvey, such as ji.io.read_ert(path) returns.")
    if survey.observed is None or not survey.valid.any():
        raise ValueError("The survey has no valid apparent resistivity to invert.")
    errors, used = reading_errors(survey, error, absolute_error), survey.valid
    observed, readings = survey.observed[used], survey.readings[used]
    method = Occam(
        min_weight=min_weight,
        soft_min_weight=soft_min_weight,
        max_weight=max_weight,
        jacobian="explicit",
    )
    with jax.enable_x64(True):
        forward = ERT(survey.electrodes, refinement=2, devices=devices)
        cells = Cells(survey, forward)
        _require_room(forward, cells, len(readings))
        grid, level = cells.grid, np.median(np.log(observed))
        penalty = Smoothness(grid, reference=level, length=max(grid.extent) / np.pi)
        if blocky:  # Cells grow with depth as resolution falls, and a jump costs less there.
            weights = BLOCK_EDGE / grid.widths[1]
            penalty = TotalVariation(grid, smoothing=BLOCK_EDGE, isotropic=False, weights=weights)

        def posed(factors: np.ndarray) -> Problem:
            return Problem(
                forward,
                np.log(observed),
                noise=errors[used],
                transform=cells.transform,
                regularizer=penalty,
                observe=LogReadings(readings, factors, observed),
                loss=StudentT(ROBUST_DOF) if robust else None,
                compress=False,
            )

        # Geometric factors from this mesh cancel most of its error.
        problem, start = posed(survey.geometric_factor[used]), to_device(np.full(grid.shape, level))
        state = method.evaluate(method.begin(problem, start), problem.exact)
        uniform = np.pad(method.simulated(state)[0], (0, 1))
        problem = posed(np.exp(level) / four_point(uniform, readings))
        plan = checked_plan(problem, start, method, None, target)
        plan, state = plan._replace(begun=[method.init_from(problem, state)]), None
        result, state = run(plan, max_steps, max_solves, progress, callback, checkpoint)
        sensitivities = method.sensitivity(state)

    predicted = np.full(len(used), np.nan)
    predicted[used] = observed * np.exp(
        errors[used] * np.asarray(state.memory.here.residuals[0].residual)
    )
    arrays = {name: np.asarray(getattr(result, name)) for name in ("model", "params")}
    return Section(
        np.exp(arrays["params"])[cells.shown],
        cells.nodes,
        cells.coverage(sensitivities),
        predicted,
        errors,
        survey,
        dataclasses.replace(result, **arrays),
    )


def _require_room(forward: ERT, cells: Cells, readings: int) -> None:
    equations = forward.equations
    fields = equations.channel_count * math.prod(equations.sources.shape)
    if (size := 16 * fields + 8 * math.prod(cells.grid.shape) * readings) > MAX_BYTES:
        raise ValueError(
            f"This survey would take {size / 2**30:.0f} GiB, but the limit is "
            f"{MAX_BYTES // 2**30}. Invert it in overlapping parts."
        )
