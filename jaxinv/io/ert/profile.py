"""From what a file holds to a survey: electrodes along one line, and readings between them."""

import dataclasses
import warnings

import numpy as np

from jaxinv.io.ert.columns import Column
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.geometric_factor import flat_factor
from jaxinv.physics.survey import MAX_ELECTRODES, REMOTE, ERTSurvey

MAX_READINGS = 1_000_000
MAX_COORDINATE = 1e8
# Electrodes may stray from their straight line by this share of its length.
STRAIGHTNESS = 0.02
# An electrode that is only ever B or N is remote from so many lengths of the line away.
REMOTE_DISTANCE = 5.0
STEEPEST_GROUND = 5.0  # rise over run, or 79°


@dataclasses.dataclass
class Profile:
    """A file's content, in SI units and with an entry for each reading."""

    positions: np.ndarray  # (electrodes, 3)
    position_lines: np.ndarray
    readings: np.ndarray
    lines: np.ndarray
    apparent_resistivity: np.ndarray | None = None
    resistance: np.ndarray | None = None
    error: np.ndarray | None = None
    valid: np.ndarray | None = None

    def take_columns(
        self, file: TextFile, columns: dict[str, np.ndarray], header: list[Column], line: Line
    ) -> None:
        # pyGIMLi writes zeros for the columns that it has no values for.
        given = {name: values for name, values in columns.items() if values.any()}
        self.apparent_resistivity, self.resistance = given.get("rhoa"), given.get("r")
        if self.resistance is None and "u" in given and "i" in given:
            self.resistance = given["u"] / given["i"]
        if self.resistance is None and "rhoa" in given and "k" in given:
            self.resistance = given["rhoa"] / given["k"]
        if self.apparent_resistivity is None and self.resistance is None:
            unknown = [c.spelling[:20] for c in header if c.spelling and not c.is_known][:6]
            ignored = f". These columns are not known: {unknown}" if unknown else ""
            raise file.error(f"the readings have no values for rhoa, r, or u and i{ignored}", line)
        self.error, self.valid = given.get("err"), columns.get("valid")
        if self.error is not None and any(c[:2] == ("err", "ohm") for c in header):
            self.error = self.error / np.abs(self.flat_resistance())

    def flat_resistance(self) -> np.ndarray:
        """The resistances, or else those that flat ground's geometric factors imply."""
        if self.resistance is not None:
            return self.resistance
        assert self.apparent_resistivity is not None
        return self.apparent_resistivity / flat_factor(self.positions, self.readings)


