"""IP data that come in a file of their own."""

import numpy as np

from jaxinv.io.ert.polarization import IP
from jaxinv.io.ert.profile import Profile
from jaxinv.io.text import TextFile
from jaxinv.physics.ert.site import pairwise_distances

MOST_UNMATCHED = 0.1  # of the IP readings. People delete bad resistances from one file alone.


def matched_ip(file: TextFile, profile: Profile, source: TextFile, other: Profile) -> IP:
    """Those of `other`, for the profile's readings. Neither polarity nor reciprocity matters."""
    if other.ip is None:
        raise source.error("it holds no chargeabilities or phases")
    distances = pairwise_distances(other.positions, profile.positions)
    is_same = distances.min(axis=1) <= 1e-4 * np.ptp(profile.positions, axis=0).max()
    numbers = np.append(np.where(is_same, distances.argmin(axis=1), -2), -1)

    def keys(readings: np.ndarray) -> list[tuple[int, ...]]:
        return list(map(tuple, np.sort(readings.reshape(-1, 2, 2)).reshape(-1, 4).tolist()))

    theirs, ours = keys(numbers[other.readings]), keys(profile.readings)
    rows = {key[2:] + key[:2]: row for row, key in enumerate(theirs)}
    rows |= {key: row for row, key in enumerate(theirs)}
    found, known = np.array([rows.get(key, -1) for key in ours]), set(ours)
    found = np.arange(len(ours)) if theirs == ours else found  # Repeats then keep their own.
    is_lost = np.array([key not in known and key[2:] + key[:2] not in known for key in theirs])
    if is_lost.any():
        line, finding = (
            int(other.lines[is_lost][0]),
            f"{is_lost.sum():,} of {len(theirs):,} IP readings",
        )
        if is_lost.mean() > MOST_UNMATCHED:
            raise source.error(
                f"{finding}, from this one on, match no reading of {file.path}", line
            )
        source.note(f"{finding}, from line {line} on, match none of {file.path}, and are left out")
    if missing := np.sum(found < 0):
        source.note(f"it has no IP value for {missing:,} of {len(found):,} readings")
    values, error, unit, is_phase = other.ip
    if unit == "V/A":  # secondary potentials
        size = np.abs(profile.flat_resistance())
        signs = np.sign(profile.flat_resistance()) * _polarities(
            numbers[other.readings[found]], profile
        )
        values, error = (
            np.append(values, np.nan)[found],
            None if error is None else error[found] / size,
        )
        return IP(signs * values / size, error, "V/V", False)
    return IP(
        np.append(values, np.nan)[found], None if error is None else error[found], unit, is_phase
    )


def _polarities(readings: np.ndarray, profile: Profile) -> np.ndarray:
    """-1 where one dipole is the other way round than in the profile."""
    first, second = (
        np.sign(each[:, ::2] - each[:, 1::2]).prod(axis=1) for each in (readings, profile.readings)
    )
    return first * second
