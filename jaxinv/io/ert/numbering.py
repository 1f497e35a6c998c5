"""Readings that give their electrodes by number."""

import numpy as np

from jaxinv.io.ert.columns import ROLES
from jaxinv.io.ert.electrodes import Listing
from jaxinv.io.ert.layout import along_x
from jaxinv.io.ert.profile import Profile, drop_electrodes, from_coordinates
from jaxinv.io.text import TextFile


def checked_numbers(
    file: TextFile, numbers: np.ndarray, count: int, lines: np.ndarray
) -> np.ndarray:
    """Electrodes numbered from 1, with 0 for a remote one, as a survey's readings."""
    is_number = (numbers % 1 == 0) & (numbers >= 0) & (numbers <= count)
    for row, column in np.argwhere(~is_number)[:1]:
        raise file.error(
            f"{ROLES[column]} is {numbers[row, column]:g}, but electrodes are numbered from 1 to "
            f"{count}, with 0 for a remote one",
            int(lines[row]),
        )
    zeros = (numbers == 0).any(axis=0)
    if zeros[0] and numbers.max() == count - 1 and (numbers == 0).any(axis=1).mean() < 0.5:
        raise file.error(
            f"the electrodes seem to be numbered from 0, as none is {count}. Number them from 1; "
            "0 stands for a remote one",
            int(lines[np.argmax(numbers[:, 0] == 0)]),
        )
    return numbers.astype(int) - 1


def at_spacing(file: TextFile, numbers: np.ndarray, spacing: float, lines: list[int]) -> Profile:
    steps = np.where(numbers == 0, np.inf, numbers - 1)
    return from_coordinates(file, along_x(spacing * steps), lines)


def at_places(file: TextFile, numbers: np.ndarray, listing: Listing, lines: list[int]) -> Profile:
    places = listing.places
    readings = checked_numbers(file, numbers, len(places), np.array(lines))
    profile = Profile(places, np.full(len(places), lines[0]), readings, np.array(lines))
    profile.is_placed, profile.buried = True, listing.buried
    drop_electrodes(profile, np.isinf(places[:, 0]))
    return profile