def from_coordinates(file: TextFile, coordinates: np.ndarray, lines: list[int]) -> Profile:
    """The electrodes that readings give as (x, y, z) of A, B, M and N. An infinite x is remote."""
    if not len(lines):
        raise file.error("it holds no readings")
    if len(lines) > MAX_READINGS:
        raise file.error(f"it holds more than the limit of {MAX_READINGS:,} readings")
    x = coordinates[..., 0]
    # Instruments mark a remote electrode with a row of nines, or with a huge distance.
    remote = (np.abs(x) >= MAX_COORDINATE) | np.isin(np.abs(x), 10.0 ** np.arange(5, 9) - 1)
    rows = np.broadcast_to(np.array(lines)[:, None], remote.shape)[~remote]
    points = coordinates[~remote]
    require_coordinates(file, points, rows)
    # Sums such as x + 3a differ in their last digits.
    positions, first, places = np.unique(
        points.round(6) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    if len(positions) > MAX_ELECTRODES:
        raise file.error(
            f"{len(positions)} electrodes are more than the limit of {MAX_ELECTRODES:,}"
        )
    readings = np.full(remote.shape, REMOTE)
    readings[~remote] = places.ravel()
    return Profile(positions, rows[first], readings, np.array(lines))


def detach_remote_electrodes(file: TextFile, profile: Profile) -> None:
    """Files give them their true place, often off the line, or some number such as -999."""
    near = profile.positions[np.setdiff1d(profile.readings[:, ::2], [REMOTE])]
    # A sounding, or a fixed source with roving receivers, has few or close A and M.
    if len(near) < 8 or len(profile.positions) - len(near) > len(near) / 2:
        return
    distances = np.linalg.norm(profile.positions - near.mean(axis=0), axis=1)
    far = distances > REMOTE_DISTANCE * np.linalg.norm(np.ptp(near, axis=0))
    if not far.any():
        return
    places = ", ".join(f"{x:g}" for x in profile.positions[far, 0][:5])
    warnings.warn(f"{file.path}: the electrodes at x = {places} are taken as remote.", stacklevel=3)
    profile.readings = np.append(np.where(far, REMOTE, np.cumsum(~far) - 1), REMOTE)[
        profile.readings
    ]
    profile.positions, profile.position_lines = (
        profile.positions[~far],
        profile.position_lines[~far],
    )


def require_coordinates(file: TextFile, points: np.ndarray, lines: np.ndarray) -> None:
    for row in np.flatnonzero(~(np.abs(points) < MAX_COORDINATE).all(axis=1))[:1]:
        raise file.error(f"{points[row].tolist()} is no position on Earth", int(lines[row]))


def along_x(x: np.ndarray, z: np.ndarray | float = 0.0) -> np.ndarray:
    """(x, 0, z) along a new last axis."""
    return np.stack(np.broadcast_arrays(x, 0.0, z), axis=-1)


def to_survey(file: TextFile, profile: Profile) -> ERTSurvey:
    electrodes = on_line(file, profile.positions, profile.position_lines)
    try:
        return ERTSurvey(
            electrodes,
            profile.readings,
            profile.apparent_resistivity,
            resistance=profile.resistance,
            error=profile.error,
            valid=profile.valid,
            lines=profile.lines,
        )
    except ValueError as error:
        raise file.error(str(error).rstrip(".")) from None


def on_line(file: TextFile, positions: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """(x, y, z) as (distance, elevation), if they lie on the ground along one straight line."""
    if not 2 <= len(positions) <= MAX_ELECTRODES:
        raise file.error(f"it has {len(positions)} electrodes, not 2 to {MAX_ELECTRODES:,}")
    require_coordinates(file, positions, lines)
    x, y, z = positions.T
    if not np.ptp(x) and np.ptp(y):
        x = y
    elif np.ptp(y):
        plan = positions[:, :2] - positions[:, :2].mean(axis=0)
        along, across = np.linalg.svd(plan, full_matrices=False)[2] @ plan.T
        if np.abs(across).max() > STRAIGHTNESS * np.ptp(along):
            raise file.error(
                f"this is a 3-D layout: an electrode lies {np.abs(across).max():.3g} m off the "
                "line. Only straight profiles can be read",
                int(lines[np.abs(across).argmax()]),
            )
        along = along if along[-1] >= along[0] else -along
        x = x if np.ptp(y) <= STRAIGHTNESS * np.ptp(x) else along - along.min()
    order = np.argsort(x, kind="stable")
    run, rise = np.diff(x[order]), np.abs(np.diff(z[order]))
    for gap in np.flatnonzero((rise > STEEPEST_GROUND * run) | (run == 0))[:1]:
        first, second = order[gap : gap + 2]
        cause = f"two electrodes are both at x = {x[first]:g}"
        if rise[gap]:
            cause = (
                f"electrodes at x = {x[first]:g} and {x[second]:g} have the elevations "
                f"{z[first]:g} and {z[second]:g}. Buried electrodes and boreholes cannot be read"
            )
        raise file.error(cause, int(lines[second]))
    return np.column_stack([x, z])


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
        warnings.warn(f"{file.path}: {spans}. The rest is taken as level.", stacklevel=2)
    return np.interp(x, known, heights)
