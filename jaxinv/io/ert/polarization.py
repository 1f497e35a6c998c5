"""Chargeabilities and phases, under the names and in the units that files give them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.columns import Column
from jaxinv.io.text import TextFile

_CHARGEABILITY = r"ip|ipsum|iptotal|ma|appch|cha|chr?g|(app(arent)?)?charg(eability)?|pfe"
_PHASE = r"phia?|phase(angle)?"
_ERROR = r"(ip|ma|charg(eability)?|phia?|phase)(err(or)?|std)|errip"
_WINDOW = r"ip#?\d+"
_ANGLES = {"mrad": 1.0, "rad": 1e3, "deg": 1e3 * np.pi / 180, "°": 1e3 * np.pi / 180}
_ANGLES |= dict.fromkeys(("degree", "degrees"), _ANGLES["deg"])
_SPELLINGS = {"mv/v": "mV/V", "mvv": "mV/V", "v/v": "V/V", "msec": "ms", "percent": "%"}


class IP(NamedTuple):
    values: np.ndarray  # NaN where there is none
    error: np.ndarray | None
    unit: str
    is_phase: bool

    def arguments(self, file: TextFile, keeps_sign: bool) -> dict:
        """Those of `ERTSurvey`. Programs disagree on the sign, and the ground's is positive."""
        values = self.values
        if not keeps_sign and np.mean(values[np.isfinite(values) & (values != 0)] < 0) > 2 / 3:
            values = -values
            if not self.is_phase:
                file.note("most chargeabilities are negative, so all their signs are changed")
        name = "phase" if self.is_phase else "chargeability"
        return {name: values, "ip_error": self.error, "ip_unit": self.unit}


def without_half_turns(phases: np.ndarray) -> np.ndarray:
    """In mrad. Where a magnitude stands for a negative voltage, the phase holds the sign as ±π."""
    half_turn = 1e3 * np.pi
    return phases - half_turn * np.round(phases / half_turn)


def as_ip(values: np.ndarray, error: np.ndarray | None, unit: str, is_phase: bool) -> IP | None:
    """None if they are all zero or missing. Phases become mrad."""
    values, unit = np.where(np.isfinite(values), values, np.nan), unit.lower()
    if not np.nan_to_num(values).any():
        return None
    if is_phase or unit in _ANGLES:
        factor = _ANGLES.get(unit, 1.0)
        phases = without_half_turns(factor * values)
        return IP(phases, None if error is None else factor * error, "mrad", True)
    return IP(values, error, _SPELLINGS.get(unit, unit[:20]), False)


def ip_in(file: TextFile, header: list[Column], rows: Sequence[Sequence[str]]) -> IP | None:
    """A cell that holds no number is missing, since the resistances can do without it."""

    def named(pattern: str) -> list[tuple[Column, np.ndarray]]:
        places = [i for i, column in enumerate(header) if re.fullmatch(pattern, column.spelling)]
        cells = ([file.number(row[i]) if i < len(row) else None for row in rows] for i in places)
        columns = zip(places, (np.array(each, float) for each in cells), strict=True)
        return [(header[i], values) for i, values in columns if np.nan_to_num(values).any()]

    errors = next((values for _, values in named(_ERROR)), None)
    for column, values in named(f"{_CHARGEABILITY}|{_PHASE}")[:1]:
        return as_ip(values, errors, column.unit, re.fullmatch(_PHASE, column.spelling) is not None)
    if not (windows := named(_WINDOW)):
        return None
    if len(windows) > 1:
        file.note(f"the chargeability is taken as the mean of its {len(windows)} windows")
    return as_ip(
        np.mean([values for _, values in windows], axis=0), None, windows[0][0].unit, False
    )
