"""A monitoring series, each time inverted for its change from the first."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxinv.linalg.devices import Devices
from jaxinv.optimizers.occam import Occam
from jaxinv.optimizers.state import has_failed
from jaxinv.physics.ert.errors import ip_data, reading_errors
from jaxinv.physics.ert.series import Series
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.status import Status
from jaxinv.trees import replaced
from jaxinv.validation import HostArray, blamed
from jaxinv.workflows.ert import as_section, fit_resistivity, require_readings
from jaxinv.workflows.ert_fit import Fit, Settings, fit
from jaxinv.workflows.ert_problem import Discretization
from jaxinv.workflows.polarization import fit_polarization
from jaxinv.workflows.section import Section

UNMATCHED = 3.0  # A reading that the baseline lacks keeps its systematic error, and counts less.
DEVIATIONS = 4  # The χ² of N readings of pure noise has a relative deviation of √(2 / N).
MIN_PROGRESS = 0.5  # A run ends within half a percent of its minimum.


def invert_time_lapse(
    surveys: Sequence[ERTSurvey],
    *,
    error: HostArray | str | None = None,
    absolute_error: float = 0.0,
    robust: bool = False,
    blocky: bool = False,
    fit_water: bool = False,
    ip: bool = True,
    ip_error: float | None = None,
    min_weight: float = 0.5,
    soft_min_weight: float = 5.0,
    max_weight: float = 1e8,
    target: float = 1.0,
    max_steps: int = 40,
    progress: bool | None = None,
    checkpoint: str | Path | None = None,
    devices: Devices = None,
) -> list[Section]:
    """Time-lapse (difference) inversion of a series of resistivity surveys.

    The first survey is the baseline, and is inverted as by `invert_ert`. Each later one is fitted
    from the baseline's section, under a penalty on the change. Its data are first divided by the
    baseline's observed / predicted, which cancels errors that repeat, so its `predicted` values
    include that ratio. How much noise is left is not known, so generalized cross-validation chooses
    the weight β, down to `soft_min_weight`. A later time holds the errors of two surveys, so it
    counts as fitted within twice the `target`, plus what chance adds to the χ² of so few readings.

    The keyword arguments are those of `invert_ert`, and each survey costs one such inversion.
    Each time's chargeabilities or phases are fitted by themselves, over its own resistivities.

    Args:
        surveys: two or more. They may differ in their readings, but not in their electrodes'
            positions.
        checkpoint: the baseline's file, such as run.zip. The later times have run.time_1.zip and
            so on beside it, so a series that has grown goes on with its new times.

    Returns:
        A `Section` for each survey, all on the same cells.

    Examples:
        >>> electrodes = np.c_[np.arange(8.0), np.zeros(8)]
        >>> wenner = [(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2) for i in range(8 - 3 * a)]
        >>> surveys = [ji.ERTSurvey(electrodes, wenner, [top] * 5 + [120] * 2) for top in (100, 90)]
        >>> before, after = ji.invert_time_lapse(surveys)
        >>> bool(after.resistivity[:, 0].mean() < before.resistivity[:, 0].mean())
        True
    """
    if isinstance(surveys, ERTSurvey) or not isinstance(surveys, Sequence) or len(surveys) < 2:
        raise TypeError(
            "surveys must be a list of two or more, of which the first is the baseline."
        )
    given, polarizations = [], []
    for number, survey in enumerate(surveys):
        require_readings(f"surveys[{number}]", survey)
        with blamed(f"surveys[{number}]"):
            given.append(reading_errors(survey, error, absolute_error))
            polarizations.append(ip_data(survey, ip_error) if ip else None)
    series, sections = Series(surveys), []
    method = Occam(min_weight=min_weight, soft_min_weight=soft_min_weight, max_weight=max_weight)
    with jax.enable_x64(True):
        discrete = Discretization(surveys[0], series.readings, devices, fit_water)
        method = discrete.suited(method)
        settings = Settings(robust, blocky, method, target, max_steps, None, progress)
        first = series.observed(0)
        errors = series.spread(0, given[0])
        held = [fit_resistivity(discrete, first, errors, settings, checkpoint=checkpoint)]
        coverage = discrete.cells.coverage(method.sensitivity(held[0].state))
        shown, baseline = discrete.cells.shown(coverage), held[0].result.params
        misfit = np.nan_to_num(first / np.exp(held[0].predicted), nan=1.0)
        least = min(max(min_weight, soft_min_weight), max_weight)
        later = replaced(method, rule="gcv", min_weight=least, min_progress=MIN_PROGRESS)
        change = settings._replace(method=later)

        for number, survey in enumerate(surveys):
            observed, errors = series.observed(number), series.spread(number, given[number])
            if number:
                errors = np.where(np.isnan(first), UNMATCHED * errors, errors)
                problem = discrete.resistivity_problem(
                    observed / misfit, errors, baseline, settings
                )
                members = discrete.members(observed)
                data, file = (np.log(observed), errors, members), _file_of(number, checkpoint)
                held = [_judged(fit(problem, baseline, *data, change, checkpoint=file), target)]
            places = series.places[number]
            used = np.where(places < 0, given[number], errors[places])
            section = as_section(survey, discrete, held[0], coverage, shown, places, used)
            scale = np.asarray(survey.observed) / observed[places]  # Its own factors may differ.
            section = dataclasses.replace(section, predicted=scale * section.predicted)
            is_stopped = section.status == Status.INTERRUPTED
            if (own := polarizations[number]) and not (is_stopped or has_failed(section.status)):
                fitted = fit_polarization(discrete, held, survey, own, places, shown, settings)
                section = dataclasses.replace(section, ip=fitted)
                is_stopped = fitted.result.status == Status.INTERRUPTED
            held.clear()
            sections.append(section)
            if is_stopped:
                break
    return sections


def _file_of(time: int, checkpoint: str | Path | None) -> Path | None:
    if checkpoint is None:
        return None
    return Path(checkpoint).with_stem(f"{Path(checkpoint).stem}.time_{time}")


def _judged(found: Fit, target: float) -> Fit:
    """Cross-validation knows no target, but a fit that misses it is still a stall."""
    result, count = found.result, np.isfinite(found.predicted).sum()
    if result.status not in (Status.MINIMUM_REACHED, Status.STALLED):
        return found
    target = 2 * target * (1 + DEVIATIONS * float(np.sqrt(2 / count)))
    status = Status.TARGET_REACHED if result.chi2 <= target else Status.STALLED
    return found._replace(
        result=dataclasses.replace(result, status=status, target=target, notes=())
    )
