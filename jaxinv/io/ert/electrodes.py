"""A file of electrode positions and elevations, beside a profile's own."""

import re
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.columns import Column, is_named_on_map, parse_header, with_map_names
from jaxinv.io.ert.layout import (
    along_x,
    in_metres,
    is_on_map,
    is_remote,
    is_stacked,
    is_surface_line,
    on_line,
    require_coordinates,
    steep_neighbours,
)
from jaxinv.io.ert.profile import Profile
from jaxinv.io.ert.rows import read_columns
from jaxinv.io.ert.terrain import elevations_at, elevations_on_map
from jaxinv.io.text import TextFile
from jaxinv.physics.ert.ground import elevation
from jaxinv.physics.ert.site import is_sloping, pairwise_distances

_LABELS = "label", "id", "electrode", "elec", "number", "num", "no", "nr"
_BESIDE = *_LABELS, "name", "buried", "remote"  # columns that are no elevation


class Listing(NamedTuple):
    file: TextFile
    points: np.ndarray  # (x, y, z) in metres, of those that are not remote
    # The same of every row, but (distance, 0, elevation) if they lie on the ground along a line.
    # The first is NaN among elevations alone, and inf if remote.
    places: np.ndarray
    labels: list[tuple[float, ...]]  # the numbers in each row's label, if there are labels
    buried: np.ndarray | None = None  # the rows that are marked so
    is_line: bool = True

    @property
    def has_distances(self) -> bool:
        return not np.isnan(self.places[:, 0]).any()


def read_points(file: TextFile) -> np.ndarray:
    """(x, y, elevation) of any number of points on the ground."""
    file.require_whole()
    columns, lines, _ = _named(file) or _bare(file)
    if "x" not in columns:
        raise file.error("points on the ground need the columns x and z, or x, y and z")
    points = np.column_stack([columns["x"], columns.get("y", 0 * columns["x"]), columns["z"]])
    require_coordinates(file, points, np.array(lines))
    return points


def read_electrodes(file: TextFile) -> Listing:
    file.require_whole()
    columns, lines, labels = _named(file) or _bare(file)
    if labels and len(set(labels)) == len(labels) and all(labels):
        # A spreadsheet may have sorted the rows in any way.
        order = sorted(range(len(labels)), key=labels.__getitem__)
        columns = {name: values[order] for name, values in columns.items()}
        lines, labels = [lines[row] for row in order], sorted(labels)
    z, buried = columns["z"], columns["buried"] == 1 if "buried" in columns else None
    for row in np.flatnonzero(~np.isfinite(z))[:1]:
        raise file.error("an elevation is missing", lines[row])
    if "x" not in columns:
        return Listing(file, along_x(0 * z, z), along_x(np.nan * z, z), labels, buried)
    near = ~is_remote(columns["x"])
    points = in_metres(file, np.column_stack([columns["x"], columns.get("y", 0 * z), z])[near])
    places, lines = along_x(np.full(len(z), np.inf)), np.array(lines)[near]
    is_line = is_surface_line(file, points, lines) and not np.any(
        steep_neighbours(points) & np.any(buried)
    )
    places[near] = along_x(*on_line(file, points, lines).T) if is_line else points
    return Listing(file, points, places, labels, buried, is_line)


def place_electrodes(file: TextFile, profile: Profile, listing: Listing) -> None:
    if not (listing.is_line and is_surface_line(file, profile.positions, profile.position_lines)):
        _place_in_space(file, profile, listing)
        return
    x = on_line(file, profile.positions, profile.position_lines)[:, 0]
    # The file's apparent resistivities rest on the positions that it gave.
    profile.resistance = profile.flat_resistance()
    source, listed = listing.file, listing.places[near := ~np.isinf(listing.places[:, 0]), ::2]
    if listing.buried is not None and listing.buried.any():
        if len(listed) != len(x):
            raise source.error(f"it marks buried electrodes, but lists {len(listed)} of {len(x)}")
        profile.buried = listing.buried[near][np.argsort(np.argsort(x))]
    known, line = listed[:, 0], source.lines[-1].number
    if not listing.has_distances:
        if len(listed) != len(x):
            raise source.error(f"it lists {len(listed)} elevations for {len(x)} electrodes")
        listed = np.column_stack([np.sort(x), listed[:, 1]])
    elif len(listed) == len(x) and not np.allclose(np.sort(known), np.sort(x)):
        if not 0.5 < np.ptp(known) / np.ptp(x) < 2:
            source.note(
                f"it makes the line {np.ptp(known):g} m long, where {file.path} has "
                f"{np.ptp(x):g} m. If its first column numbers the electrodes, leave that out"
            )
        profile.positions = along_x(*listed[np.argsort(np.argsort(x))].T)
        if not is_sloping(listed):  # On flat ground they would be fitted as they are.
            profile.apparent_resistivity = None
        return
    elif len(listed) != len(x) and listing.points[:, 1].any():
        z = elevations_on_map(source, profile.positions, listing.points, line)
        if z is not None and is_on_map(*listing.points.T[:2]):
            profile.positions = along_x(x, z)
            return
        if not np.array_equal(known, listing.points[:, 0]) or known.min() > x.max():
            source.note("its first point on the map is taken to be at the first electrode")
            listed = np.column_stack([np.abs(known - known[0]) + x.min(), listed[:, 1]])
    profile.positions = along_x(x, elevations_at(source, x, listed, line))


