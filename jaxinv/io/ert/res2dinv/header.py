"""Res2DInv's header, and telling it from other lists of single numbers."""

import itertools
import re
from typing import NamedTuple

from jaxinv.io.ert.profile import MAX_READINGS
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.text import Line, TextFile

GENERAL = 11
_HEADINGS = r"type of (measurement|data|geometric)|remote electrodes|borehole|error estimate"
_REFUSED = {
    8: "the equatorial dipole-dipole array is a 3-D layout",
    12: "boreholes hold buried electrodes",
    13: "boreholes hold buried electrodes",
}


class Header(NamedTuple):
    spacing: float
    array: int
    is_resistance: bool
    readings: int
    count_line: Line
    location: int  # of an indexed array: 0 leftmost, 1 middle. Of the general: 2 along the ground
    has_errors: bool
    has_ip: bool
    has_level_factors: bool  # Its geometric factors rest on horizontal distances.

    def values(self, found: int) -> int:
        """How many follow a reading's positions. IP data may have any number of windows."""
        return max(found, 2 + self.has_errors) if self.has_ip else 1 + self.has_errors


def matches(file: TextFile) -> bool:
    """Whether the header holds together, but for one damaged value. So does Res3DInv's."""
    if _is_res3dinv(file):
        return True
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


def _is_res3dinv(file: TextFile) -> bool:
    """Its header gives the grid's size and its spacings in x and y, before the array type."""
    lines = file.from_first_row(file.rows(stop=60))
    rows = [file.leading_numbers(line) for line in lines]
    above = list(itertools.takewhile(lambda row: 0 < len(row) < 3, rows))
    head, widths = list(itertools.chain(*above)), "".join(str(len(row)) for row in above)
    if len(head) < 2 or not all(size.is_integer() and size > 1 for size in head[:2]):
        return False
    if any(re.match("non.?uniform grid", " ".join(line.fields), re.I) for line in lines[:4]):
        return True
    return (
        re.fullmatch("(11|2){2}1{2,5}", widths) is not None
        and min(head[2:4]) > 0
        and head[4] in range(1, 14)
        and head[5].is_integer()
        and (head[5] > 1 or head[4] == GENERAL)
        and any(len(row) > 4 for row in rows)
        and not _is_unified(file)
    )


def _is_unified(file: TextFile) -> bool:
    return any(line.comment.lower().split()[:1] == ["x"] for line in file.lines[1:20])


def header_start(file: TextFile) -> int | None:
    """Where the spacing stands among the lines with fields, if the file is Res2DInv's."""
    lines = file.rows(stop=60)[:20]
    counts = "".join(str(min(len(file.leading_numbers(line)), 2)) for line in lines)
    if lines and len(lines[0].fields) > 1:
        counts = "0" + counts[1:]  # a title that starts with a number
    match = re.match(r"(0*)(1{2,}|1(?=01112))(0?)", counts)  # The array type may be no number.
    if match is None or _is_unified(file):
        return None
    start, run = match.end(1), len(match[2])
    # The title itself may be a number.
    return start + (start == 0 and (run in (6, 8) or (run == 4 and bool(match[3]))))


def read_header(cursor: Cursor) -> Header:
    if _is_res3dinv(file := cursor.file):
        raise file.error("this is a 3-D layout in Res3DInv's format, which cannot be read")
    line = cursor.take("the electrode spacing")
    spacing = file.require_number(line, line.fields[0], "the electrode spacing", finite=True)
    line = cursor.peek()
    if line and (code := file.number(line.fields[0])) in _REFUSED:
        raise file.error(f"array type {code:g} cannot be read: {_REFUSED[int(code or 0)]}", line)
    array = cursor.flag("Res2DInv's array type", (1, 2, 3, 4, 5, 6, 7, GENERAL))
    if array == GENERAL:
        cursor.take("the sub-array type")
    is_resistance = False
    if cursor.heading("^(?!.*geometric).*(type|measurement|resist)") or array == GENERAL:
        is_resistance = bool(cursor.flag("the type of measurement", (0, 1)))
    _skip_remote_electrodes(cursor)
    has_level_factors = cursor.heading("type of geometric") and not cursor.flag(
        "the type of geometric factor", (0, 1)
    )
    count_line = cursor.take("the number of readings")
    count = file.require_count(count_line, "readings", MAX_READINGS)
    if not count:
        raise file.error("it announces no readings", count_line)
    location = cursor.flag("the type of x-location", (0, 1, 2) if array == GENERAL else (0, 1))
    if has_ip := bool(cursor.flag("the flag for IP data", (0, 1))):
        for _ in range(2):  # Their name and their unit may be blank.
            cursor.heading("^(?!error|time seq)")
        cursor.take("the IP data's timing")
    _refuse_time_lapse(cursor)
    if has_errors := cursor.heading("error"):
        cursor.heading("type")
        cursor.flag("the type of error", (0,))
    _skip_remote_electrodes(cursor)
    _refuse_time_lapse(cursor)
    flags = location, has_errors, has_ip, has_level_factors
    return Header(spacing, array, is_resistance, count, count_line, *flags)


def _refuse_time_lapse(cursor: Cursor) -> None:
    line = cursor.peek()
    if cursor.heading(r"time.?(sequence|lapse|section)"):
        cause = "it holds a time-lapse series, which cannot be read. Save each time by itself"
        raise cursor.file.error(cause, line)


def _skip_remote_electrodes(cursor: Cursor) -> None:
    """They stay remote, so their positions are not used."""
    if cursor.heading("remote"):
        while cursor.heading("[cp]2|location|position"):
            cursor.take("a remote electrode's position")
        cursor.heading("^(?!type).*factor")
