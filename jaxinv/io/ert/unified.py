"""The unified data format of BERT and pyGIMLi."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.columns import (
    ROLES,
    Column,
    is_named_on_map,
    parse_words,
    unit_factors,
    with_map_names,
)
from jaxinv.io.ert.layout import along_x, in_metres, is_on_map, on_line
from jaxinv.io.ert.numbering import checked_numbers
from jaxinv.io.ert.profile import MAX_READINGS, Profile
from jaxinv.io.ert.terrain import elevations_at, elevations_on_map, horizontal
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.survey import MAX_ELECTRODES, ERTSurvey

_DEFAULT_HEADERS = {
    "readings": {5: "a b m n rhoa", 6: "a b m n rhoa err"},
    "electrodes": {1: "x", 2: "x z", 3: "x y z"},
    "topography points": {2: "x z", 3: "x y z"},
}


class _Table(NamedTuple):
    columns: dict[str, np.ndarray]
    header: list[Column]
    lines: np.ndarray


def matches(file: TextFile) -> bool:
    """Whether a count of electrodes is followed by readings, or by the start of them."""
    if _uncounted_header(file) is not None:
        return True
    if (first := _first_count(file)) is None:
        return False
    count = int(file.number(file.lines[first].fields[0]) or 0)
    rest = file.lines[first + 1 : first + 10 * MAX_ELECTRODES]
    is_named = any(_header(line, "electrodes") for line in rest[:3])
    rows: list[Line] = []
    for line in rest:
        numbers = file.leading_numbers(line)
        if not numbers and _header(line, "readings"):
            return is_named or _are_positions(file, rows, count)
        is_reading = len(numbers) > 4 and all(value.is_integer() for value in numbers[:4])
        is_counted = any(is_count(file, row) for row in rows[-2:])
        if is_reading and (is_counted or len(rows) in (count, count + 1)):
            return is_named or _are_positions(file, rows, count)
        rows += [line] if line.fields else []
    is_alone = not any(is_count(file, line) for line in rows)
    is_cut = len(rows) < count if is_alone else len(rows) == count + 1
    return is_named and is_cut


def _uncounted_header(file: TextFile) -> Line | None:
    """A header of positions with no count above it, in a file that has one of readings too."""
    comments = [line for line in file.lines[: 2 * MAX_ELECTRODES] if not line.fields]
    first = next((line for line in comments if _header(line, "electrodes")), None)
    if first is None or not any(_header(line, "readings") for line in comments):
        return None
    place = file.lines.index(first)
    is_above_rows = any(map(file.is_numeric, file.lines[place + 1 : place + 2]))
    is_counted = any(is_count(file, line) for line in file.lines[: place + 2])
    return first if is_above_rows and not is_counted else None


def _first_count(file: TextFile) -> int | None:
    rows = 0
    for index, line in enumerate(file.lines[:200]):
        if is_count(file, line):
            return index
        if (rows := rows + file.is_numeric(line)) > 2:
            break
    return None


def _are_positions(file: TextFile, rows: list[Line], count: int) -> bool:
    """Whether they are mostly short rows of numbers, as many as announced or before a count."""
    short = sum(file.is_numeric(row) and len(row.fields) <= 3 for row in rows)
    return 2 * short > len(rows) > 2 and (
        short == count or any(is_count(file, row) for row in rows)
    )


def _header(line: Line, what: str) -> list[Column]:
    """The columns, if the line is a header for such a table."""
    named = parse_words(" ".join(line.fields) or line.comment)
    named = named if what == "readings" else with_map_names(named)
    known = [column.name for column in named if column.is_known]
    # A remark that happens to mention a column is no header.
    is_header = set(ROLES if what == "readings" else "x") <= set(known) and (
        named[0].is_known or 2 * len(known) > len(named)
    )
    return named if is_header else []


def read(file: TextFile) -> Profile:
    if header := _uncounted_header(file):
        raise file.error("the number of electrodes must stand alone above this line", header)
    first = _first_count(file) or 0
    rest = iter(file.lines[first + 1 :])
    electrodes = _table(file, rest, file.lines[first], "electrodes")
    if (second := _next_count(file, rest, "readings")) is None:
        raise file.error("it ends before the number of readings", file.lines[-1])
    data = _table(file, rest, second, "readings")
    positions, points = _positions(file, electrodes), None
    if ending := _next_count(file, rest, "topography points"):
        points = _table(file, rest, ending, "topography points")
        if extra := next((line for line in rest if file.is_numeric(line)), None):
            raise file.error("more rows follow than the counts above announce", extra)
    if points is not None and len(points.lines):
        positions = _on_terrain(file, positions, electrodes.lines, points)
    else:
        positions = in_metres(file, positions)

    numbers = np.column_stack([data.columns[role] for role in ROLES])
    readings = checked_numbers(file, numbers, len(positions), data.lines)
    profile = Profile(positions, electrodes.lines, readings, data.lines)
    units = {column.name: column.unit for column in data.header}
    for name in {"rho", "z"} & set(data.columns):
        data.columns.setdefault("rhoa" if units[name] == "ohmm" else "r", data.columns[name])
    profile.take_columns(file, data.columns, data.header, second)
    return profile


def write_ert(path: str | Path, survey: ERTSurvey, *, overwrite: bool = False) -> None:
    """Write a survey in the unified data format, which `read_ert` and pyGIMLi read back."""
    columns = {
        **dict(zip(ROLES, survey.readings.T + 1, strict=True)),
        "rhoa": survey.apparent_resistivity,
        "r": survey.resistance,
        "err": survey.error,
        "valid": survey.valid.astype(int),
    }
    columns = {name: values.tolist() for name, values in columns.items() if values is not None}
    rows = [
        [len(survey.electrodes)],
        ["#", "x", "z"],
        *survey.electrodes.tolist(),
        [len(survey.readings)],
        ["#", *columns],
        *zip(*columns.values(), strict=True),
        [0],
    ]
    with Path(path).open("w" if overwrite else "x", encoding="ascii") as file:
        file.writelines(" ".join(map(str, row)) + "\n" for row in rows)


def is_count(file: TextFile, line: Line) -> bool:
    value = file.number(line.fields[0]) if len(line.fields) == 1 else None
    return value is not None and value >= 0 and value.is_integer()


def _next_count(file: TextFile, rest: Iterator[Line], what: str) -> Line | None:
    # Words after the last table are remarks.
    line = next((line for line in rest if file.leading_numbers(line)), None)
    if line is not None and not is_count(file, line):
        raise file.error(
            f"expected the number of {what} alone on this line. Either the count above is too "
            "small, or this is not the unified data format",
            line,
        )
    return line


def _table(file: TextFile, rest: Iterator[Line], counter: Line, what: str) -> _Table:
    """The rows that the count on `counter` announces, under the header that may follow it."""
    count = file.require_count(
        counter, what, MAX_ELECTRODES if what == "electrodes" else MAX_READINGS
    )
    header, header_line = [], counter
    lines: list[Line] = []
    while len(lines) < count and (line := next(rest, None)):
        is_past = lines or (header and not line.fields)
        if not is_past and (named := _header(line, what)):
            header, header_line = named, line
        elif line.fields:
            lines.append(line)
    announced = f"line {counter.number} announces {count} {what}"
    if lines:
        width = len(lines[0].fields)
        if not header and width not in _DEFAULT_HEADERS[what]:
            example = max(_DEFAULT_HEADERS[what].values(), key=len)
            raise file.error(
                f"the {what} need a header above them, such as '# {example}'", lines[0]
            )
        # A remark may follow the names, as in '# x z for each electrode'.
        while len(header) > width and not header[-1].is_known:
            header = header[:-1]
        header = header or parse_words(_DEFAULT_HEADERS[what][width])
    for line in lines:
        if len(line.fields) != len(header):
            found = f"expected {len(header)} values but found {len(line.fields)}"
            raise file.error(f"{found} ({announced})", line)
    if not count and what == "readings":
        raise file.error("it lists electrodes, and no readings", counter)
    if len(lines) < count or (not count and what == "electrodes"):
        raise file.error(f"{announced}, and the file holds {len(lines)}", (lines or [counter])[-1])

    columns = {
        name: factor * np.array([file.require_number(row, row.fields[i], name) for row in lines])
        for name, (i, factor) in unit_factors(file, header, header_line).items()
    }
    return _Table(columns, header, np.array([line.number for line in lines]))


def _positions(file: TextFile, table: _Table) -> np.ndarray:
    x = table.columns["x"]
    y, z = table.columns.get("y", 0 * x), table.columns.get("z", table.columns.get("h", 0 * x))
    run = np.diff(x) * np.sign(x[-1] - x[0])
    # pyGIMLi's 2-D meshes hold the elevation in y.
    is_gentle = np.ptp(y) and not z.any() and (np.abs(np.diff(y)) < 1.5 * run).all()
    if is_gentle and not is_on_map(x, y) and not is_named_on_map(table.header):
        file.note("z is zero or absent, so y is taken as the elevation")
        return along_x(x, y)
    return np.column_stack([x, y, z])


def _on_terrain(
    file: TextFile, positions: np.ndarray, lines: np.ndarray, points: _Table
) -> np.ndarray:
    """Electrodes with no elevations get the terrain's. Others must lie on it."""
    terrain = _positions(file, points)
    if positions[:, 1].any() == terrain[:, 1].any():  # Degrees need one origin for both.
        positions, terrain = np.split(
            in_metres(file, np.vstack([positions, terrain])), [len(lines)]
        )
    else:
        positions = in_metres(file, positions)
    (x, y, z), line = positions.T, int(points.lines[0])
    if not z.any():
        if (z := elevations_on_map(file, positions, terrain, line)) is not None:
            return np.column_stack([x, y, z])
        x = on_line(file, positions, lines)[:, 0] if np.ptp(y) else x
        z = elevations_at(file, x, terrain[:, ::2], line)
        return along_x(horizontal(file, x, z, lines) if "h" in points.columns else x, z)
    terrain = terrain[:, ::2]
    # The list may hold only what lies between the electrodes or beyond them.
    spacing = np.ptp(x) / len(x)
    for (place, height), line in zip(terrain, points.lines, strict=True):
        nearest = np.abs(x - place).argmin()
        if abs(x[nearest] - place) < 0.1 * spacing and height - z[nearest] > 0.5 * spacing:
            cause = f"the ground lies {height - z[nearest]:g} m above the electrode here"
            raise file.error(f"{cause}. Buried electrodes cannot be read", int(line))
    if len(terrain) > 1 and np.ptp(terrain[:, 1]) == 0 and terrain[0, 1] - z.max() > 0.5 * spacing:
        raise file.error(
            "the ground lies above all the electrodes. Buried electrodes cannot be read",
            int(points.lines[0]),
        )
    return positions
