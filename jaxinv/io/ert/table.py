"""Tables with named columns: the exports of Syscal and ABEM, and plain ones."""

import numpy as np

from jaxinv.io.ert import abem
from jaxinv.io.ert.columns import ROLES, Column, parse_header
from jaxinv.io.ert.electrodes import Listing
from jaxinv.io.ert.layout import along_x, is_stacked
from jaxinv.io.ert.numbering import at_places, at_spacing, listed_rows, refuse_spacing
from jaxinv.io.ert.profile import Profile, from_coordinates
from jaxinv.io.ert.rows import read_columns
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.ert.geometric_factor import flat_factor

_POSITION_NAMES = {role + axis for role in ROLES for axis in "xyz"}
_SYSCAL_NAMES = {"rho", "u", "i"} | _POSITION_NAMES


def header_place(file: TextFile) -> int | None:
    """Where a header that names A, B, M and N stands, if no table comes before it."""
    numeric = 0
    for index, line in enumerate(file.lines[:200]):
        header = parse_header(file, line)
        names = {column.name for column in header}
        named = ({"a", "m"} <= names and {"b", "n"} & names) or {"ax", "mx"} <= names
        # A title or a remark can mention those letters too.
        if named and 0 < len(header) <= 2 * _first_width(file, index) and not _is_prose(header):
            return index if _rows_follow(file, index) else None
        if (numeric := numeric + file.is_numeric(line)) > 2:
            break
    return None


def _first_width(file: TextFile, place: int) -> int:
    rows = (line for line in file.lines[place + 1 :] if line.fields)
    return next((max(len(line.cells), len(line.fields)) for line in rows), 2**16)


def _rows_follow(file: TextFile, place: int) -> bool:
    lines = file.rows(place + 1, place + 20)
    counts = [sum(file.number(field) is not None for field in line.fields) for line in lines]
    return 3 * sum(count > 2 for count in counts) >= len(lines)


def _is_prose(header: list[Column]) -> bool:
    """Columns of electrodes stand side by side."""
    known = "".join("k" if column.is_known else "-" for column in header)
    return "kkk" not in known


def read(file: TextFile, listing: Listing | None, spacing: float | None) -> Profile:
    """`listing` and `spacing` serve a table that numbers its electrodes."""
    if is_abem := abem.matches(file):
        place, header = 0, abem.isolate_table(file)
    else:
        place = header_place(file) or 0
        header = parse_header(file, file.lines[place])
    spellings = {column.spelling for column in header}
    is_syscal = bool({"elarray", "spa1"} & spellings) or {"xa", "vmn", "iab"} <= spellings
    if is_syscal:
        header = list(map(_in_syscal, header))
    elif any(column.name == "ax" for column in header):
        header = [c._replace(name="") if c.name in set(ROLES) else c for c in header]
    columns, lines, ip = read_columns(file, header, place, exact=not is_syscal)
    for name in {"rho", "rhoa", "r", "u", "i"} & set(columns):  # An empty one counts as absent.
        columns[name] = np.zeros(len(lines)) if np.isnan(columns[name]).all() else columns[name]
    units = {column.name: column.unit for column in header}
    if "rho" in columns:
        columns.setdefault("r" if units["rho"] == "ohm" else "rhoa", columns["rho"])

    empty = np.zeros(len(lines), bool)
    for role in "bn":
        if (name := role + "x" * ("ax" in columns)) in columns:
            empty |= np.isnan(columns[name])
            columns[name] = np.where(np.isnan(columns[name]), np.inf, columns[name])
        else:
            file.note(f"no column gives {role.upper()}, so it is remote")
    if "ax" in columns:
        refuse_spacing(file, spacing)
        profile = _by_position(file, columns, lines)
    else:
        profile = _by_role(file, columns, lines, bool(units["a"]), listing, spacing)
    profile.ip = ip
    profile.take_columns(file, columns, header, file.lines[place])
    if ("r", "", "res") in header and profile.apparent_resistivity is None:
        _require_resistances(file, profile, file.lines[place])
    if (is_syscal or is_abem) and empty.any():
        _doubt_poles(file, profile, empty)
    if (
        profile.is_placed
        and not is_stacked(profile.positions)
        and profile.resistance is None
        and profile.apparent_resistivity is not None
    ):
        level = profile.positions * (1, 1, 0)
        profile.resistance = profile.apparent_resistivity / flat_factor(level, profile.readings)
    return profile


