"""From a resistivity survey to a section."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxinv.linalg.devices import Devices
from jaxinv.optimizers.occam import Occam
from jaxinv.optimizers.state import has_failed
from jaxinv.physics.ert.errors import ip_data, reading_errors
from jaxinv.physics.ert.maps import earth_of
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.status import Record, Status
from jaxinv.validation import HostArray
from jaxinv.workflows.ert_fit import Fit, Settings, fit
from jaxinv.workflows.ert_problem import Discretization
from jaxinv.workflows.ert_uncertainty import section_uncertainty
from jaxinv.workflows.polarization import fit_polarization
from jaxinv.workflows.section import Section


def invert_ert(
    survey: ERTSurvey,
    *,
    error: HostArray | str | None = None,
    absolute_error: float = 0.0,
    robust: bool = False,
    blocky: bool = False,
    fit_water: bool = False,
    ip: bool = True,
    ip_error: HostArray | None = None,
    uncertainty: bool = False,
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
    """Occam's inversion of a resistivity survey: the smoothest section that fits the readings.

    `Occam` fits ln ρₐ by ln ρ, from a uniform earth, in float64, until χ², the mean of
    (ln(observed / predicted) / error)², meets the target. The section is 2-D or 3-D like the
    survey. Its chargeabilities or phases are fitted afterwards. Each model that is tried costs one
    solve an electrode and wavenumber; by reciprocity, its Jacobian costs none.

    Args:
        survey: an `ERTSurvey` with readings, such as `ji.io.read_ert` returns.
        error: relative standard deviations (0.03 is 3%), a scalar or one a reading; or "reciprocal"
            to estimate them from reciprocal pairs. By default the survey's own, or else 3%.
        absolute_error: in Ω. Divided by each resistance, it is added to the relative error.
        robust: use the loss `StudentT()`. The target then holds for the χ² without outliers.
        blocky: use `TotalVariation`, which favours uniform blocks with sharp edges.
        fit_water: take the survey's `water_resistivity` as a first guess. If it has none, the water
            is fitted anyway.
        ip: fit the survey's chargeabilities or phases, if it has any.
        ip_error: their standard deviations, in their own unit. By default the survey's, or else 5%
            of each value plus 5% of the median one.
        uncertainty: also estimate each cell's standard deviation, which takes no further solve.
        min_weight: the least regularization weight β; see `Occam`.
        soft_min_weight: β falls below this only if the data can then be fitted.
        max_weight: the greatest β.
        target: the χ² at which to stop.
        max_steps: the most Gauss-Newton steps.
        max_solves: the budget of PDE solves; see `invert`.
        progress: whether to show a progress bar; see `invert`.
        callback: called with each step's `Record` and parameters, in the fit of the resistivities.
        checkpoint: a file in which that fit is saved, and from which it resumes; see `invert`.
        devices: those that share the solves; see `ForwardModel`.

    Returns:
        A `Section`, whose `resistivity` is in Ωm.

    Examples:
        >>> electrodes = np.c_[np.arange(8.0), np.zeros(8)]
        >>> wenner = [(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2) for i in range(8 - 3 * a)]
        >>> section = ji.invert_ert(ji.ERTSurvey(electrodes, wenner, [100] * 5 + [120] * 2))
        >>> by_depth = section.resistivity.mean(axis=0)
        >>> print(section.status, by_depth[0] < by_depth[-1])
        target_reached True
    """
    require_readings("survey", survey)
    errors, used = reading_errors(survey, error, absolute_error), survey.valid
    polarization = ip_data(survey, ip_error) if ip else None
    method = Occam(min_weight=min_weight, soft_min_weight=soft_min_weight, max_weight=max_weight)
    with jax.enable_x64(True):
        discrete = Discretization(survey, survey.readings[used], devices, fit_water)
        method = discrete.suited(method)
        settings = Settings(robust, blocky, method, target, max_steps, max_solves, progress)
        observed = np.asarray(survey.observed)[used]
        found = fit_resistivity(discrete, observed, errors[used], settings, callback, checkpoint)
        coverage = discrete.cells.coverage(method.sensitivity(found.state))
        shown, places = discrete.cells.shown(coverage), np.where(used, np.cumsum(used) - 1, -1)
        section = as_section(survey, discrete, found, coverage, shown, places, errors)
        if has_failed(section.status) or section.status == Status.INTERRUPTED:
            return section
        if uncertainty:
            deviations = section_uncertainty(discrete, found, section, shown)
            section = dataclasses.replace(section, uncertainty=deviations)
        if polarization is None:
            return section

        held = [found]
        del found
        ip_section = fit_polarization(discrete, held, survey, polarization, places, shown, settings)
    return dataclasses.replace(section, ip=ip_section)


def require_readings(name: str, survey: ERTSurvey) -> None:
    if not isinstance(survey, ERTSurvey):
        raise TypeError(f"{name} must be a ji.ERTSurvey, such as ji.io.read_ert(path) returns.")
    if survey.observed is None or not survey.valid.any():
        raise ValueError(f"{name} has no valid apparent resistivity to invert.")


def fit_resistivity(
    discrete: Discretization,
    observed: np.ndarray,
    errors: np.ndarray,
    settings: Settings,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
) -> Fit:
    """From a uniform earth."""
    problem, start, *begun = discrete.calibrated_start(observed, errors, settings)
    data = np.log(observed), errors, discrete.members(observed)
    return fit(problem, start, *data, settings, begun, callback, checkpoint)


def as_section(
    survey: ERTSurvey,
    discrete: Discretization,
    found: Fit,
    coverage: np.ndarray,
    shown: tuple[slice, ...],
    places: np.ndarray,
    errors: np.ndarray,
) -> Section:
    """`places` holds each reading's place among those that were fitted, or -1."""
    result, params = found.result, found.result.params
    whole = {"model": discrete.whole_model(params), "part_chi2": (result.chi2,)}
    water = params["water"] if isinstance(params, dict) else discrete.water
    return Section(
        np.exp(earth_of(params))[shown],
        discrete.cells.corners(shown),
        coverage[shown],
        np.append(np.exp(found.predicted), np.nan)[places],
        errors,
        survey,
        dataclasses.replace(result, **whole),
        None if water is None else float(np.exp(water)),
    )
