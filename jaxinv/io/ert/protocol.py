"""The protocol files of R2, cR2 and R3t, which ResIPy writes too."""

from collections.abc import Iterator

import numpy as np

from jaxinv.io.ert.electrodes import Listing
from jaxinv.io.ert.numbering import (
    at_places,
    at_spacing,
    checked_numbers,
    listed_rows,
    string_count,
)
from jaxinv.io.ert.polarization import IP, as_ip, without_half_turns
from jaxinv.io.ert.profile import MAX_READINGS, Profile
from jaxinv.io.text import Line, TextFile, usual_width
from jaxinv.physics.ert.geometric_factor import flat_factor

# A row: its number, four electrodes, the resistance, and up to three more values.
PLAIN, WITH_STRINGS = 5, 9  # the columns before the resistance


def matches(file: TextFile) -> bool:
    lines = [line for line in _lines(file, 60) if not _is_count(file, line)]
    if not lines:
        return False
    rows = [file.leading_numbers(line) for line in lines]
    width = usual_width(lines)
    lead = _lead(width)
    whole = (row for row in rows if len(row) == width)
    sound = [row for row in whole if all(v.is_integer() and v >= 0 for v in row[:lead])]
    if not PLAIN < width < WITH_STRINGS + 5 or 3 * len(sound) < 2 * len(rows):
        return False
    # A mesh's list of cells has only whole numbers, and a list of points repeats no number.
    electrodes = np.array(sound)[:, 1:lead]
    is_measured = any(not row[lead].is_integer() for row in sound) or all(
        "." in line.fields[-1] for line in lines
    )
    is_counted = len({row[0] for row in sound}) > len(sound) / 2
    return is_measured and is_counted and bool(np.ptp(electrodes, axis=1).all())


def read(file: TextFile, listing: Listing | None, spacing: float | None, time: int) -> Profile:
    sets = list(_data_sets(file))
    rows, announced = sets[time]
    count, lines = len(rows), [line.number for line in rows]
    width = usual_width(rows)
    table = np.array([file.require_numbers(line, [width], announced) for line in rows])
    if width <= PLAIN:
        raise file.error(f"expected a resistance after the electrodes ({announced})", rows[0])
    lead = _lead(width)
    labels = table[:, 1:lead].reshape(count, 4, -1)
    checked_numbers(file, labels[..., -1], MAX_READINGS, np.array(lines))

    if listing is not None and spacing is None and listing.has_distances:
        profile = at_places(file, listed_rows(file, listing, labels, lines), listing, lines)
    elif (strings := string_count(labels)) > 1:
        raise file.error(
            f"its electrodes are on {strings} strings, as in a 3-D layout or in boreholes. Give a "
            "file of electrodes"
        )
    elif spacing is None:
        raise file.error(
            "an R2 protocol only numbers its electrodes. Give the spacing or a file of electrodes"
        )
    else:
        profile = at_spacing(file, labels[..., -1], spacing, lines)
    profile.resistance = table[:, lead]
    profile.error = _errors(file, table[:, lead:])
    profile.ip, profile.times = _phases(file, profile, table[:, lead:]), len(sets)
    if profile.ip is not None and (table[:, lead] >= 0).all():
        is_turned = np.cos(table[:, lead + 1] / 1e3) < 0
        profile.resistance = np.where(is_turned, -table[:, lead], table[:, lead])
    return profile


def _data_sets(file: TextFile) -> Iterator[tuple[list[Line], str]]:
    """The rows of each time, and a phrase for messages about them."""
    lines = _lines(file, None)
    if not _is_count(file, lines[0]):
        yield lines, "as in most rows"
        return
    while lines:
        counter, *rest = lines
        count = file.require_count(counter, "readings", MAX_READINGS)
        announced = f"line {counter.number} announces {count} readings"
        lines = rest[count:] if len(rest) > count + 1 and _is_count(file, rest[count]) else []
        if not lines and (more := next((n for n in rest[count:] if file.is_numeric(n)), None)):
            raise file.error(f"{announced}, but more follow", more)
        if len(rest) < count or not count:
            raise file.error(f"{announced}, and the file holds {len(rest)}", rest[-1])
        yield rest[:count], announced


def _phases(file: TextFile, profile: Profile, values: np.ndarray) -> IP | None:
    """cR2 has them second, where R2 may have a baseline, a deviation or an apparent resistivity."""
    if (width := values.shape[1]) == 1:
        return None
    resistance, second = values.T[:2]
    apparent = np.abs(resistance * flat_factor(profile.positions, profile.readings))

    def resembles(own: np.ndarray, other: np.ndarray, share: float = 0.25) -> bool:
        return bool(np.mean(np.abs(own - other) < share * np.abs(other)) > 0.5)

    # Only cR2 writes four values, or an apparent resistivity in the third place.
    if width == 4 or (width == 3 and resembles(np.abs(values[:, 2]), apparent)):
        return as_ip(second, values[:, 3] if width == 4 else None, "mrad", True)
    is_near_pi = (np.abs(second) > 2000) & (np.abs(without_half_turns(second)) < 200)
    is_other = resembles(second, resistance) or resembles(np.abs(second), apparent)
    if is_other or (width == 2 and np.mean((second < 0) | is_near_pi) < 0.5):
        is_explained = resembles(second, resistance) or resembles(np.abs(second), apparent, 0.02)
        if second.any() and not is_explained and (width > 2 or profile.error is None):
            file.note("the column after the resistance is not taken as phases, and is left out")
        return None
    if width == 2:
        file.note("the column after the resistance is taken as phases in mrad")
    return as_ip(second, None, "mrad", True)


def _lines(file: TextFile, limit: int | None) -> list[Line]:
    """The lines with fields, from the count on. Without one, the rows must be numbered 1, 2, 3."""
    lines = file.rows(stop=limit)
    counts = [start for start, line in enumerate(lines[:5]) if _is_count(file, line)]
    if counts:  # A title may begin with a number too.
        return lines[next((i for i in counts if len(lines[i].fields) == 1), counts[-1]) :]
    lines = file.from_first_row(lines)
    return lines if [file.number(line.fields[0]) for line in lines[:3]] == [1, 2, 3] else []


def _is_count(file: TextFile, line: Line) -> bool:
    """R2 reads one whole number from this line, so a remark may follow it."""
    numbers = file.leading_numbers(line)
    is_row = sum(file.number(field) is not None for field in line.fields) >= PLAIN
    return len(numbers) == 1 and numbers[0] >= 0 and numbers[0].is_integer() and not is_row


def _lead(width: int) -> int:
    return WITH_STRINGS if width > WITH_STRINGS else PLAIN


def _errors(file: TextFile, values: np.ndarray) -> np.ndarray | None:
    """Nothing names the later columns: phases, deviations, a baseline or apparent resistivities."""
    if values.shape[1] == 1:
        return None
    size, last = np.abs(values[:, 0]), values[:, min(2, values.shape[1] - 1)]
    if values.shape[1] == 4:  # resistance, phase, and the deviations of both
        return last / size
    # Deviations are smaller than the resistances, and grow with them.
    known = (size > 0) & (last > 0)
    if (last < 0).any() or not known.any() or np.mean(last[known] < size[known] / 2) < 0.9:
        return None
    logs = np.log([size[known], last[known]])
    if np.ptp(logs, axis=1).all() and np.corrcoef(logs)[0, 1] > 0.3:
        typical = 100 * np.median(last[known] / size[known])
        file.note(f"its last column is taken as deviations, whose median is {typical:.3g}%")
        return last / size
    return None