def _require_resistances(file: TextFile, profile: Profile, header: Line) -> None:
    """RES is short for resistance and for resistivity. Only the first falls as 1 / K does."""
    assert profile.resistance is not None
    logs = np.log(np.abs([flat_factor(profile.positions, profile.readings), profile.resistance]))
    factors, values = logs[:, np.isfinite(logs).all(axis=0)]
    remedy = "Name it r for ohms, or rhoa for ohm metres"
    if len(values) < 3 or not 1.5 * np.std(values + factors) < np.std(values):
        cause = "the column res may hold resistances or apparent resistivities"
        raise file.error(f"{cause}. {remedy}", header)
    file.note(f"the column res falls with distance, so it is taken as resistances. {remedy}")


def _doubt_poles(file: TextFile, profile: Profile, empty: np.ndarray) -> None:
    """An instrument writes a number for a remote electrode, so an empty cell may be damage."""
    is_pole = np.full(len(empty), empty.all())
    if profile.apparent_resistivity is not None and profile.resistance is not None:
        expected = flat_factor(profile.positions, profile.readings) * profile.resistance
        is_pole |= np.isclose(np.abs(expected), np.abs(profile.apparent_resistivity), 0.02)
    profile.valid = ~empty | is_pole
    for which, outcome in [
        (empty & is_pole, "It is taken as remote"),
        (~profile.valid, "Their values are not those of a remote one, so they are left out"),
    ]:
        if which.any():
            where = f"{which.sum():,} readings, from line {profile.lines[which][0]} on"
            file.note(f"the cell of electrode B or N is empty in {where}. {outcome}")


def _in_syscal(column: Column) -> Column:
    """Its M is a chargeability, and its deviation is no error of the reading."""
    if column.spelling == "m":
        return Column("", column.unit or "mv/v", "chargeability")
    if column.name not in _SYSCAL_NAMES:
        return column._replace(name="")
    if column.name == "rho":
        return column._replace(unit="ohmm")
    return column._replace(unit=column.unit or {"u": "mv", "i": "ma"}.get(column.name, ""))


def _by_position(file: TextFile, columns: dict[str, np.ndarray], lines: list[int]) -> Profile:
    absent = dict(zip("xyz", along_x(np.full(len(lines), np.inf)).T, strict=True))
    parts = [[columns.get(role + axis, absent[axis]) for axis in "xyz"] for role in ROLES]
    return from_coordinates(file, np.array(parts).transpose(2, 0, 1), lines)


def _by_role(
    file: TextFile,
    columns: dict[str, np.ndarray],
    lines: list[int],
    has_unit: bool,
    listing: Listing | None,
    spacing: float | None,
) -> Profile:
    """Columns named a, b, m and n, which may hold positions or electrode numbers."""
    values = np.column_stack([columns.get(role, np.full(len(lines), np.inf)) for role in ROLES])
    numbers, given = np.where(np.isinf(values), 0, values), values[np.isfinite(values)]
    could_count = not has_unit and ((given % 1 == 0) & (given >= 0)).all() and numbers[:, ::2].all()
    if spacing is not None and not has_unit:
        if could_count:
            return at_spacing(file, numbers, spacing, lines)
        return from_coordinates(file, along_x(spacing * values), lines)
    has_neighbours = 1 in np.diff(np.unique(numbers[numbers > 0]))
    if could_count and listing is not None and listing.has_distances:
        are_listed_places = np.isin(given, listing.places[:, 0]).all()
        if has_neighbours or (given.max() <= len(listing.places) and not are_listed_places):
            return at_places(
                file, listed_rows(file, listing, numbers[..., None], lines), listing, lines
            )
    if could_count and has_neighbours:
        raise file.error(
            "a, b, m and n may be electrode numbers or positions. For numbers, give the spacing "
            "or a file of electrodes. For positions, name the columns ax, bx, mx and nx",
            lines[0],
        )
    return from_coordinates(file, along_x(values), lines)
