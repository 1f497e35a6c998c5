"""Res2DInv's header, and telling it from other lists of single numbers."""

import itertools
import re
from typing import NamedTuple

from jaxinv.io.ert.profile import MAX_READINGS
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.ert.res2dinv.values import Values, read_ip_header
from jaxinv.io.text import Line, TextFile

GENERAL, MOST_TIMES = 11, 1000
_SERIES = r"time.?(sequence|lapse|section)"
_HEADINGS = r"type of (measurement|data|geometric)|remote electrodes|borehole|error estimate"
BOREHOLES = 12, 13  # of apparent resistivities, and of resistances


class Header(NamedTuple):
    spacing: float
    array: int
    readings: int
    count_line: Line
    location: int  # of an indexed array: 0 leftmost, 1 middle. Of the general: 2 along the ground
    has_level_factors: bool  # Its geometric factors rest on horizontal distances.
    values: Values


def matches(file: TextFile) -> bool:
    """Whether the header holds together, but for one damaged value."""
    if (start := header_start(file)) is None:
        return False
    lines = file.rows()[start:]
    if any(re.search(_HEADINGS, " ".join(line.fields), re.I) for line in lines[2:12]):
        return True
    rows = [file.leading_numbers(line) for line in lines[:30]]
    above = list(itertools.takewhile(lambda row: len(row) < 3, rows))
    flags = [row[0] for row in above if len(row) == 1]
    if not 4 <= len(flags) <= 10:
        return False
    is_array = flags[0] > 0 and flags[1] in range(1, 14)
    has_flags = any(
        count > 0 and count.is_integer() and location in (0, 1, 2) and ip in (0, 1)
        for count, location, ip in zip(flags[2:], flags[3:], flags[4:], strict=False)
    )
    if is_array and has_flags:
        return len(above) < len(rows) or len(flags) == len(rows) <= 7
    if len(above) == len(rows):
        return False
    readings = sum(len(row) > 2 and any(row) for row in map(file.leading_numbers, lines))
    # With a line lost, the last two flags and the closing zeros remain.
    is_closed = flags[-2] in (0, 1, 2) and flags[-1] in (0, 1) and len(flags) <= 5
    is_closed &= all(set(file.leading_numbers(line)) == {0} for line in lines[-2:])
    return readings > 1 and (is_closed or ((is_array or has_flags) and readings in flags[1:]))


def is_unified(file: TextFile) -> bool:
    return any(line.comment.lower().split()[:1] == ["x"] for line in file.lines[1:20])


def header_start(file: TextFile) -> int | None:
    """Where the spacing stands among the lines with fields, if the file is Res2DInv's."""
    lines = file.rows(stop=60)[:20]
    counts = "".join(str(min(len(file.leading_numbers(line)), 2)) for line in lines)
    if lines and len(lines[0].fields) > 1:
        counts = "0" + counts[1:]  # a title that starts with a number
    match = re.match(r"(0*)(1{2,}|1(?=01112))(0?)", counts)  # The array type may be no number.
    if match is None or is_unified(file):
        return None
    start, run = match.end(1), len(match[2])
    # The title itself may be a number.
    return start + (start == 0 and (run in (6, 8) or (run == 4 and bool(match[3]))))


def read_header(cursor: Cursor) -> Header:
    file, line = cursor.file, cursor.take("the electrode spacing")
    spacing = file.require_number(line, line.fields[0], "the electrode spacing", finite=True)
    if (line := cursor.peek()) and file.number(line.fields[0]) == 8:
        raise file.error("array type 8, the equatorial dipole-dipole, cannot be read", line)
    array = cursor.flag("Res2DInv's array type", (1, 2, 3, 4, 5, 6, 7, GENERAL, *BOREHOLES))
    if array == GENERAL:
        cursor.take("the sub-array type")
    is_resistance = array == BOREHOLES[1]
    if cursor.heading("^(?!.*geometric).*(type|measurement|resist)") or array == GENERAL:
        is_resistance = bool(cursor.flag("the type of measurement", (0, 1)))
    skip_remote_electrodes(cursor)
    has_level_factors = cursor.heading("type of geometric") and not cursor.flag(
        "the type of geometric factor", (0, 1)
    )
    count_line = cursor.take("the number of readings")
    count = file.require_count(count_line, "readings", MAX_READINGS)
    location = cursor.flag("the type of x-location", (0, 1, 2) if array >= GENERAL else (0, 1))
    ip = read_ip_header(cursor) if cursor.flag("the flag for IP data", (0, 1)) else None
    times = _times(cursor)
    if has_errors := cursor.heading("error"):
        cursor.heading("type")
        cursor.flag("the type of error", (0,))
    skip_remote_electrodes(cursor)
    values = Values(is_resistance, has_errors, ip, max(times, _times(cursor)))
    if array in BOREHOLES:  # The readings repeat the positions that are listed first.
        while not cursor.heading("measured data"):
            cursor.take("the heading 'Measured data'")
    return Header(spacing, array, count, count_line, location, has_level_factors, values)


def refuse_time_lapse(cursor: Cursor) -> None:
    line = cursor.peek()
    if cursor.heading(_SERIES):
        cause = "this kind of time-lapse series cannot be read. Save each time by itself"
        raise cursor.file.error(cause, line)


def _times(cursor: Cursor) -> int:
    """How many a series has. Their unit and intervals are not used."""
    if not cursor.heading(_SERIES):
        return 1
    cursor.heading("number")
    times = cursor.file.require_count(cursor.take("the number of times"), "times", MOST_TIMES)
    if cursor.heading("unit"):
        cursor.take("the unit of time")
    while cursor.heading("interval|time"):
        cursor.take("an interval of time")
    return max(times, 1)


def skip_remote_electrodes(cursor: Cursor) -> None:
    """They stay remote, so their positions are not used."""
    if cursor.heading("remote"):
        while cursor.heading("[cp]2|location|position"):
            cursor.take("a remote electrode's position")
        cursor.heading("^(?!type).*factor")
