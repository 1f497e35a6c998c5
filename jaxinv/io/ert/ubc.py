"""The observation files of UBC's DCIP2D and DCIP3D: the general, surface and simple forms."""

import re

import numpy as np

from jaxinv.io.ert.chargeability import require_potentials
from jaxinv.io.ert.columns import parse_header
from jaxinv.io.ert.electrodes import names_positions
from jaxinv.io.ert.layout import is_stacked
from jaxinv.io.ert.polarization import IP
from jaxinv.io.ert.profile import MAX_READINGS, Profile, from_coordinates
from jaxinv.io.text import Line, TextFile, usual_width
from jaxinv.physics.ert.geometric_factor import flat_factor

SAMPLED_ROWS = 400
# The widths of a source's row, and those of its readings' rows: older, surface, general, 3-D.
_WIDTHS = {2: (3, 4), 3: (3, 4), 5: (5, 6), 7: (7, 8)}


def is_marked(file: TextFile) -> bool:
    """Whether it has the keywords or the comments that only this format has."""
    return bool(re.search(r'^[\s"]*(COMMON_CURRENT|IPTYPE|!)', file.text[:10_000], re.I | re.M))


def matches(file: TextFile) -> bool:
    if re.search(r"^\W*(COMMON_CURRENT|IPTYPE)", file.text[:10_000], re.I | re.M):
        return True
    lines = _rows(file, SAMPLED_ROWS)
    rows, widths = list(map(file.leading_numbers, lines)), [len(line.fields) for line in lines]
    if len(rows) < 2:
        return False
    has_counts = len(rows[0]) == widths[0] == 3 and set(rows[0][1:]) <= {0, 1}
    if has_counts and widths[1:3] == [3, 4]:
        return True
    if _is_by_source(file, lines) or (widths[0] <= 3 and _is_by_source(file, lines[1:])):
        return True
    # Bare columns could as well be another table's, whose fifth is an apparent resistivity.
    above = file.lines[file.lines.index(lines[0]) - 1]
    if above.number < lines[0].number:
        header = parse_header(file, above)
        is_title = re.search(r"chargeab|potential|\bIP\b", " ".join(above.fields), re.I)
        is_header = len(header) == widths[0] and not is_title
        is_header |= any(c.name in ("rhoa", "rho") for c in header)
        if names_positions(header) or (is_header and not is_marked(file)):
            return False
    titled, width = not file.is_numeric(file.lines[0]), usual_width(lines)
    is_signed = any(value < 0 for row in rows[:3] for value in row[4:5])
    if not (5 <= width <= 7 and (titled or is_signed)):
        return False
    sound = [row[width == 7 :][:4] for row in rows if len(row) == width]
    return 2 * len(sound) >= len(rows) and _are_quadrupoles(np.array(sound))


def _is_by_source(file: TextFile, lines: list[Line]) -> bool:
    """Whether most rows are sources followed by as many readings as they announce."""
    rows = list(map(file.leading_numbers, lines))
    width = len(lines[0].fields) if lines else 0
    place = covered = 0
    while place < len(rows) and width in _WIDTHS:
        source, place = rows[place], place + 1
        if len(source) != width or not (source[-1] >= 1 and source[-1].is_integer()):
            continue
        block = rows[place : place + int(source[-1])]
        widths = [len(row) for row in block]
        fits = [each in _WIDTHS[width] for each in widths]
        if 2 * sum(fits) <= len(block) or not fits[0]:
            continue
        # Where the widths agree, only an unbroken chain of counts tells sources from points.
        is_chained = place - 1 == covered and source[-1] < len(rows)
        is_measured = any(row and not row[-1].is_integer() for row in block)
        if widths.count(width) < len(block) / 2 or (is_chained and is_measured):
            place, covered = place + len(block), covered + 1 + len(block)
    return 2 * covered >= len(rows) > 0


