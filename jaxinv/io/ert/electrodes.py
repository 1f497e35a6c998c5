"""A file of electrode positions and elevations, beside a profile's own."""

import warnings

import numpy as np

from jaxinv.io.ert.columns import parse_header
from jaxinv.io.ert.profile import Profile, along_x, elevations_at, on_line
from jaxinv.io.ert.table import read_columns
from jaxinv.io.text import TextFile


def read_electrodes(file: TextFile) -> np.ndarray:
    """(distance, elevation), where the distances are NaN in a list of elevations alone."""
    columns, lines = _named(file) or _bare(file)
    z = columns["z"]
    for row in np.flatnonzero(~np.isfinite(z))[:1]:
        raise file.error("an elevation is missing", lines[row])
    if "x" not in columns:
        return np.column_stack([np.full_like(z, np.nan), z])
    positions = np.column_stack([columns["x"], columns.get("y", 0 * z), z])
    return on_line(file, positions, np.array(lines))


def place_electrodes(
    file: TextFile, profile: Profile, listing: TextFile, listed: np.ndarray
) -> None:
    x = on_line(file, profile.positions, profile.position_lines)[:, 0]
    # The file's apparent resistivities rest on the positions that it gave.
    profile.resistance = profile.flat_resistance()
    known = listed[:, 0]
    if np.isnan(known).all():
        if len(listed) != len(x):
            raise listing.error(f"it lists {len(listed)} elevations for {len(x)} electrodes")
        listed = np.column_stack([np.sort(x), listed[:, 1]])
    elif len(listed) == len(x) and not np.allclose(np.sort(known), np.sort(x)):
        if not 0.5 < np.ptp(known) / np.ptp(x) < 2:
            warnings.warn(
                f"{listing.path} makes the line {np.ptp(known):g} m long, where {file.path} has "
                f"{np.ptp(x):g} m. If its first column numbers the electrodes, leave that out.",
                stacklevel=3,
            )
        profile.positions = along_x(*listed[np.argsort(np.argsort(x))].T)
        return
    profile.positions = along_x(x, elevations_at(listing, x, listed, listing.lines[-1].number))


def _named(file: TextFile) -> tuple[dict[str, np.ndarray], list[int]] | None:
    for place, line in enumerate(file.lines[:200]):
        header = [c._replace(name="z") if c.name == "h" else c for c in parse_header(file, line)]
        names = {column.name for column in header}
        below = next((row for row in file.lines[place + 1 :] if row.fields), line)
        # A title may mention an elevation too.
        widths = {len(below.cells), len(below.fields)}
        is_z_alone = "z" in names and len(header) in widths and not file.leading_numbers(line)
        if not ({"x", "y"} <= names or {"x", "z"} <= names or is_z_alone):
            continue
        if "z" not in names and sum(bool(column.spelling) for column in header) > 2:
            raise file.error("no column is named z or elevation", line)
        kept = [
            c._replace(
                name="valid" if c.spelling == "buried" else c.name if c.name in set("xyz") else ""
            )
            for c in header
        ]
        columns, lines = read_columns(file, kept, place)
        for row in np.flatnonzero(columns.pop("valid", 0))[:1]:
            raise file.error("buried electrodes cannot be read", lines[row])
        if "z" not in columns:
            columns["z"] = columns.pop("y")
        return columns, lines
    return None


def _bare(file: TextFile) -> tuple[dict[str, np.ndarray], list[int]]:
    rows = file.from_first_row([line for line in file.lines if line.fields])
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
    if (
        width == 3
        and np.array_equal(table[:, 0], np.arange(1, len(rows) + 1))
        and np.ptp(table[:, 1])
    ):
        table = table[:, 1:]  # The first column counts the electrodes.
    columns = dict(zip(("z", "xz", "xyz")[table.shape[1] - 1], table.T, strict=True))
    return columns, [row.number for row in rows]
