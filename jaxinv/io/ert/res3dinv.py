"""Res3DInv's data files: a grid, the readings by x and y, and the grid's elevations."""

import itertools
import re

import numpy as np

from jaxinv.io.ert.profile import MAX_READINGS, Profile, from_coordinates
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.ert.res2dinv.header import (
    GENERAL,
    is_unified,
    refuse_time_lapse,
    skip_remote_electrodes,
)
from jaxinv.io.ert.res2dinv.values import (
    Values,
    placed_rows,
    read_ip_header,
    take_rows,
    take_values,
)
from jaxinv.io.ert.terrain import horizontal
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.ert.ground import elevation
from jaxinv.physics.ert.site import MAX_ELECTRODES

_ELECTRODES = {2: 2, 6: 3}  # of pole-pole and pole-dipole arrays. All others have four.
_UNEVEN = "non.?uniform grid"


def matches(file: TextFile) -> bool:
    """Its header gives the grid's size and its spacings in x and y, before the array type."""
    lines = file.from_first_row(file.rows(stop=60))
    rows = [file.leading_numbers(line) for line in lines]
    above = list(itertools.takewhile(lambda row: 0 < len(row) < 3, rows))
    head, widths = list(itertools.chain(*above)), "".join(str(len(row)) for row in above)
    if len(head) < 2 or not all(size.is_integer() and size > 1 for size in head[:2]):
        return False
    if any(re.match(_UNEVEN, " ".join(line.fields), re.I) for line in lines[:4]):
        return True
    return (
        re.fullmatch("(11|2){2}1{2,5}", widths) is not None
        and min(head[2:4]) > 0
        and head[4] in range(1, 14)
        and head[5].is_integer()
        and (head[5] > 1 or head[4] == GENERAL)
        and any(len(row) > 4 for row in rows)
        and not is_unified(file)
    )


def read(file: TextFile) -> Profile:
    cursor = Cursor(file, file.from_first_row(file.rows()))
    x, y = _grid(cursor)
    array = cursor.flag("Res3DInv's array type", (1, 2, 3, 4, 5, 6, 7, 8, GENERAL))
    if array == GENERAL:
        cursor.take("the sub-array type")
    is_resistance = False
    if cursor.heading("type|measurement|resist") or array == GENERAL:
        is_resistance = bool(cursor.flag("the type of measurement", (0, 1)))
    skip_remote_electrodes(cursor)
    counter = cursor.take("the number of readings")
    count = file.require_count(counter, "readings", MAX_READINGS)
    ip = read_ip_header(cursor) if cursor.heading(r"^I\.?P\b") else None
    refuse_time_lapse(cursor)
    if has_errors := cursor.heading("error"):
        cursor.heading("type")
        cursor.flag("the type of error", (0,))
    layout = Values(is_resistance, has_errors, ip, 1)
    rows, announced = take_rows(cursor, counter, count)

    electrodes = None if array == GENERAL else _ELECTRODES.get(array, 4)
    coordinates, values = placed_rows(file, layout, rows, announced, electrodes)
    profile = from_coordinates(file, coordinates[..., [0, 2, 1]], [row.number for row in rows])
    take_values(file, profile, layout, values, 0)
    if (points := _topography(cursor, x, y)) is not None:
        profile.resistance = profile.flat_resistance()
        listed, level, plan = points[..., :2], points[..., 2:], profile.positions[:, :2]
        profile.positions = np.column_stack(
            [elevation(np.c_[listed, each], plan) for each in level.T]
        )
        if np.array_equal(listed, level[:, :2]):  # Electrodes beyond the grid then stay there.
            profile.positions[:, :2] = plan
    return profile


def _grid(cursor: Cursor) -> list[np.ndarray]:
    """Its lines along x and y."""
    file, line = cursor.file, cursor.lines[0]
    sizes = _numbers(cursor, 2, "the grid's size").astype(int).tolist()
    if max(sizes) > 10 * MAX_ELECTRODES:
        raise file.error(f"a grid of {sizes[0]} by {sizes[1]} lines is too large", line)
    if not cursor.heading(_UNEVEN):
        spacings = _numbers(cursor, 2, "the grid's spacing")
        return [step * np.arange(size) for step, size in zip(spacings, sizes, strict=True)]
    lines = []
    for size, name in zip(sizes, "xy", strict=True):
        cursor.heading("")
        lines.append(_numbers(cursor, size, f"the {name} of the grid's {size} lines"))
    return lines


def _topography(cursor: Cursor, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """For some points, x and y as the readings count them, and then the true x, y and elevation."""
    file, line = cursor.file, cursor.peek()
    if not cursor.heading("topo"):
        for line in (
            line for line in cursor.lines[cursor.place :] if any(file.leading_numbers(line))
        ):
            raise file.error(
                "this block after the readings is not known. Only topography can be read", line
            )
        return None
    assert line is not None
    cursor.heading("")
    if not (kind := cursor.flag("the flag for topography", (0, 1, 2))):
        return None
    if re.search("unstructured|list", " ".join(line.fields), re.I) or cursor.heading(
        "unstructured|list"
    ):
        cursor.heading("")
        count = file.require_count(cursor.take("its count"), "topography points", MAX_READINGS)
        what = f"a point of the topography, which announces {count}"
        rows: list[Line] = [cursor.take(what) for _ in range(count)]
        points = np.array([file.require_numbers(row, [3, 4], what)[-3:] for row in rows])
        if kind == 2:
            file.note("the distances of a list of topography are taken as horizontal")
        return np.column_stack([points[:, :2], points]) if count else None
    z = _numbers(cursor, len(x) * len(y), "the elevations of the grid").reshape(len(y), len(x))
    listed = level = np.meshgrid(x, y)
    if kind == 2:  # Distances are along the ground.
        across = [horizontal(file, x, row, np.full(len(x), line.number)) for row in z]
        along = [horizontal(file, y, column, np.full(len(y), line.number)) for column in z.T]
        level = np.array(across), np.transpose(along)
    return np.column_stack([each.ravel() for each in (*listed, *level, z)])


def _numbers(cursor: Cursor, count: int, what: str) -> np.ndarray:
    """So many, on any number of lines."""
    values = []
    while len(values) < count:
        line = cursor.take(what)
        row = cursor.file.leading_numbers(line)
        values += row
        if not row or len(values) > count or not np.isfinite(row).all():
            raise cursor.file.error(f"expected {count} numbers for {what}", line)
    return np.array(values)