def _are_quadrupoles(x: np.ndarray) -> bool:
    """Whether the columns can be A, B, M and N, as those of points, cells or logs cannot."""
    a, b, m, n = x.T
    if np.mean((a == m) | (a == n) | (b == m) | (b == n)) > 0.5:
        return False
    if len(x) < 5 or np.allclose(a + b, m + n):  # Soundings repeat only their middle.
        return True

    def is_regular(first: int) -> bool:
        """A dipole's lengths recur, or its electrodes serve in other roles."""
        lengths = np.unique((x[:, first + 1] - x[:, first]).round(6))
        shared = [np.isin(x[:, i], np.delete(x, i, axis=1)) for i in (first, first + 1)]
        return bool(2 * len(lengths) <= len(x) or np.mean(shared) > 0.6)

    # The four lie on one line, so the receivers are not far from the sources.
    is_near = np.ptp(x) < 1000 * max(np.ptp(m), np.ptp(n)) or np.ptp(x[:, ::2]) < 10 * np.ptp(m)
    return bool(np.ptp(m) and is_near) and is_regular(0) and is_regular(2)


def read(file: TextFile, holds_ip: bool = False) -> Profile:
    """Its one column holds potentials, unless it says otherwise or is known to hold IP data."""
    declared = re.search(r"^\W*IPTYPE\W*(\d)", file.text[:10_000], re.I | re.M)
    kind = int(declared[1]) if declared else int(holds_ip)
    lines = _rows(file, None)
    if not lines:
        raise file.error("it holds no readings")
    above = [line for line in file.lines if line.number < lines[0].number]
    first, counter, poles = file.leading_numbers(lines[0]), None, (False, False)
    following = len(lines[1].fields) if len(lines) > 1 else 0
    if len(first) == 1 or (len(first) == 3 and following <= 3 and set(first[1:]) <= {0, 1}):
        counter, lines = lines[0], lines[1:]
        poles = poles if len(first) == 1 else (first[1] == 0, first[2] == 0)
    elif len(first) <= 3 and following in (5, 7):  # The number of sources, and others after it
        counter, lines = lines[0], lines[1:]
    simple = counter is None and usual_width(lines) >= 5
    simple = simple and not _is_by_source(file, lines[:SAMPLED_ROWS])
    if simple and not re.search("COMMON_CURRENT", file.text[:10_000], re.I):
        rows, numbers = _simple(file, lines), [line.number for line in lines]
    else:
        rows, numbers = _by_source(file, lines, counter, poles)

    table = np.array(rows).reshape(len(rows), -1) if rows else np.zeros((0, 13))
    coordinates = table[:, :12].reshape(-1, 4, 3)
    if lines and not simple and len(lines[0].fields) == 5:
        coordinates = _on_map_if_flat(file, coordinates)
    for pole, near, far in zip(poles, (0, 2), (1, 3), strict=True):
        # A pole is written as a dipole whose ends coincide.
        coincide = (coordinates[:, near] == coordinates[:, far]).all(axis=1)
        coordinates[pole | coincide, far, 0] = np.inf
    profile = from_coordinates(file, coordinates, numbers)
    values, deviations = table[:, 12], table[:, 13] if table.shape[1] > 13 else None
    if kind:  # 2 marks secondary potentials.
        profile.ip = IP(values, deviations, "V/A" if kind == 2 else "", False)
        return profile
    profile.resistance = values
    if deviations is not None and _are_resistivities(profile, deviations):
        file.note("its last column holds apparent resistivities, so it gives no errors")
    elif deviations is not None:
        profile.error = deviations / np.abs(values)
    # In the ground, potentials need not fall as they do on it.
    if not declared and not is_stacked(profile.positions):
        title = " ".join(word for line in above for word in (*line.fields, line.comment))
        require_potentials(file, profile, title)
    return profile


