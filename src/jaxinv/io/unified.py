"""The unified data format of BERT and pyGIMLi. docs/ert.md describes it."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.io.text import Line, TextFile
from jaxinv.physics.survey import LEVEL, ERTSurvey

_ALIASES = {
    **{"c1": "a", "c2": "b", "p1": "m", "p2": "n", "h": "z"},
    **dict.fromkeys(("rho_a", "ra", "rhos", "rho_s", "rs"), "rhoa"),
    **dict.fromkeys(("rho", "res", "resistance"), "r"),
    **dict.fromkeys(("error", "std"), "err"),
    "v": "u",
}
_LENGTH = {"m": 1.0, "cm": 0.01, "mm": 1e-3, "km": 1e3, "ft": 0.3048}
# The columns that are read, and the factor for each unit that may follow their names.
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys("xyz", _LENGTH),
    **{name: {} for name in ("a", "b", "m", "n", "valid")},
    "rhoa": {"ohmm": 1.0, "ohmmeter": 1.0},
    "r": {"ohm": 1.0},
    "u": {"v": 1.0, "mv": 1e-3, "uv": 1e-6},
    "i": {"a": 1.0, "ma": 1e-3, "ua": 1e-6},
    "err": {"%": 0.01},
}


class _Table(NamedTuple):
    columns: dict[str, np.ndarray]
    lines: list[Line]


def read_ert(path: str | Path) -> ERTSurvey:
    """Read a flat resistivity profile in the unified data format.

    Readings keep their order. The apparent resistivity is the file's own where it has one, else
    resistance (or voltage over current) times the geometric factor. Readings that cannot be used
    stay in place, and are false in `valid`.

    Raises:
        FormatError: naming the line, if the file is damaged or is not a flat profile.
    """
    file = TextFile(path)
    first = next((line for line in file.lines if _count(file, line) is not None), None)
    if first is None:
        raise file.error("no line holds the electrode count that starts the unified data format")
    electrodes = _positions(file, _table(file, first, "electrodes"), "electrodes")
    if (second := _next_count(file, "readings")) is None:
        raise file.error("it ends before the number of readings")
    data = _table(file, second, "readings")
    if ending := _next_count(file, "topography points"):
        points = _table(file, ending, "topography points")
        if points.lines:
            _positions(file, points, "topography points")
        if extra := next((line for line in file.lines if line.fields), None):
            raise file.error("more rows follow than the counts above announce", extra)

    readings = np.column_stack([data.columns[name] for name in "abmn"])
    for row, column in np.argwhere(~np.isin(readings, np.arange(len(electrodes) + 1)))[:1]:
        raise file.error(
            f"{'abmn'[column]} is {readings[row, column]:g}, but electrodes are numbered from 1 to "
            f"{len(electrodes)}, with 0 for a remote one",
            data.lines[row],
        )
    try:
        factor = ERTSurvey(electrodes, readings - 1).geometric_factor
    except ValueError as error:
        raise file.error(str(error).rstrip(".")) from None
    # pyGIMLi writes zeros for the columns that it has no values for.
    given = {name: values for name, values in data.columns.items() if values.any()}
    with np.errstate(all="ignore"):
        if "rhoa" in given:
            resistivity = given["rhoa"]
        elif "r" in given:
            resistivity = factor * given["r"]
        elif "u" in given and "i" in given:
            resistivity = factor * given["u"] / given["i"]
        else:
            raise file.error("the readings have no values for rhoa, for r, or for u and i")
    return ERTSurvey(
        electrodes,
        readings - 1,
        resistivity,
        error=given.get("err"),
        valid=data.columns.get("valid"),
        lines=[line.number for line in data.lines],
    )


def _count(file: TextFile, line: Line) -> int | None:
    value = file.number(line.fields[0]) if len(line.fields) == 1 else None
    return int(value) if value is not None and value >= 0 and value.is_integer() else None


def _next_count(file: TextFile, what: str) -> Line | None:
    line = next((line for line in file.lines if line.fields), None)
    if line is not None and _count(file, line) is None:
        raise file.error(
            f"expected the number of {what} alone on this line. Either the count above is too "
            "small, or this is not the unified data format",
            line,
        )
    return line


def _table(file: TextFile, counter: Line, what: str) -> _Table:
    """The rows that the count on `counter` announces, under the header that may follow it."""
    count, required = _count(file, counter) or 0, set("abmn" if what == "readings" else "x")
    header: list[tuple[str, str]] = []
    header_line, lines = counter, []
    while len(lines) < count and (line := next(file.lines, None)):
        names = [] if lines else _names(" ".join(line.fields) or line.comment)
        # A remark that happens to mention a column is no header.
        known = [name for name, _ in names if name in _UNITS]
        if required <= set(known) and (names[0][0] in _UNITS or 2 * len(known) > len(names)):
            header, header_line = names, line
        elif line.fields:
            lines.append(line)
    if not header and lines:
        if what == "readings" or len(lines[0].fields) > 3:
            example = "# a b m n rhoa" if what == "readings" else "# x z"
            raise file.error(f"the {what} need a header above them, such as '{example}'", lines[0])
        header = [(name, "") for name in ("x", "xz", "xyz")[len(lines[0].fields) - 1]]

    announced = f"line {counter.number} announces {count} {what}"
    for line in lines:
        if len(line.fields) != len(header):
            found = f"expected {len(header)} values but found {len(line.fields)}"
            raise file.error(f"{found} ({announced})", line)
    if len(lines) < count or (not count and what != "topography points"):
        raise file.error(f"{announced}, and the file holds {len(lines)}", (lines or [counter])[-1])

    columns = {}
    for index, (name, unit) in enumerate(header):
        if name not in _UNITS:
            continue
        if name in columns or (unit and unit not in _UNITS[name]):
            cause = "appears twice" if name in columns else f"has the unknown unit {unit!r}"
            raise file.error(f"the column {name} {cause}", header_line)
        values = [file.require_number(line, index, name, finite=name in "xyz") for line in lines]
        columns[name] = np.array(values) * _UNITS[name].get(unit, 1.0)
    return _Table(columns, lines)


def _names(text: str) -> list[tuple[str, str]]:
    """The column names and units in a header such as 'x/m z[m]' or 'U (mV)'."""
    text = text.lower().replace("ω", "ohm").replace("µ", "u").replace("μ", "u")
    names = []
    for token in re.findall(r"[^\s,;#]+", re.sub(r"\s*[\[(]\s*", "/", text)):
        name, _, unit = token.partition("/")
        names.append((_ALIASES.get(name, name), re.sub(r"[\])*.·_-]", "", unit)))
    return names


def _positions(file: TextFile, table: _Table, what: str) -> np.ndarray:
    x = table.columns["x"]
    y, z = (table.columns.get(name, np.zeros_like(x)) for name in "yz")
    for name, values in (("y", y), ("z", z)):
        for row in np.flatnonzero(np.abs(values - values[0]) > LEVEL * np.ptp(x))[:1]:
            raise file.error(
                f"{name} of the {what} changes from {values[0]:.12g} to {values[row]:.12g}, but "
                "only flat profiles along x can be read: no topography, boreholes or 3-D layouts",
                table.lines[row],
            )
    return np.column_stack([x, z])
