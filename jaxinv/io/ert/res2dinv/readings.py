"""Res2DInv's readings: the arrays given by x, a and n, and the general array."""

import numpy as np

from jaxinv.io.ert.layout import along_x
from jaxinv.io.ert.profile import Profile, from_coordinates
from jaxinv.io.ert.res2dinv.cursor import Cursor
from jaxinv.io.ert.res2dinv.ground import place_on_ground
from jaxinv.io.ert.res2dinv.header import BOREHOLES, GENERAL, Header, header_start, read_header
from jaxinv.io.ert.res2dinv.values import placed_rows, take_rows, take_values
from jaxinv.io.text import Line, TextFile

# A, B, M and N, in units of a from the leftmost electrode.
_FIXED_ARRAYS = {
    1: (0, 3, 1, 2),  # Wenner
    2: (0, np.inf, 1, np.inf),  # pole-pole
    4: (1, 0, 2, 3),  # Wenner beta
    5: (0, 2, 1, 3),  # Wenner gamma
}
DIPOLE_DIPOLE, POLE_DIPOLE, SCHLUMBERGER = 3, 6, 7


def read(file: TextFile, time: int) -> Profile:
    cursor = Cursor(file, file.rows()[header_start(file) :])
    header = read_header(cursor)
    rows, announced = take_rows(cursor, header.count_line, header.readings)
    if header.array >= GENERAL:
        coordinates, values = placed_rows(file, header.values, rows, announced)
    else:
        coordinates, values = _indexed(file, header, rows, announced)
    if header.array in BOREHOLES:  # They count depths.
        coordinates[..., 2] *= -1
    profile = from_coordinates(file, coordinates, [row.number for row in rows])
    take_values(file, profile, header.values, values, time)
    place_on_ground(cursor, header, profile)
    return profile


def _indexed(
    file: TextFile, header: Header, rows: list[Line], announced: str
) -> tuple[np.ndarray, np.ndarray]:
    lead = 2 if header.array in _FIXED_ARRAYS else 3
    width = lead + header.values.count(len(rows[0].fields) - lead)
    table = np.array([file.require_numbers(row, [width], announced) for row in rows])
    x, a, n = table[:, :1], table[:, 1:2], table[:, 2]
    sound = (a[:, 0] > 0) & np.isfinite(table[:, :lead]).all(axis=1)
    sound &= lead == 2 or (n > 0) | ((n < 0) & (header.array == POLE_DIPOLE))
    for row in np.flatnonzero(~sound)[:1]:
        raise file.error("x must be finite, and the spacing a and the factor n positive", rows[row])
    zero, far = 0 * n, np.full_like(n, np.inf)
    if header.array in _FIXED_ARRAYS:
        layout = np.broadcast_to(np.array(_FIXED_ARRAYS[header.array])[:, None], (4, len(rows)))
    elif header.array == DIPOLE_DIPOLE:
        layout = [zero + 1, zero, n + 1, n + 2]
    elif header.array == SCHLUMBERGER:
        layout = [zero, 2 * n + 1, n, n + 1]
    else:  # A negative n puts the current electrode on the right.
        layout = np.where(n > 0, [zero, far, n, n + 1], [1 - n, far, zero + 1, zero])
    offsets = a * np.transpose(layout)
    if header.location == 1 and header.array == POLE_DIPOLE:
        x = _pole_dipole_start(file, x, offsets, header.spacing)
    elif header.location == 1:
        x = x - np.where(np.isinf(offsets), 0, offsets).max(axis=1, keepdims=True) / 2
    # Factors such as 1.333 are rounded, so positions snap to the electrodes' lattice.
    places = (x + offsets - x.min()) / header.spacing
    snapped = x.min() + header.spacing * places.round()
    is_near = np.abs(places - places.round()) < 0.03
    return along_x(np.where(is_near, snapped, x + offsets)), table[:, lead:]


def _pole_dipole_start(
    file: TextFile, middle: np.ndarray, offsets: np.ndarray, spacing: float
) -> np.ndarray:
    """Exporters disagree on the middle. The right one needs the fewest electrodes."""
    starts = {
        name: middle - offsets[:, [0, role]].mean(axis=1, keepdims=True)
        for name, role in (("M", 2), ("N", 3))
    }

    def doubt(name: str) -> tuple[int, bool]:
        steps = np.unique(((starts[name] + offsets[:, [0, 2, 3]]) / spacing).round(1))
        return len(steps), bool((steps % 1).any())

    name = min(starts, key=doubt)
    file.note(f"the x of a pole-dipole reading is taken as midway between A and {name}")
    return starts[name]
