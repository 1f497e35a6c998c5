"""Res2DInv's last blocks, of which a water layer must not pass for dry land."""

import re

from jaxinv.io.ert.profile import Profile
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.text import Line, TextFile
from jaxinv.validation import FormatError

_WATER = r"water|floating|submer|marine"


def is_water_here(cursor: Cursor) -> bool:
    """Where the flags before it are left out: its flag, resistivity, limits and level."""
    file, lines = cursor.file, cursor.lines[cursor.place : cursor.place + 12]
    rows = [row for row in map(file.leading_numbers, lines) if row]
    # Topography of a single point looks the same.
    return _is_water(rows) and list(map(len, rows[2:4])) == [2, 1] and rows[1] != [1]


def read_last_blocks(cursor: Cursor, profile: Profile) -> bool:
    """Take the water, and point out whatever else is not used.

    Returns whether the apparent resistivities rest on the geometric factors of a dry surface.
    """
    file, lines = cursor.file, _without_known_blocks(cursor)
    numbered = [(line, row) for line in lines if (row := file.leading_numbers(line))]
    rows = [row for _, row in numbered]
    if (start := next((i for i, row in enumerate(rows) if any(row)), None)) is None:
        return True
    for place in range(start, len(rows)):
        if _is_water(rows[place : place + 3]) and (place == start or len(rows[place + 2]) == 2):
            return _take_water(file, profile, rows[place:], numbered[place][0])
    for line in lines:
        below = next((row for other, row in numbered if other.number >= line.number), [])
        if re.search(_WATER, " ".join(line.fields), re.IGNORECASE) and any(below):
            profile.unread_water = _refusal(file, None, line)
            return True
    file.note(f"the block on line {numbered[start][0].number} is not known, and is ignored")
    return True


def _take_water(file: TextFile, profile: Profile, rows: list[list[float]], line: Line) -> bool:
    profile.water_resistivity = rows[1][0]
    if rows[0] != [1] or list(map(len, rows[2:4])) != [2, 1]:
        profile.unread_water = _refusal(file, rows[1][0], line)
        return True
    (left, right), (profile.water_level,), x = rows[2], rows[3], profile.positions[:, 0]
    if left > x.min() or right < x.max():
        file.note(
            f"its water ends at x = {left:g} and {right:g}, but is taken to fill all low ground"
        )
    if rows[4:5] != [[1]] and profile.apparent_resistivity is not None:
        file.note(
            "its apparent resistivities are taken to allow for the water above the electrodes"
        )
    return rows[4:5] == [[1]]


def _without_known_blocks(cursor: Cursor) -> list[Line]:
    file, kept = cursor.file, []
    while (line := cursor.peek()) is not None:
        if cursor.heading("global coord"):  # They place the line on a map, and change nothing.
            cursor.heading("number")
            cursor.place += 1
            cursor.heading("")
            while (row := cursor.peek()) and len(file.leading_numbers(row)) > 2:
                cursor.place += 1
        elif cursor.heading(r"^[RT]\b"):  # corners, a resistivity and a weight
            file.note("its regions of fixed resistivity are ignored")
            if kept and any(file.leading_numbers(kept[-1])):
                kept.pop()  # their count
            cursor.place += 4 if line.fields[0].upper() == "R" else 5
        else:
            kept.append(cursor.take("its end"))
    return kept


def _is_water(rows: list[list[float]]) -> bool:
    return len(rows) > 2 and rows[0] in ([1], [2]) and len(rows[1]) <= 2 and rows[1][0] > 0


def _refusal(file: TextFile, resistivity: float | None, line: Line) -> FormatError:
    value = "" if resistivity is None else f" of {resistivity:g} Ωm"
    return file.error(
        f"it declares a layer of water{value}, in a form that cannot be read. Give the water's "
        "level, and for floating electrodes its bed as the ground",
        line,
    )
