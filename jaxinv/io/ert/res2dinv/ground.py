"""The block after Res2DInv's readings: topography, and what it means for the electrodes."""

from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.layout import along_x, is_surface_line, on_line
from jaxinv.io.ert.profile import MAX_READINGS, Profile
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.ert.res2dinv.header import BOREHOLES, GENERAL, Header
from jaxinv.io.ert.res2dinv.water import is_water_here, read_last_blocks
from jaxinv.io.ert.terrain import elevations_at, horizontal
from jaxinv.io.text import TextFile


class _Topography(NamedTuple):
    points: np.ndarray
    on_tape: bool  # Its distances are along the ground.
    first: int  # the point at the first electrode
    line: int


def place_on_ground(cursor: Cursor, header: Header, profile: Profile) -> None:
    file, lines = cursor.file, profile.position_lines
    listed = _topography(cursor)
    has_surface_factors = read_last_blocks(cursor, profile)
    x, y, z = profile.positions.T
    if header.array in BOREHOLES:
        profile.ground = 0.0
        if listed is not None and np.ptp(listed.points[:, 1]):
            file.note("its topography is ignored, and depths count from level ground")
        return
    if not is_surface_line(file, profile.positions, lines):
        profile.ground = None if listed is None or y.any() else along_x(*listed.points.T)
        return
    if y.any():  # The general array's pairs are places on a map.
        x = on_line(file, profile.positions, lines)[:, 0]
    on_tape = header.array != GENERAL or header.location == 2
    if listed is not None and not z.any():
        terrain, on_tape = _beside_readings(file, header, listed, x)
        z = elevations_at(file, x, terrain, listed.line)
    level = horizontal(file, x, z, lines) if on_tape else x
    if has_surface_factors if profile.water_level is not None else np.ptp(z):
        # Instruments know no terrain. They apply flat ground's factors to the file's distances.
        profile.positions = along_x(x) if on_tape else along_x(x, z)
        if header.has_level_factors:
            profile.positions = along_x(level)
        profile.resistance = profile.flat_resistance()
    profile.positions = along_x(level, z)


def _beside_readings(
    file: TextFile, header: Header, listed: _Topography, x: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The terrain in the readings' own kind of distance, and whether that is along the ground."""
    start, anchor, slack = x.min(), listed.points[listed.first, 0], 0.01 * header.spacing
    known, z = listed.points[np.argsort(listed.points[:, 0], kind="stable")].T
    on_tape = header.array != GENERAL or header.location == 2
    if len(known) == len(x) and np.allclose(known, np.sort(x)):
        return listed.points, listed.on_tape
    if header.array == GENERAL and header.location == 0:
        on_tape = listed.on_tape
    # The first electrode may be in no reading, and most writers give point 1 without looking.
    is_aligned = anchor <= start + slack and start < (known[0] + known[-1]) / 2
    is_trusted = listed.first > 0 or (header.array != GENERAL and not listed.on_tape)
    if is_trusted and not is_aligned:
        known = known + start - anchor
        file.note(
            f"the first electrode is at topography point {listed.first + 1}, so the topography's "
            f"distances are shifted by {start - anchor:g} m"
        )
    if on_tape == listed.on_tape:
        return np.column_stack([known, z]), on_tape
    if on_tape:
        other = np.append(0, np.cumsum(np.hypot(np.diff(known), np.diff(z))))
    else:
        other = horizontal(file, known, z, np.full(len(z), listed.line))
    within = np.clip(start, known[0], known[-1])
    other = other - np.interp(within, known, other) + within
    if np.abs(other - known).max() > 0.1 * header.spacing:
        kinds = "horizontal", "along the ground"
        file.note(
            f"the readings' distances are taken as {kinds[on_tape]}, and the topography's as "
            f"{kinds[listed.on_tape]}"
        )
    return np.column_stack([other, z]), on_tape


def _topography(cursor: Cursor) -> _Topography | None:
    file = cursor.file
    named = cursor.heading("topo")
    if (line := cursor.peek()) is None or not (named or file.leading_numbers(line)):
        return None
    if is_water_here(cursor):
        return None
    if set(file.leading_numbers(line)) == {0} or not (
        kind := cursor.flag("the flag for topography", (0, 1, 2))
    ):
        return None
    cursor.heading("number|point")
    counter = cursor.take("the number of topography points")
    count = file.require_count(counter, "topography points", MAX_READINGS)
    if not count:
        return None
    announced = f"line {counter.number} announces {count} topography points"
    what = f"the last topography point ({announced})"
    points = np.array(
        [file.require_numbers(cursor.take(what), [2], announced) for _ in range(count)]
    )
    cursor.heading("first electrode")
    line = None if is_water_here(cursor) else cursor.peek()
    after = file.leading_numbers(line) if line else []
    if len(after) > 1 and any(after):
        raise file.error(f"{announced}, but more follow", line)
    cursor.place += len(after) == 1
    first = int(after[0]) - 1 if after and 1 <= after[0] <= count else 0
    return _Topography(points, kind == 2, first, counter.number)
