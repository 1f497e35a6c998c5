"""Tables with named columns: Syscal's exports and plain ones."""

import itertools
import warnings

import numpy as np

from jaxinv.io.ert.columns import ROLES, Column, parse_header, unit_factors
from jaxinv.io.ert.profile import Profile, along_x, from_coordinates
from jaxinv.io.ert.unified import checked_numbers
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.geometric_factor import flat_factor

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
            return index
        if (numeric := numeric + file.is_numeric(line)) > 2:
            break
    return None


def _first_width(file: TextFile, place: int) -> int:
    rows = (line for line in file.lines[place + 1 :] if line.fields)
    return next((max(len(line.cells), len(line.fields)) for line in rows), 2**16)


def _is_prose(header: list[Column]) -> bool:
    """Columns of electrodes stand side by side."""
    known = "".join("k" if column.is_known else "-" for column in header)
    return "kkk" not in known


def read(
    file: TextFile, electrodes: np.ndarray | None, spacing: float | None
) -> tuple[Profile, bool]:
    """The profile, and whether its positions are those of `electrodes`."""
    place = header_place(file) or 0
    header = parse_header(file, file.lines[place])
    spellings = {column.spelling for column in header}
    is_syscal = bool({"elarray", "spa1"} & spellings) or {"xa", "vmn", "iab"} <= spellings
    if is_syscal:
        header = list(map(_in_syscal, header))
    elif any(column.name == "ax" for column in header):
        header = [c._replace(name="") if c.name in set(ROLES) else c for c in header]
    columns, lines = read_columns(file, header, place, exact=not is_syscal)
    units = {column.name: column.unit for column in header}
    if "rho" in columns:
        columns.setdefault("r" if units["rho"] == "ohm" else "rhoa", columns["rho"])

    for role in "bn":
        if role not in columns and f"{role}x" not in columns:
            warnings.warn(
                f"{file.path}: no column gives {role.upper()}, so it is remote.", stacklevel=3
            )
    if "ax" in columns:
        profile, numbered = _by_position(file, columns, lines), False
    else:
        profile, numbered = _by_role(file, columns, lines, bool(units["a"]), electrodes, spacing)
    profile.take_columns(file, columns, header, file.lines[place])
    if numbered and profile.resistance is None and profile.apparent_resistivity is not None:
        level = profile.positions * (1, 1, 0)
        profile.resistance = profile.apparent_resistivity / flat_factor(level, profile.readings)
    return profile, numbered


def _in_syscal(column: Column) -> Column:
    """Its M is a chargeability, and its deviation is no error of the reading."""
    if column.name not in _SYSCAL_NAMES:
        return column._replace(name="")
    if column.name == "rho":
        return column._replace(unit="ohmm")
    return column._replace(unit=column.unit or {"u": "mv", "i": "ma"}.get(column.name, ""))


def _by_position(file: TextFile, columns: dict[str, np.ndarray], lines: list[int]) -> Profile:
    absent = {
        "x": np.full(len(lines), np.inf),
        "y": np.zeros(len(lines)),
        "z": np.zeros(len(lines)),
    }
    parts = [[columns.get(role + axis, absent[axis]) for axis in "xyz"] for role in ROLES]
    return from_coordinates(file, np.array(parts).transpose(2, 0, 1), lines)


def _by_role(
    file: TextFile,
    columns: dict[str, np.ndarray],
    lines: list[int],
    has_unit: bool,
    electrodes: np.ndarray | None,
    spacing: float | None,
) -> tuple[Profile, bool]:
    """Columns named a, b, m and n, which may hold positions or electrode numbers."""
    values = np.column_stack([columns.get(role, np.full(len(lines), np.inf)) for role in ROLES])
    numbers, given = np.where(np.isinf(values), 0, values), values[np.isfinite(values)]
    could_count = not has_unit and ((given % 1 == 0) & (given >= 0)).all() and numbers[:, ::2].all()
    if spacing is not None and not has_unit:
        steps = np.where(numbers == 0, np.inf, numbers - 1) if could_count else values
        return from_coordinates(file, along_x(spacing * steps), lines), False
    has_neighbours = 1 in np.diff(np.unique(numbers[numbers > 0]))
    if could_count and electrodes is not None and np.isfinite(electrodes).all():
        are_listed_places = np.isin(given, electrodes[:, 0]).all()
        if has_neighbours or (given.max() <= len(electrodes) and not are_listed_places):
            readings = checked_numbers(file, numbers, len(electrodes), np.array(lines))
            origins = np.full(len(electrodes), lines[0])
            return Profile(electrodes, origins, readings, np.array(lines)), True
    if could_count and has_neighbours:
        raise file.error(
            "a, b, m and n may be electrode numbers or positions. For numbers, give the spacing "
            "or a file of electrodes. For positions, name the columns ax, bx, mx and nx",
            lines[0],
        )
    return from_coordinates(file, along_x(values), lines), False


def read_columns(
    file: TextFile, header: list[Column], place: int, exact: bool = True
) -> tuple[dict[str, np.ndarray], list[int]]:
    """The rows under a header. Unless `exact`, late columns may be words with blanks in them."""
    lines = [line for line in file.lines[place + 1 :] if line.fields]
    if not lines:
        raise file.error("no rows follow the header", file.lines[place])
    by_blanks = file.separator is None or len(lines[0].cells) < 2
    if by_blanks and header[0].spelling == "elarray":
        header = header[1:]  # The array's name has any number of words.
        rows = [
            list(itertools.dropwhile(lambda f: file.number(f) is None, n.fields)) for n in lines
        ]
    else:
        rows = [line.fields if by_blanks else line.cells for line in lines]
    if by_blanks and exact and len(rows[0]) != len(header):
        raise file.error(f"expected {len(header)} values but found {len(rows[0])}", lines[0])
    wanted = unit_factors(file, header, file.lines[place])
    last = max(index for index, _ in wanted.values())
    for line, row in zip(lines, rows, strict=True):
        if line.fields[0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
            raise file.error("this row sums up the others, and is no reading. Delete it", line)
        _require_width(file, line, row, rows[0], last, len(header))

    def value(line: Line, cell: str, name: str) -> float:
        if cell.lower() in ("true", "false") and name == "valid":
            return float(cell.lower() == "true")
        if not cell:  # An empty B or N is remote. An empty value spoils its reading.
            if name in ("a", "m", "ax", "mx"):
                raise file.error(f"{name} is empty. Only B and N can be remote", line)
            return np.inf if name in ("b", "n", "bx", "nx") else np.nan
        return file.require_number(line, cell, name)

    columns = {
        name: factor
        * np.array([value(line, row[index], name) for line, row in zip(lines, rows, strict=True)])
        for name, (index, factor) in wanted.items()
    }
    return columns, [line.number for line in lines]


def _require_width(
    file: TextFile, line: Line, row: list[str], first: list[str], last: int, named: int
) -> None:
    """A row that is cut short, or holds a stray separator, would shift its values."""
    filled, expected = (
        max(i for i, cell in enumerate(["x", *cells]) if cell) for cells in (row, first)
    )
    if file.separator is None:
        sound = len(row) == len(first) > last and len(row) >= min(named, last + 2)
    else:
        sound = len(row) > last and len(row) >= min(expected, named) and filled <= named
    if not sound:
        raise file.error(f"expected {named} values but found {len(row)}", line)