def _place_in_space(file: TextFile, profile: Profile, listing: Listing) -> None:
    """Where either has boreholes or is 3-D. Instruments then often hold made-up positions."""
    source, points, positions = listing.file, listing.points, profile.positions
    if not listing.has_distances:
        raise source.error("boreholes and 3-D layouts need an x and a y beside each elevation")
    if len(points) != len(positions):
        if (
            is_stacked(points)
            or positions[:, 2].max() > 0
            or (not listing.is_line and not np.ptp(positions[:, 1]))
        ):
            raise source.error(
                f"it lists {len(points)} electrodes, and {file.path} has {len(positions)}"
            )
        axes = [0, 2] if listing.is_line and not np.ptp(points[:, 1]) else [0, 1, 2]
        if positions[:, 2].any():
            source.note(f"it is taken as the ground, and the z of {file.path} as counted from that")
            profile.ground = points
        else:
            profile.resistance = profile.flat_resistance()
        profile.positions = positions + np.outer(
            elevation(points[:, axes], positions[:, axes[:-1]]), [0, 0, 1]
        )
        return

    distances = pairwise_distances(positions[:, :2], points[:, :2])
    rows = distances.argmin(axis=1)
    if len(np.unique(rows)) < len(rows):
        rows = (
            np.argsort(np.argsort(positions[:, 0]))
            if not np.ptp(positions[:, 1:], 0).any()
            else np.arange(len(rows))
        )
        source.note(
            f"its rows are taken in the order of the electrodes in {file.path}: by their numbers, "
            "or else by x, y and z"
        )
    if profile.resistance is not None or not is_stacked(positions):
        profile.resistance, profile.apparent_resistivity = profile.flat_resistance(), None
    profile.positions = points[rows]
    if listing.buried is not None:
        profile.buried = listing.buried[~np.isinf(listing.places[:, 0])][rows]


def names_positions(header: list[Column]) -> bool:
    names = {column.name for column in with_map_names(header)}
    return "x" in names and bool({"y", "z", "h"} & names)


def _named(file: TextFile) -> tuple[dict[str, np.ndarray], list[int], list] | None:
    for place, line in enumerate(file.lines[:200]):
        header = with_map_names(parse_header(file, line))
        names = {column.name for column in header}
        others = ("h",) if "z" in names else ("h", "alt", "ele")
        header = [c._replace(name="z") if c.name in others else c for c in header]
        has_z = any(column.name == "z" for column in header)
        below = next((row for row in file.lines[place + 1 :] if row.fields), line)
        # A title may mention an elevation too.
        widths = {len(below.cells), len(below.fields)}
        is_z_alone = has_z and len(header) in widths and not file.leading_numbers(line)
        if not (names_positions(header) or is_z_alone):
            continue
        unnamed = [c for c in header if c.spelling and c.name not in ("x", "y", *_BESIDE)]
        if not has_z and unnamed:
            raise file.error("no column is named z or elevation", line)
        kept = [c if c.name in set("xyz") else c._replace(name="") for c in header]
        kept = [c._replace(name="valid") if c.spelling == "buried" else c for c in kept]
        columns, lines, _ = read_columns(file, kept, place)
        if "valid" in columns:
            columns["buried"] = columns.pop("valid")
        if "y" in columns and has_z and np.isnan(columns["y"]).all():
            del columns["y"]
        if has_z and np.isnan(columns["z"]).all():
            file.note("its column of elevations is empty, so the ground is taken as level")
            columns["z"] = np.zeros(len(lines))
        if not has_z:
            is_plan = is_named_on_map(header) or is_on_map(columns["x"], columns["y"])
            is_plan |= _is_area(columns["x"], columns["y"])
            columns["z"] = np.zeros(len(lines)) if is_plan else columns.pop("y")
        return columns, lines, _labels(file, header, place)
    return None


def _is_area(x: np.ndarray, y: np.ndarray) -> bool:
    """As depths, y would be nowhere above 0."""
    return is_stacked(along_x(x, y)) and y.max() > 0


def _labels(file: TextFile, header: list[Column], place: int) -> list[tuple[float, ...]]:
    column = next((i for i, c in enumerate(header) if c.spelling in _LABELS), None)
    rows = [line.cells for line in file.rows(place + 1)]
    if column is None or min(map(len, rows)) <= column:
        return []
    return [tuple(map(float, re.findall(r"\d+", row[column]))) for row in rows]


def _bare(file: TextFile) -> tuple[dict[str, np.ndarray], list[int], list]:
    rows = file.from_first_row(file.rows())
    if len(rows) > 2 and len(rows[0].fields) <= 2 <= len(rows[1].fields):
        # UBC's topography files start with the number of points, and a default elevation.
        first, second = (file.number(row.fields[0]) for row in rows[:2])
        third = file.number(rows[2].fields[0])
        if first == len(rows) - 1 and None not in (second, third) and first > second < third:  # pyright: ignore
            rows = rows[1:]
    if not rows or len(rows[0].fields) > 3:
        raise file.error("a list of electrodes needs the columns z, or x and z, or x, y and z")
    width = len(rows[0].fields)
    table = np.array([file.require_numbers(row, [width], "a position") for row in rows])
    is_counted = np.array_equal(table[:, 0], np.arange(1, len(rows) + 1))
    if width == 3 and is_counted and np.ptp(table[:, 1]):
        table = table[:, 1:]  # The first column counts the electrodes.
    columns = dict(zip(("z", "xz", "xyz")[table.shape[1] - 1], table.T, strict=True))
    return columns, [row.number for row in rows], []
