"""Elevations at the electrodes, and distances along sloping ground."""

import numpy as np

from jaxinv.io.ert.layout import line_axes, require_coordinates
from jaxinv.io.text import TextFile


def horizontal(file: TextFile, tape: np.ndarray, z: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Distances along the ground as horizontal ones. The least of them stays as it is."""
    order = np.argsort(tape, kind="stable")
    squares = np.diff(tape[order]) ** 2 - np.diff(z[order]) ** 2
    for gap in np.flatnonzero(~(squares >= 0))[:1]:
        raise file.error(
            "the elevation changes by more than the distance along the ground. Either one is "
            "wrong, or electrodes are buried",
            int(lines[order[gap + 1]]),
        )
    x = np.empty_like(tape)
    x[order] = tape.min() + np.append(0, np.cumsum(np.sqrt(squares)))
    return x if np.ptp(z) else tape


def elevations_at(file: TextFile, x: np.ndarray, terrain: np.ndarray, line: int) -> np.ndarray:
    """Interpolated between points (x, elevation)."""
    require_coordinates(file, terrain, np.full(len(terrain), line))
    known, heights = terrain[np.argsort(terrain[:, 0], kind="stable")].T
    beyond = max(known[0] - x.min(), x.max() - known[-1])
    spans = (
        f"the elevations reach from x = {known[0]:g} to {known[-1]:g}, but the electrodes from "
        f"{x.min():g} to {x.max():g}"
    )
    if beyond > 0.25 * np.ptp(x):
        raise file.error(spans, line)
    if beyond > 0.02 * np.ptp(x):
        file.note(f"{spans}. The rest is taken as level")
    return np.interp(x, known, heights)


def elevations_on_map(
    file: TextFile, positions: np.ndarray, terrain: np.ndarray, line: int
) -> np.ndarray | None:
    """Interpolated between points (x, y, elevation), or None unless both lie on one map."""
    if not (np.ptp(positions[:, 1]) and np.ptp(terrain[:, 1])):
        return None
    axes, origin = line_axes(positions), positions[0, :2]
    x = (positions[:, :2] - origin) @ axes[0]
    along, across = axes @ (terrain[:, :2] - origin).T
    if np.abs(across).max() > 0.25 * np.ptp(x):
        return None
    return elevations_at(file, x, np.column_stack([along, terrain[:, 2]]), line)
