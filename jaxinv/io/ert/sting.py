"""The .stg files of AGI's Sting and SuperSting."""

import itertools
import re

import numpy as np

from jaxinv.io.ert.polarization import as_ip
from jaxinv.io.ert.profile import Profile, from_coordinates
from jaxinv.io.text import Line, TextFile

# A record: number, user, date, time, V/I, repeatability, current, resistivity, name, positions.
RESISTANCE, RESISTIVITY, POSITIONS = 4, 7, 9


def matches(file: TextFile) -> bool:
    named = re.search(r"advanced geosciences|sting r\d", file.text[:2000], re.IGNORECASE)
    return named is not None and any(_is_record(file, line) for line in file.lines[:20])


def read(file: TextFile) -> Profile:
    start = next(index for index, line in enumerate(file.lines) if _is_record(file, line))
    header = " ".join(field for line in file.lines[:start] for field in line.fields).lower()
    lines = file.rows(start)
    axes = min(max(max(_position_count(file, line) for line in lines[:20]) // 4, 1), 3)
    wanted = {RESISTANCE: "V/I", RESISTIVITY: "the apparent resistivity"}
    wanted |= dict.fromkeys(range(POSITIONS, POSITIONS + 4 * axes), "a position")
    rows = []
    for line in lines:
        if len(cells := _cells(file, line)) <= max(wanted):
            raise file.error(f"expected {max(wanted) + 1} values but found {len(cells)}", line)
        rows.append(
            [file.require_number(line, cells[index], name) for index, name in wanted.items()]
        )
    announced = re.search(r"records:\s*(\d{1,9})", header)
    if announced and int(announced[1]) != len(lines):
        cause = f"its header announces {announced[1]} records, and the file holds {len(lines)}"
        raise file.error(cause, lines[-1])

    table, in_feet = np.array(rows), re.search(r"unit:\s*f", header) is not None
    coordinates = np.pad(table[:, 2:].reshape(-1, 4, axes), ((0, 0), (0, 0), (0, 3 - axes)))
    profile = from_coordinates(file, coordinates, [line.number for line in lines])
    profile.resistance = table[:, 0]
    if in_feet:  # The resistivities may then be in Ω ft, so they come from the resistances.
        profile.positions = 0.3048 * profile.positions
    else:
        profile.apparent_resistivity = table[:, 1]
    totals = np.array([_total_chargeability(file, line) for line in lines], float)
    profile.ip = as_ip(1e3 * totals, None, "ms", False)
    return profile


def _total_chargeability(file: TextFile, line: Line) -> float | None:
    """In seconds. After the mark stand two timings, six windows and their total."""
    cells = [cell.upper() for cell in _cells(file, line)]
    total = cells[cells.index("IP:") + 9 :][:1] if "IP:" in cells else []
    return file.number(total[0]) if total else None


def _position_count(file: TextFile, line: Line) -> int:
    cells = _cells(file, line)[POSITIONS:]
    return len(list(itertools.takewhile(lambda cell: re.match(r"[+-]?[\d.]", cell), cells)))


def _cells(file: TextFile, line: Line) -> list[str]:
    return line.fields if file.separator is None else line.cells


def _is_record(file: TextFile, line: Line) -> bool:
    cells = _cells(file, line)
    return len(cells) > POSITIONS and cells[0].isdecimal() and ":" in cells[3]
