"""Surveys of one site at several times, with their readings matched."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxinv.physics.ert.geometric_factor import site_factor
from jaxinv.physics.ert.site import pairwise_distances
from jaxinv.physics.ert.survey import ERTSurvey, site_of
from jaxinv.validation import warn

SAME_PLACE = 0.05  # in spacings
MOST_NEW = 0.2  # the share of a survey's electrodes that the baseline may lack


class Series:
    """All the valid readings of any time, between the first survey's electrodes.

    Attributes:
        places: for each survey, where each of its readings stands in `readings`, or -1.
    """

    def __init__(self, surveys: Sequence[ERTSurvey]) -> None:
        self.surveys, self.places = surveys, []
        known: dict[tuple[int, ...], int] = {}
        for number, survey in enumerate(surveys):
            readings = np.append(_matched(surveys[0], survey, number), -1)[survey.readings]
            # The order within a dipole changes no apparent resistivity.
            readings = -np.sort(-readings.reshape(-1, 2, 2)).reshape(-1, 4)
            places, repeats = np.full(len(readings), -1), Counter()
            for row in np.flatnonzero(survey.valid & (readings >= -1).all(axis=1)):
                repeats[key := tuple(readings[row].tolist())] += 1
                places[row] = known.setdefault((*key, repeats[key]), len(known))
            self.places.append(places)
        self.readings = np.array(list(known))[:, :4]
        self.factors = site_factor(site_of(surveys[0]), self.readings)

    def spread(self, number: int, values: np.ndarray) -> np.ndarray:
        """That survey's values in their places, and NaN elsewhere."""
        spread = np.full(len(self.readings) + 1, np.nan)
        spread[self.places[number]] = values
        return spread[:-1]

    def observed(self, number: int) -> np.ndarray:
        """Its apparent resistivities, by the baseline's geometric factors."""
        survey = self.surveys[number]
        resistances = np.asarray(survey.observed) / survey.geometric_factor
        return np.abs(self.factors * self.spread(number, resistances))


def _matched(baseline: ERTSurvey, survey: ERTSurvey, number: int) -> np.ndarray:
    """The baseline's number of each electrode, or -2 if a dead one left it out."""
    name, site = f"The layout of time {number} (counted from 0)", site_of(baseline)
    if survey.electrodes.shape[1] != site.ndim:
        raise ValueError(
            f"{name} is {survey.electrodes.shape[1]}-D, and the baseline's {site.ndim}-D."
        )
    if survey.water_level != baseline.water_level:
        raise ValueError(
            f"{name} has the water level {survey.water_level}, and the baseline's has "
            f"{baseline.water_level}. Invert them one by one."
        )
    theirs, ours = survey.electrodes, baseline.electrodes
    if survey.map_positions is not None and baseline.map_positions is not None:
        theirs, ours = (
            np.c_[each.map_positions, each.electrodes[:, 1]] for each in (survey, baseline)
        )
    distances = pairwise_distances(theirs, ours)
    gaps = distances.min(axis=1) / site.spacing
    is_new = gaps > SAME_PLACE
    if is_new.any():
        place = ", ".join(f"{value:.10g}" for value in theirs[is_new][0])
        finding = (
            f"{name} differs from the baseline's in {is_new.sum()} of {len(gaps)} electrodes, the "
            f"first at ({place}), which is {gaps[is_new][0] * site.spacing:.3g} m from the nearest"
        )
        if is_new.mean() > MOST_NEW or (gaps[is_new] < 0.6).any():
            raise ValueError(f"{finding}. A series needs the same electrodes at all times.")
        warn(f"{finding}. Their readings are left out.")
    return np.where(is_new, -2, distances.argmin(axis=1))
