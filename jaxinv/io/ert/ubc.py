"""The observation files of UBC's DCIP2D: the general, the surface and the simple form."""

import re

import numpy as np

from jaxinv.io.ert.columns import parse_header
from jaxinv.io.ert.profile import MAX_READINGS, Profile, along_x, from_coordinates
from jaxinv.io.text import Line, TextFile


def is_marked(file: TextFile) -> bool:
    """Whether it has the keywords or the comments that only this format has."""
    return (
        re.search(r'^[\s"]*(COMMON_CURRENT|IPTYPE|!)', file.text[:10_000], re.I | re.M) is not None
    )


def matches(file: TextFile) -> bool:
    if re.search(r"^\W*(COMMON_CURRENT|IPTYPE)", file.text[:10_000], re.I | re.M):
        return True
    lines = _rows(file, 60)[:3]
    rows, widths = list(map(file.leading_numbers, lines)), [len(line.fields) for line in lines]
    if len(rows) < 2:
        return False
    if widths[0] == 3:  # the counts of the older form, or a first source
        return widths[1] > 3 or set(rows[0][1:]) <= {0, 1}
    if widths[0] == 1:
        return widths[1:] in ([3, 4], [5, 6])
    # Bare columns could as well be another table's, whose fifth is an apparent resistivity.
    above = file.lines[file.lines.index(lines[0]) - 1]
    if not is_marked(file) and above.number < lines[0].number:
        header = parse_header(file, above)
        if len(header) == widths[0] or any(c.name in ("rhoa", "rho") for c in header):
            return False  # a table's header, with names that are not known
    titled = not file.is_numeric(file.lines[0])
    return widths[0] >= 5 and (titled or any(value < 0 for row in rows for value in row[4:5]))


def read(file: TextFile) -> Profile:
    if re.search(r"^\W*IPTYPE\W*[1-9]", file.text[:10_000], re.I | re.M):
        raise file.error("IPTYPE marks its values as chargeabilities, not as potentials")
    lines = _rows(file, None)
    if not lines:
        raise file.error("it holds no readings")
    first, counter, poles = file.leading_numbers(lines[0]), None, (False, False)
    following = len(lines[1].fields) if len(lines) > 1 else 0
    if len(first) == 1 or (len(first) == 3 and following <= 3 and set(first[1:]) <= {0, 1}):
        counter, lines = lines[0], lines[1:]
        poles = poles if len(first) == 1 else (first[1] == 0, first[2] == 0)
    widths = {len(line.fields) for line in lines[:2]}
    simple = counter is None and len(widths) == 1 and min(widths) >= 5
    if simple and not re.search("COMMON_CURRENT", file.text[:10_000], re.I):
        rows, numbers = _simple(file, lines), [line.number for line in lines]
    else:
        rows, numbers = _by_source(file, lines, counter, poles)

    table = np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 9))
    coordinates = along_x(table[:, 0:8:2], table[:, 1:8:2])
    for pole, near, far in zip(poles, (0, 2), (1, 3), strict=True):
        # A pole is written as a dipole whose ends coincide.
        coordinates[pole | (coordinates[:, near] == coordinates[:, far]).all(axis=1), far, 0] = (
            np.inf
        )
    profile = from_coordinates(file, coordinates, numbers)
    profile.resistance = table[:, 8]
    if table.shape[1] > 9:
        profile.error = table[:, 9] / np.abs(table[:, 8])
    return profile


def _rows(file: TextFile, limit: int | None) -> list[Line]:
    """The lines with fields, after the title."""
    lines = [line for line in file.lines[:limit] if line.fields]
    return [
        line
        for line in file.from_first_row(lines)
        if not line.fields[0].upper().startswith("IPTYPE")
    ]


def _with_elevations(x: list[float]) -> list[float]:
    return [value for place in x for value in (place, 0.0)]


def _simple(file: TextFile, lines: list[Line]) -> list[list[float]]:
    width = min(len(lines[0].fields), 7)
    context = "XA XB XM XN, the potential and its deviation"
    rows = [file.require_numbers(line, [width], context)[width == 7 :] for line in lines]
    return [_with_elevations(row[:4]) + row[4:] for row in rows]


def _by_source(
    file: TextFile, lines: list[Line], counter: Line | None, poles: tuple[bool, bool]
) -> tuple[list[list[float]], list[int]]:
    rows, numbers, sources, place = [], [], 0, 0
    general = bool(lines) and len(lines[0].fields) == 5
    # The older form may leave out a pole's second position.
    source_width = 5 if general else 2 if poles[0] and lines and len(lines[0].fields) == 2 else 3
    ends, width, context = 4 if general else 2, None, "a source and its number of readings"
    while place < len(lines):
        line = lines[place]
        source = file.require_numbers(line, [source_width], context)[:-1]
        count = file.require_count(line, "readings", MAX_READINGS, column=-1)
        context = f"line {line.number} announces {count} readings"
        receivers = lines[place + 1 : place + 1 + count]
        if len(receivers) < count:
            raise file.error(f"{context}, and the file holds {len(receivers)}", lines[-1])
        for receiver in receivers:
            widths = [width] if width else [ends + 1, ends + 2]
            values = file.require_numbers(receiver, widths, context)
            width = len(values)
            if poles[1] and width == 3:  # XM, the potential and its deviation
                values = values[:1] + values
            places = [source[0], *source][-ends:] + values[:ends]
            rows.append((places if general else _with_elevations(places)) + values[ends:])
            numbers.append(receiver.number)
        place, sources = place + 1 + count, sources + 1
    if counter is not None and file.require_count(counter, "sources", MAX_READINGS) != sources:
        announced = f"line {counter.number} announces {counter.fields[0]} sources"
        raise file.error(f"{announced}, and the file holds {sources}", (lines or [counter])[-1])
    return rows, numbers
