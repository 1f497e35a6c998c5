"""The unified data format of BERT and pyGIMLi."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.columns import ROLES, Column, parse_words, unit_factors
from jaxinv.io.ert.profile import MAX_READINGS, Profile, along_x, elevations_at, horizontal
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


def read(file: TextFile) -> Profile:
    first = next(index for index, line in enumerate(file.lines) if is_count(file, line))
    rest = iter(file.lines[first + 1 :])
    electrodes = _table(file, rest, file.lines[first], "electrodes")
    if (second := _next_count(file, rest, "readings")) is None:
        raise file.error("it ends before the number of readings", file.lines[-1])
    data = _table(file, rest, second, "readings")
    positions = _positions(file, electrodes)
    if ending := _next_count(file, rest, "topography points"):
        points = _table(file, rest, ending, "topography points")
        if len(points.lines):
            positions = _on_terrain(file, positions, electrodes.lines, points)
        if extra := next((line for line in rest if file.is_numeric(line)), None):
            raise file.error("more rows follow than the counts above announce", extra)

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


def checked_numbers(
    file: TextFile, numbers: np.ndarray, count: int, lines: np.ndarray
) -> np.ndarray:
    """Electrodes numbered from 1, with 0 for a remote one, as a survey's readings."""
    for row, column in np.argwhere(~np.isin(numbers, np.arange(count + 1)))[:1]:
        raise file.error(
            f"{ROLES[column]} is {numbers[row, column]:g}, but electrodes are numbered from 1 to "
            f"{count}, with 0 for a remote one",
            int(lines[row]),
        )
    zeros = (numbers == 0).any(axis=0)
    if zeros[0] and numbers.max() == count - 1 and (numbers == 0).any(axis=1).mean() < 0.5:
        raise file.error(
            f"the electrodes seem to be numbered from 0, as none is {count}. Number them from 1; "
            "0 stands for a remote one",
            int(lines[np.argmax(numbers[:, 0] == 0)]),
        )
    return numbers.astype(int) - 1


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
    required, header, header_line = set(ROLES if what == "readings" else "x"), [], counter
    lines: list[Line] = []
    while len(lines) < count and (line := next(rest, None)):
        named = (
            []
            if lines or (header and not line.fields)
            else parse_words(" ".join(line.fields) or line.comment)
        )
        # A remark that happens to mention a column is no header.
        known = [column.name for column in named if column.is_known]
        if required <= set(known) and (named[0].is_known or 2 * len(known) > len(named)):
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
    if len(lines) < count or (not count and what != "topography points"):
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
    if np.ptp(y) and not z.any() and (np.abs(np.diff(y)) < 1.5 * run).all():
        if "z" in table.columns:
            warnings.warn(f"{file.path}: z is zero, so y is taken as the elevation.", stacklevel=2)
        return along_x(x, y)
    return np.column_stack([x, y, z])


def _on_terrain(
    file: TextFile, positions: np.ndarray, lines: np.ndarray, points: _Table
) -> np.ndarray:
    """Electrodes with no elevations get the terrain's. Others must lie on it."""
    x, z = positions[:, 0], positions[:, 2]
    terrain = _positions(file, points)[:, ::2]
    if not z.any():
        z = elevations_at(file, x, terrain, int(points.lines[0]))
        return along_x(horizontal(file, x, z, lines) if "h" in points.columns else x, z)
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
