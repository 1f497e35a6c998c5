"""The relative errors of resistivity readings."""

import numpy as np
import scipy  # It loads its optimizers when they are first used.

from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.trees import replaced
from jaxinv.validation import HostArray, require, require_positive, require_shape

DEFAULT_ERROR = 0.03
# Reciprocal readings share the errors of position and of the 2-D earth, and so cannot show them.
MODELLING_ERROR = 0.02
LEAST_TYPICAL_ERROR = 0.002  # The elements alone err by about this.
LEAST_PAIRS = 10
IP_ERROR = 0.05  # of a reading, plus as much of the typical one


def reading_errors(survey: ERTSurvey, error: HostArray | str | None, absolute: float) -> np.ndarray:
    require("absolute_error", absolute, lambda a: 0 <= a < np.inf, "be finite and not negative")
    resistance = np.abs(survey.observed / survey.geometric_factor)  # pyright: ignore
    if isinstance(error, str):
        if error != "reciprocal":
            raise ValueError(
                f'error must be a number such as 0.03, or "reciprocal", not {error!r}.'
            )
        error = _from_reciprocals(survey, resistance)
    elif error is None:
        error = DEFAULT_ERROR if survey.error is None else survey.error
    if np.ndim(error):
        require_shape("error", error, survey.valid.shape, "one value a reading")
    unused = ~survey.valid if np.ndim(error) else False
    require("error", error, lambda e: np.isfinite(e) & (e > 0) | unused, "be positive and finite")
    errors = np.full(survey.valid.shape, error, float)
    if (typical := np.median(errors[survey.valid])) >= 1:
        raise ValueError(
            f"Errors are fractions (0.03 is 3%), but the typical one is {typical:g}. If a file's "
            "errors are percentages, name their column err/%."
        )
    errors[survey.valid] += absolute / resistance[survey.valid]
    return errors


def typical_error(survey: ERTSurvey) -> float:
    if survey.error is None or not survey.valid.any():
        return DEFAULT_ERROR
    return float(np.median(survey.error[survey.valid]))


def with_modelling_error(survey: ERTSurvey) -> ERTSurvey:
    if survey.error is None:
        return survey
    errors = np.where(survey.error > 0, np.hypot(survey.error, MODELLING_ERROR), survey.error)
    return replaced(survey, error=errors)


def ip_data(survey: ERTSurvey, error: HostArray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The chargeabilities or phases that can be used, with NaN for the rest, and their errors."""
    values = survey.phase if survey.chargeability is None else survey.chargeability
    if error is not None:
        require_positive("ip_error", error)
        if np.ndim(error):
            require_shape("ip_error", error, survey.valid.shape, "one value a reading")
    if values is None or not np.any(values[used := survey.valid & np.isfinite(values)]):
        return None
    sizes = np.abs(values)
    errors = IP_ERROR * (sizes + np.median(sizes[used & (sizes > 0)]))
    if (error := survey.ip_error if error is None else error) is not None:
        errors = np.where(np.isfinite(error) & np.greater(error, 0), error, errors)
    return np.where(used, values, np.nan), errors


def _from_reciprocals(survey: ERTSurvey, resistance: np.ndarray) -> np.ndarray:
    """a + b/R fitted to the pairs' differences, or a pair's own difference if that stands out."""
    dipoles = np.sort(survey.readings.reshape(-1, 2, 2), axis=-1)
    places = {tuple(dipoles[i].ravel()): i for i in np.flatnonzero(survey.valid)}
    pairs = np.array(
        [(i, j) for key, i in places.items() if (j := places.get(key[2:] + key[:2], -1)) > i], int
    ).reshape(-1, 2)
    if len(pairs) < LEAST_PAIRS:
        raise ValueError(
            f"Errors from reciprocals need at least {LEAST_PAIRS} readings that are repeated with "
            f"AB and MN exchanged, but the survey has {len(pairs)}."
        )
    sizes = np.sqrt(resistance[pairs].prod(axis=1))
    differences = np.abs(np.diff(np.log(resistance[pairs]))[:, 0]) / 2**0.5
    bins = np.array_split(np.argsort(sizes), min(len(pairs) // 5, 10))
    spreads = np.array([np.median(differences[each]) / 0.6745 for each in bins]) + 1e-6
    terms = np.array([[1, 1 / np.median(sizes[each])] for each in bins])
    relative, absolute = scipy.optimize.nnls(terms / spreads[:, None], np.ones(len(bins)))[0]
    errors = relative + absolute / np.where(survey.valid, resistance, np.nan)
    own = differences[:, None]
    errors[pairs] = np.where(own > 3 * errors[pairs], own, errors[pairs])
    return np.hypot(errors, MODELLING_ERROR)
