"""From a resistivity survey to a section."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.linalg.devices import Devices
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.model import ERT
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.problem.problem import Problem
from jaxinv.run.driver import checked_plan, run
from jaxinv.status import Record
from jaxinv.validation import HostArray
from jaxinv.workflows.ert_errors import reading_errors
from jaxinv.workflows.ert_model import Cells
from jaxinv.workflows.occam import Occam
from jaxinv.workflows.section import Section

MAX_BYTES = 2**34  # of fields and Jacobian


def invert_ert(
    survey: ERTSurvey,
    *,
    error: HostArray | str | None = None,
    absolute_error: float = 0.0,
    robust: bool = False,
    blocky: bool = False,
    target: float = 1.0,
    max_steps: int = 40,
    max_solves: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
    devices: Devices = None,
) -> Section:
    """The smoothest section that fits a survey's apparent resistivities to their errors.

    It fits logarithms of the data by log resistivities, from a uniform earth, in float64.

    Args:
        error: relative standard deviations (0.03 is 3%), or "reciprocal" to estimate them from
            reciprocal pairs. By default the survey's own, or else 3%.
        absolute_error: in Ω. Divided by each resistance, it is added to the relative error.
        robust: give outliers little weight. The target then holds for the weighted residuals.
        blocky: favour uniform blocks with sharp edges.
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
    with jax.enable_x64(True):
        forward = ERT(survey.electrodes, refinement=2, devices=devices)
        cells = Cells(survey, forward)
        _require_room(forward, cells, len(readings))
        problem = Problem(
            forward,
            np.log(observed),
            noise=errors[used],
            transform=cells,
            observe=_LogReadings(readings, survey.geometric_factor[used]),
            compress=False,
        )
        method = Occam(cells, readings, observed, errors[used], robust, blocky)
        start = np.full(cells.grid.shape, np.median(np.log(observed)))
        plan = checked_plan(problem, start, method, None, target)
        result, state = run(plan, max_steps, max_solves, progress, callback, checkpoint)
        sensitivity = method.sensitivity(state)

    left, right, rows = cells.shown
    spacing = np.median(np.diff(np.sort(survey.electrodes[:, 0])))
    block = np.maximum(cells.grid.centers[1] / 2, spacing) ** 2
    predicted = np.full(len(used), np.nan)
    predicted[used] = state.here.predicted
    return Section(
        np.exp(result.params)[left:right, :rows],
        forward.nodes[cells.first + left : cells.first + right + 1, : rows + 1],
        (sensitivity * block / cells.grid.volumes)[left:right, :rows],
        predicted,
        errors,
        survey,
        dataclasses.replace(result, model=np.asarray(result.model)),
    )


class _LogReadings(eqx.Module):
    readings: np.ndarray
    factors: np.ndarray

    def __call__(self, potentials: Array) -> Array:
        return jnp.log(self.factors * four_point(jnp.pad(potentials, (0, 1)), self.readings))


def _require_room(forward: ERT, cells: Cells, readings: int) -> None:
    equations = forward.equations
    fields = equations.channel_count * math.prod(equations.sources.shape)
    if (size := 16 * fields + 8 * math.prod(cells.grid.shape) * readings) > MAX_BYTES:
        raise ValueError(
            f"This survey would take {size / 2**30:.0f} GiB, but the limit is "
            f"{MAX_BYTES // 2**30}. Invert it in overlapping parts."
        )
