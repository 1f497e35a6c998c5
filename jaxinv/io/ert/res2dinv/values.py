"""The rows of readings that Res2DInv's and Res3DInv's files share."""

import re
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.layout import along_x
from jaxinv.io.ert.polarization import as_ip
from jaxinv.io.ert.profile import Profile
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.text import Line, TextFile

_ROLES: dict[float | None, list[int]] = {4: [0, 1, 2, 3], 3: [0, 2, 3], 2: [0, 2]}


class Values(NamedTuple):
    is_resistance: bool
    has_errors: bool
    ip: tuple[str, str] | None  # its name and its unit
    times: int

    def count(self, found: int) -> int:
        """IP data may have any number of windows."""
        if self.ip is None:
            return self.times * (1 + self.has_errors)
        return self.times * max(found // self.times, 2 + self.has_errors)


def read_ip_header(cursor: Cursor) -> tuple[str, str]:
    """The name and the unit, which may be blank."""
    words = []
    for _ in range(2):
        line = cursor.peek()
        if line is not None and cursor.heading("^(?!error|time seq)"):
            words.append(" ".join(line.fields))
    cursor.take("the IP data's timing")
    return (*words, "", "")[:2]  # pyright: ignore


def take_rows(cursor: Cursor, counter: Line, count: int) -> tuple[list[Line], str]:
    """The readings' rows, and a phrase for messages about them."""
    file, announced = cursor.file, f"line {counter.number} announces {count} readings"
    if not count:
        raise file.error("it announces no readings", counter)
    rows = cursor.lines[cursor.place : cursor.place + count]
    cursor.place += len(rows)
    if len(rows) < count and all(len(row.fields) > 2 for row in rows):
        raise file.error(f"{announced}, and the file holds {len(rows)}", cursor.lines[-1])
    if (line := cursor.peek()) and len(after := file.leading_numbers(line)) > 2 and any(after):
        raise file.error(f"{announced}, but more follow", line)
    return rows, announced


def placed_rows(
    file: TextFile, layout: Values, rows: list[Line], announced: str, electrodes: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's coordinates, as (x, 0, its second number) of A, B, M and N, and its values.

    A row starts with its count of electrodes, unless that is given.
    """
    coordinates, values = along_x(np.full((len(rows), 4), np.inf)), []
    first = int(electrodes is None)
    for row, places in zip(rows, coordinates, strict=True):
        if (used := _ROLES.get(electrodes or file.number(row.fields[0]))) is None:
            cause = f"a reading must start with its 2, 3 or 4 electrodes ({announced})"
            raise file.error(cause, row)
        lead = first + 2 * len(used)
        width = len(values[0]) if values else layout.count(len(row.fields) - lead)
        numbers = file.require_numbers(row, [lead + width], announced)
        places[used, ::2] = np.reshape(numbers[first:lead], (-1, 2))
        values.append(numbers[lead:])
    return coordinates, np.array(values)


def take_values(
    file: TextFile, profile: Profile, layout: Values, values: np.ndarray, time: int
) -> None:
    """In a series, each quantity stands for all times before the next one does."""
    first, *rest = values[:, time :: layout.times].T
    profile.times = layout.times
    if layout.is_resistance:
        profile.resistance = first
    else:
        profile.apparent_resistivity = first
    if layout.has_errors:
        place = int(len(rest) == 3 and _error_is_second(file, *(np.abs(first) ** -1 * rest[:2])))
        profile.error = rest.pop(place) / np.abs(first)
    if layout.ip is None:
        return
    name, unit = layout.ip
    if re.search("metal", name, re.I):
        file.note("its metal factors are ignored. Export chargeabilities or phases")
        return
    error = rest.pop() if layout.has_errors and len(rest) == 2 else None
    if len(rest) > 1:
        file.note(f"the IP value is taken as the mean of its {len(rest)} columns")
    profile.ip = as_ip(np.mean(rest, axis=0), error, unit, "phase" in name.lower())


def _error_is_second(file: TextFile, first: np.ndarray, second: np.ndarray) -> bool:
    """Exporters write the error either before or after the IP value."""

    def doubt(errors: np.ndarray) -> float:
        """Relative errors are positive, below 1, and much alike."""
        sound = errors[(errors > 0) & (errors < 1)]
        spread = np.std(np.log(sound)) if len(sound) else 0.0
        return float(spread + 20 * np.mean((errors < 0) | (errors >= 1)))

    if is_second := 2 * doubt(second) + 0.1 < doubt(first):
        file.note("the error is taken from the column after the IP value, not the one before it")
    return is_second