def _are_resistivities(profile: Profile, column: np.ndarray) -> bool:
    """Files of predicted data have them in the deviations' place, perhaps for other ground."""
    apparent = profile.flat_resistance() * flat_factor(profile.positions, profile.readings)
    ratios = np.abs(column / apparent)
    exceeds_value = np.abs(column) > np.abs(profile.flat_resistance())
    is_equal = np.abs(ratios - 1) < 0.01
    return bool(np.mean(is_equal | (exceeds_value & (ratios > 0.45) & (ratios < 2.2))) > 0.8)


def _rows(file: TextFile, limit: int | None) -> list[Line]:
    """The lines with fields, after the title."""
    lines = file.from_first_row(file.rows(stop=limit))
    return [line for line in lines if not line.fields[0].upper().startswith("IPTYPE")]


def _in_space(places: list[float]) -> list[float]:
    """(x, y, z) of four electrodes, which have an x, or x and z, or all three."""
    points = np.zeros((4, 3))
    points[:, {4: [0], 8: [0, 2], 12: [0, 1, 2]}[len(places)]] = np.reshape(places, (4, -1))
    return points.ravel().tolist()


def _on_map_if_flat(file: TextFile, coordinates: np.ndarray) -> np.ndarray:
    """DCIP3D's surface form has x and y, where DCIP2D's general form has x and z."""
    points = np.unique(coordinates.reshape(-1, 3), axis=0)
    if not len(points) or re.search("COMMON_CURRENT", file.text[:10_000], re.I):
        return coordinates
    if re.search(r"^\W*surface format", file.text[:10_000], re.I | re.M):
        return coordinates[..., [0, 2, 1]]
    is_area = len(np.unique(points[:, 0])) < 0.9 * len(points)
    if not is_area or (points[:, 2].max() <= 0 and is_stacked(points)):
        return coordinates
    file.note(
        "its pairs are taken as x and y on flat ground, as in DCIP3D. If they are x and the "
        "elevation, add the line COMMON_CURRENT"
    )
    return coordinates[..., [0, 2, 1]]


def _simple(file: TextFile, lines: list[Line]) -> list[list[float]]:
    width = min(usual_width(lines), 7)
    context = "XA XB XM XN, the potential and its deviation"
    rows = [file.require_numbers(line, [width], context)[width == 7 :] for line in lines]
    return [_in_space(row[:4]) + row[4:] for row in rows]


def _by_source(
    file: TextFile, lines: list[Line], counter: Line | None, poles: tuple[bool, bool]
) -> tuple[list[list[float]], list[int]]:
    rows, numbers, sources, place = [], [], 0, 0
    found = len(lines[0].fields) if lines else 0
    # The older form may leave out a pole's second position.
    source_width = found if found in (5, 7) or (found == 2 and poles[0]) else 3
    ends, width, context = max(source_width - 1, 2), None, "a source and its number of readings"
    while place < len(lines):
        line = lines[place]
        source = file.require_numbers(line, [source_width], context)[:-1]
        count = file.require_count(line, "readings", MAX_READINGS, column=-1)
        context = f"line {line.number} announces {count} readings"
        receivers = lines[place + 1 : place + 1 + count]
        if len(receivers) < count:
            raise file.error(f"{context}, and the file holds {len(receivers)}", lines[-1])
        for receiver in receivers:
            widths = [width] if width else [ends + 1, ends + 2]
            values = file.require_numbers(receiver, widths, context)
            width = len(values)
            if poles[1] and width == 3:  # XM, the potential and its deviation
                values = values[:1] + values
            places = [source[0], *source][-ends:] + values[:ends]
            rows.append(_in_space(places) + values[ends:])
            numbers.append(receiver.number)
        place, sources = place + 1 + count, sources + 1
    if counter is not None and file.require_count(counter, "sources", MAX_READINGS) != sources:
        announced = f"line {counter.number} announces {counter.fields[0]} sources"
        raise file.error(f"{announced}, and the file holds {sources}", (lines or [counter])[-1])
    return rows, numbers
