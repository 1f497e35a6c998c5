"""Res2DInv's data files: the arrays given by x, a and n, and the general array."""

import re
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.profile import (
    MAX_READINGS,
    Profile,
    along_x,
    elevations_at,
    from_coordinates,
    horizontal,
)
from jaxinv.io.text import Line, TextFile

GENERAL = 11
# A, B, M and N, in units of a from the leftmost electrode.
_FIXED_ARRAYS = {
    1: (0, 3, 1, 2),  # Wenner
    2: (0, np.inf, 1, np.inf),  # pole-pole
    4: (1, 0, 2, 3),  # Wenner beta
    5: (0, 2, 1, 3),  # Wenner gamma
}
DIPOLE_DIPOLE, POLE_DIPOLE, SCHLUMBERGER = 3, 6, 7
_REFUSED = {
    8: "the equatorial dipole-dipole array is a 3-D layout",
    12: "boreholes hold buried electrodes",
    13: "boreholes hold buried electrodes",
}


class _Header(NamedTuple):
    spacing: float
    array: int
    is_resistance: bool
    readings: int
    count_line: Line
    location: int  # of an indexed array: 0 leftmost, 1 middle. Of the general: 2 along the ground
    has_errors: bool
    has_ip: bool

    def values(self, found: int) -> int:
        """How many follow a reading's positions. IP data may have any number of windows."""
        return max(found, 2 + self.has_errors) if self.has_ip else 1 + self.has_errors


class _Cursor:
    def __init__(self, file: TextFile, lines: list[Line]) -> None:
        self.file, self.lines, self.place = file, lines, 0

    def peek(self) -> Line | None:
        return self.lines[self.place] if self.place < len(self.lines) else None

    def take(self, what: str) -> Line:
        if (line := self.peek()) is None:
            raise self.file.error(f"it ends before {what}", self.lines[-1])
        self.place += 1
        return line

    def heading(self, pattern: str) -> bool:
        """Whether the next line is words that match. It is then passed over."""
        line = self.peek()
        if line is None or self.file.leading_numbers(line):
            return False
        found = re.search(pattern, " ".join(line.fields), re.IGNORECASE) is not None
        self.place += found
        return found

    def flag(self, what: str, choices: tuple[int, ...]) -> int:
        line = self.take(what)
        values = self.file.leading_numbers(line)
        if len(values) != 1 or values[0] not in choices:
            found = " ".join(line.fields)[:40]
            allowed = " or ".join(map(str, choices))
            raise self.file.error(f"{what} must be {allowed}, but the line holds {found!r}", line)
        return int(values[0])


def header_start(file: TextFile) -> int | None:
    """Where the spacing stands among the lines with fields, if the file is Res2DInv's."""
    lines = [line for line in file.lines[:60] if line.fields][:20]
    counts = "".join(str(min(len(file.leading_numbers(line)), 2)) for line in lines)
    if lines and len(lines[0].fields) > 1:
        counts = "0" + counts[1:]  # a title that starts with a number
    match = re.match(r"(0*)(1{2,})(0?)", counts)
    if match is None or any(line.comment.lower().split()[:1] == ["x"] for line in file.lines[1:20]):
        return None
    start, run = match.end(1), len(match[2])
    # The title itself may be a number.
    return start + (start == 0 and (run in (6, 8) or (run == 4 and bool(match[3]))))


def read(file: TextFile) -> Profile:
    cursor = _Cursor(file, [line for line in file.lines if line.fields][header_start(file) :])
    header = _header(cursor)
    announced = f"line {header.count_line.number} announces {header.readings} readings"
    rows = cursor.lines[cursor.place : cursor.place + header.readings]
    cursor.place += len(rows)
    if len(rows) < header.readings and all(len(row.fields) > 2 for row in rows):
        raise file.error(f"{announced}, and the file holds {len(rows)}", cursor.lines[-1])
    if (line := cursor.peek()) and len(after := file.leading_numbers(line)) > 2 and any(after):
        raise file.error(f"{announced}, but more follow", line)

    parse = _general if header.array == GENERAL else _indexed
    coordinates, values = parse(file, header, rows, announced)
    profile = from_coordinates(file, coordinates, [row.number for row in rows])
    if header.is_resistance:
        profile.resistance = values[:, 0]
    else:
        profile.apparent_resistivity = values[:, 0]
    if header.has_errors:
        profile.error = values[:, 1] / np.abs(values[:, 0])
    _place_on_ground(cursor, header, profile)
    return profile


def _header(cursor: _Cursor) -> _Header:
    file, line = cursor.file, cursor.take("the electrode spacing")
    spacing = file.require_number(line, line.fields[0], "the electrode spacing", finite=True)
    line = cursor.peek()
    if line and (code := file.number(line.fields[0])) in _REFUSED:
        raise file.error(f"array type {code:g} cannot be read: {_REFUSED[int(code or 0)]}", line)
    array = cursor.flag("Res2DInv's array type", (1, 2, 3, 4, 5, 6, 7, GENERAL))
    if array == GENERAL:
        cursor.take("the sub-array type")
    is_resistance = False
    if cursor.heading("type|measurement|resist") or array == GENERAL:
        is_resistance = bool(cursor.flag("the type of measurement", (0, 1)))
    _skip_remote_electrodes(cursor)
    count_line = cursor.take("the number of readings")
    count = file.require_count(count_line, "readings", MAX_READINGS)
    if not count:
        raise file.error("it announces no readings", count_line)
    location = cursor.flag("the type of x-location", (0, 1, 2) if array == GENERAL else (0, 1))
    if has_ip := bool(cursor.flag("the flag for IP data", (0, 1))):
        for _ in range(2):  # Their name and their unit may be blank.
            cursor.heading("^(?!error)")
        cursor.take("the IP data's timing")
    if has_errors := cursor.heading("error"):
        cursor.heading("type")
        cursor.flag("the type of error", (0,))
    _skip_remote_electrodes(cursor)
    return _Header(spacing, array, is_resistance, count, count_line, location, has_errors, has_ip)


