"""Telling chargeabilities from potentials, in a format that holds either in the same column."""

import re

import numpy as np

from jaxinv.io.ert.profile import Profile
from jaxinv.io.text import TextFile
from jaxinv.physics.ert.geometric_factor import flat_factor, four_point

_REMEDY = (
    "IP data go beside the potentials, as the option ip. For potentials, add the line IPTYPE=0"
)


def require_potentials(file: TextFile, profile: Profile, title: str) -> None:
    def says(pattern: str) -> bool:
        return re.search(pattern, title.replace("_", " "), re.IGNORECASE) is not None

    assert profile.resistance is not None
    names_dc = says(r"\bDC|resistiv|V/[IA]\b|volt|(?<!secondary )potential")
    if says(r"chargeab|secondary|mV/V") and not names_dc:
        raise file.error(f"its title marks its values as IP data (chargeabilities). {_REMEDY}")
    # Over any layered earth, potentials fall at least as fast as those in a thin sheet.
    distances = np.linalg.norm(profile.positions[:, None] - profile.positions, axis=-1)
    sheet = four_point(np.log(distances), profile.readings)
    sheet[(profile.readings[:, 1::2] < 0).all(axis=1)] = np.nan  # It has no finite pole-pole value.
    is_too_slow = _falls_slower(profile.resistance, sheet, 0.6)
    uniform = 1 / flat_factor(profile.positions, profile.readings)
    is_level = _falls_slower(profile.resistance, uniform, 0.35)
    names_ip = says(r"\bIP\b|polari[sz]|chargeab|secondary") and not names_dc
    finding = "its values do not fall with distance as potentials do"
    # With few sources, a change along the line can pass for one with distance.
    has_sources = len(np.unique(profile.readings[:, :2], axis=0)) > 2
    is_proven = is_too_slow and has_sources and not says(r"(?<!secondary )potential")
    if is_proven or (is_level and names_ip):
        kinds = "IP data (chargeabilities), or else apparent resistivities"
        raise file.error(f"{finding}, so they are {kinds}. {_REMEDY}")
    if is_too_slow or is_level:
        file.note(f"{finding}. They are read as potentials, but may be IP data (chargeabilities)")


def _falls_slower(values: np.ndarray, expected: np.ndarray, power: float) -> bool:
    """Whether they fall slower than that power of `expected`, and surely than 1.5 times it."""
    logs = np.log(np.abs([expected, values]))
    x, y = logs[:, np.isfinite(logs).all(axis=0)]
    if len(x) < 6 or np.ptp(np.quantile(x, [0.1, 0.9])) < np.log(1.9):
        return False
    # By ranks, since chargeabilities near zero scatter widely in the logarithm.
    trend, steeper = (
        np.corrcoef(x, np.argsort(np.argsort(y - each * x)))[0, 1] for each in (power, 1.5 * power)
    )
    return bool(trend < 0 and steeper * np.sqrt(len(x) - 2) < -3 * np.sqrt(1 - steeper**2))
