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


def string_count(labels: np.ndarray) -> int:
    return len(np.unique(labels[labels[..., -1] > 0, 0])) if labels.shape[-1] > 1 else 1


def listed_rows(
    file: TextFile, listing: Listing, labels: np.ndarray, lines: list[int]
) -> np.ndarray:
    """Each electrode's row in the listing, from 1: by its label, or else in the order of both."""
    used, which = np.unique(labels.reshape(-1, labels.shape[-1]), axis=0, return_inverse=True)
    is_real = used[:, -1] > 0
    rows = {label: row for row, label in enumerate(listing.labels, start=1)}
    found = np.array([rows.get(tuple(label), 0) for label in used.tolist()])
    if not found[is_real].all():
        if string_count(labels) == 1:
            return labels[..., -1]
        if is_real.sum() != len(listing.places):
            raise file.error(
                f"it uses {is_real.sum()} electrodes on several strings, and {listing.file.path} "
                f"lists {len(listing.places)}. Give that a column of labels such as '1 5'",
                lines[0],
            )
        found = np.cumsum(is_real) * is_real
    return found[which].reshape(labels.shape[:2])


def refuse_spacing(file: TextFile, spacing: float | None) -> None:
    if spacing is not None:
        raise file.error(
            "the spacing is only for files that number their electrodes, and this one gives their "
            "positions. To move them, give a file of electrodes"
        )
