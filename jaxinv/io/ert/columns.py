"""The names and units of columns, in every format that names them."""

import re
from typing import NamedTuple

from jaxinv.io.text import Line, TextFile

ROLES = "abmn"
_LENGTH = {"m": 1.0, "cm": 0.01, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
_ALIASES = {
    **dict(zip(("c1", "c2", "p1", "p2"), ROLES, strict=True)),
    **dict.fromkeys(("elevation", "elev", "height", "altitude", "topo"), "z"),
    **dict.fromkeys(("distance", "position", "easting"), "x"),
    "northing": "y",
    **dict.fromkeys(("ra", "rhos", "rs", "app", "appres", "apprho", "rhoapp", "appr"), "rhoa"),
    **dict.fromkeys(("apparentresistivity", "appresistivity", "resistivity"), "rhoa"),
    **dict.fromkeys(("res", "resist", "resistance", "transferresistance", "vi"), "r"),
    **dict.fromkeys(("error", "std", "relerr"), "err"),
    **dict.fromkeys(("v", "voltage", "vp", "vmn"), "u"),
    **dict.fromkeys(("current", "in", "iab"), "i"),
    # Syscal numbers the x, y and z of A, B, M and N from 1 to 12.
    **{
        f"spa{4 * i + j + 1}": role + axis
        for i, axis in enumerate("xyz")
        for j, role in enumerate(ROLES)
    },
}
for _name, _role in zip((*ROLES, "c1", "c2", "p1", "p2"), 2 * ROLES, strict=True):
    _ALIASES |= {
        spelling: _role + axis for axis in "xyz" for spelling in (_name + axis, axis + _name)
    }

# The columns that are read, and the factor for each unit that may follow their names.
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys([*"xyzh", "k", *ROLES], _LENGTH),
    **{role + axis: _LENGTH for role in ROLES for axis in "xyz"},
    "valid": {},
    "rhoa": {"ohmm": 1.0, "ohmmeter": 1.0, "ohmmetre": 1.0, "om": 1.0},
    "r": {"ohm": 1.0, "ohms": 1.0, "kohm": 1e3, "o": 1.0},
    "rho": {"ohm": 1.0, "ohmm": 1.0},  # a resistance or a resistivity, as the format has it
    "u": {"v": 1.0, "mv": 1e-3, "uv": 1e-6},
    "i": {"a": 1.0, "ma": 1e-3, "ua": 1e-6},
    "err": {"%": 0.01, "1": 1.0, "ohm": 1.0},
}
# Tables that have x, y and z of their own often carry these beside them.
_MAP_NAMES = {
    "x": ("lon", "long", "longitude", "lng", "east", "e", "utme", "utmx"),
    "y": ("lat", "latitude", "north", "n", "utmn", "utmy"),
}


class Column(NamedTuple):
    name: str
    unit: str
    spelling: str

    @property
    def is_known(self) -> bool:
        return self.name in _UNITS


def parse_header(file: TextFile, line: Line) -> list[Column]:
    """The columns of a header such as 'x/m z[m]' or 'Rho (Ohm.m),U (mV)', even in a comment."""
    if not line.fields:
        line = file.split(line.number, line.comment)
    if file.separator is not None and sum(map(bool, line.cells)) > 1:
        return [_column(cell) for cell in line.cells]
    return parse_words(" ".join(line.fields))


def parse_words(text: str) -> list[Column]:
    words = re.findall(r'[^\s,;#"(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+%)?', text)
    return [_column(word) for word in words]


def with_map_names(header: list[Column]) -> list[Column]:
    """A header of positions, where longitude and latitude or the like stand for x and y."""
    names = {column.name for column in header}
    if names & {"x", "y"} or not all(names & set(each) for each in _MAP_NAMES.values()):
        # The numbers themselves show that they are degrees.
        in_degrees = ("deg", "degree", "degrees", "°")
        return [c._replace(unit="") if c.unit in in_degrees else c for c in header]
    header = list(header)
    for axis, spellings in _MAP_NAMES.items():
        place = next(i for name in spellings for i, c in enumerate(header) if c.name == name)
        unit = header[place].unit
        header[place] = header[place]._replace(name=axis, unit=unit if unit in _LENGTH else "")
    return header


def is_named_on_map(header: list[Column]) -> bool:
    """Whether y has a name such as northing, which cannot stand for an elevation."""
    return any(column.name == "y" != column.spelling for column in header)


def unit_factors(file: TextFile, header: list[Column], line: Line) -> dict[str, tuple[int, float]]:
    """For each known column, its place and the factor to SI units."""
    found = {}
    for index, column in enumerate(header):
        if not column.is_known:
            continue
        if column.name in found:
            raise file.error(f"the column {column.name} appears twice", line)
        if column.unit and column.unit not in _UNITS[column.name]:
            raise file.error(f"the column {column.name} has the unknown unit {column.unit!r}", line)
        found[column.name] = index, _UNITS[column.name].get(column.unit, 1.0)
    return found


def _column(cell: str) -> Column:
    text = cell.lower().translate({ord("ω"): "ohm", ord("ρ"): "rho", ord("μ"): "u"})
    text = text.replace("v/i", "vi")
    name, unit = [*re.split(r"[/(\[]|(?=%)", text, maxsplit=1), ""][:2]
    name, unit = (re.sub(r"[\s\])*.·_-]", "", part) for part in (name, unit))
    if re.fullmatch("[xyz]m?", unit) and name + unit[0] in _ALIASES:  # A(x), or C1(xm) in metres
        name, unit = name + unit[0], unit[1:]
    if not unit and _ALIASES.get(name, name) not in _UNITS and "_" in text:  # as in x_ft
        base, ending = (part.replace("_", "").strip() for part in text.rsplit("_", 1))
        if ending in _UNITS.get(_ALIASES.get(base, base), ()):
            name, unit = base, ending
    return Column(_ALIASES.get(name, name), unit, name)
