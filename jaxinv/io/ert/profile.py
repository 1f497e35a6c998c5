"""What a file holds: electrodes in space, readings between them, and their surroundings."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxinv.io.ert.columns import Column
from jaxinv.io.ert.layout import in_metres, is_remote, require_coordinates
from jaxinv.io.ert.polarization import IP
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.ert.geometric_factor import flat_factor
from jaxinv.physics.ert.site import MAX_ELECTRODES
from jaxinv.physics.ert.survey import REMOTE
from jaxinv.validation import FormatError

MAX_READINGS = 1_000_000
# An electrode that is only ever B or N is remote from so many lengths of the line away.
REMOTE_DISTANCE = 5.0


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
    is_placed: bool = False  # Its positions are already those of a file of electrodes.
    ip: IP | None = None
    ground: float | np.ndarray | None = None  # an elevation, or points (x, y, elevation)
    buried: np.ndarray | None = None  # the electrodes that are marked so
    water_level: float | None = None
    water_resistivity: float | None = None
    unread_water: FormatError | None = None  # to raise, unless the user describes the water
    is_declared: bool = False  # `write_ert` wrote the file, so nothing about its site is in doubt.
    times: int = 1  # of the file's series, of which this is one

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
            if self.ip is not None:
                return
            unknown = [c.spelling[:20] for c in header if c.spelling and not c.is_known][:6]
            ignored = f". These columns are not known: {unknown}" if unknown else ""
            raise file.error(f"the readings have no values for rhoa, r, or u and i{ignored}", line)
        self.error, self.valid = given.get("err"), columns.get("valid")
        if self.error is None:
            return
        unit = next(column.unit for column in header if column.name == "err")
        if (
            not unit
            and not self.is_declared
            and "r" in given
            and _is_proportional(self.error, given["r"])
        ):
            file.note("the errors grow with the resistances, so they are taken to be in ohms")
            unit = "ohm"
        if unit == "ohm":
            self.error = self.error / np.abs(self.flat_resistance())

    def flat_resistance(self) -> np.ndarray:
        """The resistances, or else those that flat ground's geometric factors imply."""
        if self.resistance is not None:
            return self.resistance
        assert self.apparent_resistivity is not None
        return self.apparent_resistivity / flat_factor(self.positions, self.readings)


def _is_proportional(errors: np.ndarray, values: np.ndarray) -> bool:
    """Relative errors fall as the values grow, or stay level."""
    logs = np.log(np.abs([errors, values]))
    errors, values = logs[:, np.isfinite(logs).all(axis=0)]
    is_telling = len(values) >= 10 and values.std() > 0.3
    return bool(is_telling and np.std(errors - values) < np.std(errors) / 2)


def from_coordinates(
    file: TextFile, coordinates: Float[np.ndarray, "readings 4 3"], lines: list[int]
) -> Profile:
    """The electrodes that readings give as (x, y, z) of A, B, M and N. An infinite x is remote."""
    if not len(lines):
        raise file.error("it holds no readings")
    if len(lines) > MAX_READINGS:
        raise file.error(f"it holds more than the limit of {MAX_READINGS:,} readings")
    remote = is_remote(coordinates[..., 0])
    rows = np.broadcast_to(np.array(lines)[:, None], remote.shape)[~remote]
    points = coordinates[~remote]
    require_coordinates(file, points, rows)
    # Sums such as x + 3a differ in their last digits.
    positions, first, places = np.unique(
        in_metres(file, points).round(6) + 0.0, axis=0, return_index=True, return_inverse=True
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
    if np.ptp(profile.positions[:, 1]):
        places = ", ".join(f"({x:.10g}, {y:.10g})" for x, y, _ in profile.positions[far][:5])
    else:
        places = "x = " + ", ".join(f"{x:.10g}" for x in profile.positions[far, 0][:5])
    file.note(f"the electrodes at {places} are taken as remote")
    is_placeholder = np.isin(np.abs(profile.positions[far, 0]), (999, 9999)).any()
    true_factor = flat_factor(profile.positions, profile.readings)
    drop_electrodes(profile, far)
    if profile.resistance is None or is_placeholder:
        return
    # Even so far away, they change a pole-pole voltage by up to a fifth.
    apparent = profile.resistance * true_factor
    if profile.apparent_resistivity is None:
        profile.apparent_resistivity = apparent
    if np.ptp(profile.positions[:, 2]):  # Under terrain, the resistances are what is fitted.
        profile.resistance = apparent / flat_factor(profile.positions, profile.readings)


def merge_shared_electrodes(file: TextFile, profile: Profile) -> None:
    """Lines that cross or follow one another share a stake, which the file may number twice.

    If one reading uses both numbers, they are two electrodes, and a position is mistyped.
    """
    _, firsts, places = np.unique(profile.positions, axis=0, return_index=True, return_inverse=True)
    kept, own = firsts[places.ravel()], np.arange(len(places))
    readings = np.append(kept, REMOTE)[profile.readings]
    repeats = [(r[:, :, None] == r[:, None]).sum() for r in (profile.readings, readings)]
    if (kept == own).all() or repeats[1] > repeats[0]:
        return
    pairs = ", ".join(f"{kept[i] + 1} and {i + 1}" for i in own[kept != own][:5])
    file.note(f"electrodes at one place are taken as one: {pairs}")
    profile.readings = readings
    drop_electrodes(profile, kept != own)


def drop_electrodes(profile: Profile, remote: np.ndarray) -> None:
    numbers = np.append(np.where(remote, REMOTE, np.cumsum(~remote) - 1), REMOTE)
    profile.readings = numbers[profile.readings]
    profile.positions = profile.positions[~remote]
    profile.position_lines = profile.position_lines[~remote]
    profile.buried = None if profile.buried is None else profile.buried[~remote]
