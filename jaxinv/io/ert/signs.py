"""A file's convention for signs, told from all its readings together."""

import numpy as np
import scipy.special

from jaxinv.io.ert.profile import Profile
from jaxinv.io.text import TextFile
from jaxinv.physics.ert.geometric_factor import flat_factor
from jaxinv.physics.ert.survey import REMOTE, ERTSurvey, site_of

SIGNS = "auto", "written", "reversed", "magnitude"
LEAST_READINGS = 3  # Fewer show no convention.
_OPTION = "The option sign sets the convention"


def mend_signs(file: TextFile, profile: Profile, survey: ERTSurvey, sign: str) -> bool:
    """Change the profile's signs, given the survey as it is written. True if any changed."""
    rho, r = profile.apparent_resistivity, profile.resistance
    if sign == "written" or (sign == "auto" and _is_plainly_sound(profile, survey)):
        return False
    if sign == "reversed":
        rho, r = (None if values is None else -values for values in (rho, r))
    elif sign == "magnitude":
        rho = None if rho is None else np.abs(rho)
        r = None if r is None else np.where(survey.geometric_factor < 0, -1, 1) * np.abs(r)
    else:
        return _infer(file, profile, survey)
    profile.apparent_resistivity, profile.resistance = rho, r
    return True


def _is_plainly_sound(profile: Profile, survey: ERTSurvey) -> bool:
    """Flat ground's factors mostly have the signs of a terrain's, and take no solve."""
    if not survey.has_terrain:
        return False
    factor, r = flat_factor(survey.electrodes, survey.readings), profile.resistance
    columns = profile.apparent_resistivity, None if r is None else factor * r
    return not any(
        _reversed(values, factor, survey)[1] or 4 * np.sum(values < 0) > len(values)
        for values in columns
        if values is not None
    )


def _infer(file: TextFile, profile: Profile, survey: ERTSurvey) -> bool:
    factor, rho, r = survey.geometric_factor, profile.apparent_resistivity, profile.resistance
    # Readings that the file marks as invalid have no say, so a written survey comes back as it was.
    counted = np.isfinite(factor) & (True if profile.valid is None else profile.valid != 0)
    of_rho = of_r = np.zeros(len(factor), bool)
    finding = ""
    if rho is not None:
        of_rho, finding = _reversed(np.where(counted, rho, np.nan), factor, survey)
    # On flat ground, sound apparent resistivities leave the resistances' signs unused.
    if r is not None and (
        rho is None or survey.observed is not survey.apparent_resistivity or of_rho.any()
    ):
        of_r, own = _reversed(np.where(counted, factor * r, np.nan), factor, survey)
        finding = own or (finding and (
            f"the apparent resistivities of {of_rho.sum():,} readings have the wrong sign, so "
            "they are taken from the resistances"
        ))  # fmt: skip
        profile.resistance = np.where(of_r, -r, r)
    if rho is not None:
        mended = -rho if r is None else np.where(of_r | np.isnan(factor * r), -rho, factor * r)
        profile.apparent_resistivity = np.where(of_rho, mended, rho)
    assert survey.observed is not None
    if finding:
        file.note(f"{finding}. {_OPTION}")
    elif (lost := np.sum(counted & (survey.observed < 0))) >= max(LEAST_READINGS, len(factor) / 3):
        file.note(
            f"{lost:,} of {len(factor):,} apparent resistivities are negative, and no convention "
            f"explains them, so they are left out. {_OPTION}"
        )
    return bool(finding)


def _reversed(values: np.ndarray, factor: np.ndarray, survey: ERTSurvey) -> tuple[np.ndarray, str]:
    """The readings whose apparent resistivities a convention has reversed, and its description.

    A convention holds for a whole class of readings, so a negative reading among positive ones
    stays negative. The simplest convention that keeps the most readings wins.
    """
    negative, positive = values < 0, values > 0
    none = np.zeros(len(values), bool)
    if negative.sum() < LEAST_READINGS:
        return none, ""

    def is_reversed(group: np.ndarray, least: int = LEAST_READINGS) -> bool:
        against, count = int(negative[group].sum()), int((negative | positive)[group].sum())
        if against == count:
            return count >= least
        by_chance = scipy.special.bdtrc(against - 1, count, 0.5) if against else 1
        return bool(3 * against >= 2 * count and by_chance < 0.05)

    findings = [(none, "")]
    if negative.sum() > 2 * positive.sum() or is_reversed(~none):
        findings.append((~none, "the signs are reversed throughout, so all are changed"))
    for side, name in ((-1, "magnitudes"), (1, "negated magnitudes")):
        if is_reversed(group := side * factor > 0):
            finding = f"the values are {name}, so {group.sum():,} readings change their sign"
            findings.append((group, finding))
    orders, kinds = _arrays(survey)
    # Among many kinds of array, a small one may well be negative by chance.
    wrong = [kind for kind in range(len(orders)) if is_reversed(kinds == kind, least=5)]
    wrong *= site_of(survey).is_line
    group, names = np.isin(kinds, wrong), ", ".join(orders[kind] for kind in wrong)
    finding = (
        f"the signs are reversed where the electrodes stand in the order {names}, so "
        f"{group.sum():,} readings change theirs"
    )
    findings.append((group, finding))
    return max(findings, key=lambda each: np.where(each[0], negative, positive).sum())


def _arrays(survey: ERTSurvey) -> tuple[list[str], np.ndarray]:
    """The orders of electrodes along the line, such as AMNB, and each reading's among them."""
    x = np.append(survey.electrodes[:, 0], np.inf)[survey.readings]
    order = np.argsort(x, axis=1)
    order[np.take_along_axis(survey.readings, order, axis=1) == REMOTE] = 4
    orders, kinds = np.unique(order, axis=0, return_inverse=True)
    return ["".join("ABMN "[role] for role in each).strip() for each in orders], kinds.ravel()