def _skip_remote_electrodes(cursor: _Cursor) -> None:
    """They stay remote, so their positions are not used."""
    if cursor.heading("remote"):
        while cursor.heading("[cp]2|location|position"):
            cursor.take("a remote electrode's position")
        cursor.heading("factor")


def _indexed(
    file: TextFile, header: _Header, rows: list[Line], announced: str
) -> tuple[np.ndarray, np.ndarray]:
    lead = 2 if header.array in _FIXED_ARRAYS else 3
    width = lead + header.values(len(rows[0].fields) - lead)
    table = np.array([file.require_numbers(row, [width], announced) for row in rows])
    x, a, n = table[:, :1], table[:, 1:2], table[:, 2]
    sound = (a[:, 0] > 0) & np.isfinite(table[:, :lead]).all(axis=1)
    sound &= lead == 2 or (n > 0) | ((n < 0) & (header.array == POLE_DIPOLE))
    for row in np.flatnonzero(~sound)[:1]:
        raise file.error("x must be finite, and the spacing a and the factor n positive", rows[row])
    zero, far = 0 * n, np.full_like(n, np.inf)
    if header.array in _FIXED_ARRAYS:
        layout = np.broadcast_to(np.array(_FIXED_ARRAYS[header.array])[:, None], (4, len(rows)))
    elif header.array == DIPOLE_DIPOLE:
        layout = [zero + 1, zero, n + 1, n + 2]
    elif header.array == SCHLUMBERGER:
        layout = [zero, 2 * n + 1, n, n + 1]
    else:  # A negative n puts the current electrode on the right.
        layout = np.where(n > 0, [zero, far, n, n + 1], [1 - n, far, zero + 1, zero])
    offsets = a * np.transpose(layout)
    if header.location == 1:
        x = x - np.where(np.isinf(offsets), 0, offsets).max(axis=1, keepdims=True) / 2
    # Factors such as 1.333 are rounded, so positions snap to the electrodes' lattice.
    places = (x + offsets - x.min()) / header.spacing
    snapped = x.min() + header.spacing * places.round()
    return along_x(np.where(np.abs(places - places.round()) < 0.03, snapped, x + offsets)), table[
        :, lead:
    ]


def _general(
    file: TextFile, header: _Header, rows: list[Line], announced: str
) -> tuple[np.ndarray, np.ndarray]:
    roles = {4.0: [0, 1, 2, 3], 3.0: [0, 2, 3], 2.0: [0, 2]}
    coordinates, values = along_x(np.full((len(rows), 4), np.inf)), []
    for row, places in zip(rows, coordinates, strict=True):
        used = roles.get(file.number(row.fields[0]) or 0.0)
        if used is None:
            raise file.error(
                f"a reading must start with its 2, 3 or 4 electrodes ({announced})", row
            )
        lead = 1 + 2 * len(used)
        width = len(values[0]) if values else header.values(len(row.fields) - lead)
        numbers = file.require_numbers(row, [lead + width], announced)
        places[used, ::2] = np.reshape(numbers[1:lead], (-1, 2))
        values.append(numbers[lead:])
    return coordinates, np.array(values)


def _place_on_ground(cursor: _Cursor, header: _Header, profile: Profile) -> None:
    file, lines = cursor.file, profile.position_lines
    x, z = profile.positions[:, 0], profile.positions[:, 2]
    on_tape = header.array != GENERAL or header.location == 2
    if (listed := _topography(cursor)) is not None and not z.any():
        terrain, terrain_on_tape, first, line = listed
        at_electrodes = len(terrain) == len(x) and np.allclose(np.sort(terrain[:, 0]), x)
        if header.array == GENERAL or at_electrodes:
            on_tape = terrain_on_tape
        elif not terrain_on_tape:
            # The readings' positions are along the ground, from the first electrode's point.
            tape = np.append(0, np.cumsum(np.hypot(*np.diff(terrain, axis=0).T)))
            terrain = np.column_stack([tape - tape[first] + x.min(), terrain[:, 1]])
        z = elevations_at(file, x, terrain, line)
    if np.ptp(z):
        # Instruments know no terrain. They apply flat ground's factors to the file's distances.
        profile.positions = along_x(x) if on_tape else along_x(x, z)
        profile.resistance = profile.flat_resistance()
    profile.positions = along_x(horizontal(file, x, z, lines) if on_tape else x, z)


def _topography(cursor: _Cursor) -> tuple[np.ndarray, bool, int, int] | None:
    """The points, whether their distances are along the ground, the first electrode's, the line."""
    file = cursor.file
    named = cursor.heading("topo")
    if (line := cursor.peek()) is None or not (named or file.leading_numbers(line)):
        return None
    if set(file.leading_numbers(line)) == {0} or not (
        kind := cursor.flag("the flag for topography", (0, 1, 2))
    ):
        return None
    counter = cursor.take("the number of topography points")
    count = file.require_count(counter, "topography points", MAX_READINGS)
    if not count:
        return None
    announced = f"line {counter.number} announces {count} topography points"
    what = f"the last topography point ({announced})"
    points = np.array(
        [file.require_numbers(cursor.take(what), [2], announced) for _ in range(count)]
    )
    line = cursor.peek()
    after = file.leading_numbers(line) if line else []
    if len(after) > 1 and any(after):
        raise file.error(f"{announced}, but more follow", line)
    first = int(after[0]) - 1 if after and 1 <= after[0] <= count else 0
    return points, kind == 2, first, counter.number
