"""The tables of electrodes, readings and terrain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.columns import ROLES, Column, is_named_on_map, parse_words, unit_factors
from jaxinv.io.ert.layout import (
    along_x,
    in_metres,
    is_on_map,
    is_stacked,
    is_surface_line,
    on_line,
    require_coordinates,
)
from jaxinv.io.ert.numbering import checked_numbers
from jaxinv.io.ert.polarization import IP, as_ip, ip_in
from jaxinv.io.ert.profile import MAX_READINGS, Profile
from jaxinv.io.ert.terrain import elevations_at, elevations_on_map, horizontal
from jaxinv.io.ert.unified.outline import (
    IP_VALID,
    first_count,
    is_count,
    site_remark,
    table_header,
    uncounted_header,
)
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.ert.ground import elevation
from jaxinv.physics.ert.site import MAX_ELECTRODES, pairwise_distances

_DEFAULT_HEADERS = {
    "readings": {5: "a b m n rhoa", 6: "a b m n rhoa err"},
    "electrodes": {1: "x", 2: "x z", 3: "x y z"},
    "topography points": {2: "x z", 3: "x y z"},
}


class _Table(NamedTuple):
    columns: dict[str, np.ndarray]
    header: list[Column]
    lines: np.ndarray
    ip: IP | None


def read(file: TextFile) -> Profile:
    if header := uncounted_header(file):
        raise file.error("the number of electrodes must stand alone above this line", header)
    first = first_count(file) or 0
    rest = iter(file.lines[first + 1 :])
    electrodes = _table(file, rest, file.lines[first], "electrodes")
    if (second := _next_count(file, rest, "readings")) is None:
        raise file.error("it ends before the number of readings", file.lines[-1])
    data = _table(file, rest, second, "readings")
    remark, points, ground = site_remark(file), None, None
    site = remark or {}
    positions = _positions(file, electrodes, "map" in site)
    if ending := _next_count(file, rest, "topography points"):
        points = _table(file, rest, ending, "topography points")
        if extra := next((line for line in rest if file.is_numeric(line)), None):
            raise file.error("more rows follow than the counts above announce", extra)
    if points is not None and len(points.lines):
        terrain = _positions(file, points, "map" in site)
        if "ground" in site:
            ground = terrain
        else:
            positions, ground = _on_terrain(file, positions, electrodes.lines, terrain, points)
    elif remark is None:
        positions = in_metres(file, positions)

    numbers = np.column_stack([data.columns[role] for role in ROLES])
    readings = checked_numbers(file, numbers, len(positions), data.lines)
    profile = Profile(positions, electrodes.lines, readings, data.lines, ip=data.ip, ground=ground)
    profile.is_declared = remark is not None
    profile.water_level = file.number(site.get("water_level", ""))
    profile.water_resistivity = file.number(site.get("water_resistivity", ""))
    if data.ip is not None and "ip_unit" in site:
        profile.ip = as_ip(data.ip.values, data.ip.error, site["ip_unit"], data.ip.is_phase)
    units = {column.name: column.unit for column in data.header}
    for name in {"rho", "z"} & set(data.columns):
        data.columns.setdefault("rhoa" if units[name] == "ohmm" else "r", data.columns[name])
    profile.take_columns(file, data.columns, data.header, second)
    return profile


def _next_count(file: TextFile, rest: Iterator[Line], what: str) -> Line | None:
    # Words after the last table are remarks.
    line = next((line for line in rest if file.leading_numbers(line)), None)
    if line is not None and not is_count(file, line):
        raise file.error(
            f"expected the number of {what} alone on this line. Either the count above is too "
            "small, or this is not the unified data format",
            line,
        )
    return line


def _table(file: TextFile, rest: Iterator[Line], counter: Line, what: str) -> _Table:
    """The rows that the count on `counter` announces, under the header that may follow it."""
    limit = MAX_ELECTRODES if what == "electrodes" else MAX_READINGS
    count = file.require_count(counter, what, limit)
    header, header_line = [], counter
    lines: list[Line] = []
    while len(lines) < count and (line := next(rest, None)):
        is_past = lines or (header and not line.fields)
        if not is_past and (named := table_header(line, what)):
            header, header_line = named, line
        elif line.fields:
            lines.append(line)
    announced = f"line {counter.number} announces {count} {what}"
    if lines:
        width = len(lines[0].fields)
        if not header and width not in _DEFAULT_HEADERS[what]:
            example = max(_DEFAULT_HEADERS[what].values(), key=len)
            raise file.error(
                f"the {what} need a header above them, such as '# {example}'", lines[0]
            )
        # A remark may follow the names, as in '# x z for each electrode'.
        while len(header) > width and not header[-1].is_known:
            header = header[:-1]
        header = header or parse_words(_DEFAULT_HEADERS[what][width])
    for line in lines:
        if len(line.fields) != len(header):
            found = f"expected {len(header)} values but found {len(line.fields)}"
            raise file.error(f"{found} ({announced})", line)
    if not count and what == "readings":
        raise file.error("it lists electrodes, and no readings", counter)
    if len(lines) < count or (not count and what == "electrodes"):
        raise file.error(f"{announced}, and the file holds {len(lines)}", (lines or [counter])[-1])

    columns = {
        name: factor * np.array([file.require_number(row, row.fields[i], name) for row in lines])
        for name, (i, factor) in unit_factors(file, header, header_line).items()
    }
    ip = ip_in(file, header, [line.fields for line in lines])
    for index, column in enumerate(header):
        if ip is not None and column.spelling == IP_VALID:
            ip.values[[file.number(line.fields[index]) == 0 for line in lines]] = np.nan
    return _Table(columns, header, np.array([line.number for line in lines]), ip)


def _positions(file: TextFile, table: _Table, is_map: bool) -> np.ndarray:
    x = table.columns["x"]
    y, z = table.columns.get("y", 0 * x), table.columns.get("z", table.columns.get("h", 0 * x))
    run = np.diff(x) * np.sign(x[-1] - x[0])
    # pyGIMLi's 2-D meshes hold the elevation in y.
    is_gentle = np.ptp(y) and not z.any() and (np.abs(np.diff(y)) < 1.5 * run).all()
    is_deep = not z.any() and y.max() <= 0 and is_stacked(along_x(x, y))
    is_map = is_map or is_named_on_map(table.header)
    if is_deep and not is_map and y.max() == 0 and "z" in table.columns:
        file.note("y is taken as a place on flat ground. If it is an elevation, swap it with z")
        is_deep = False
    if (is_gentle or is_deep) and not is_map and not is_on_map(x, y):
        remedy = ". For a map, name the columns easting and northing" * bool(is_deep)
        file.note(f"z is zero or absent, so y is taken as the elevation{remedy}")
        return along_x(x, y)
    return np.column_stack([x, y, z])


def _on_terrain(
    file: TextFile, positions: np.ndarray, lines: np.ndarray, terrain: np.ndarray, points: _Table
) -> tuple[np.ndarray, np.ndarray | None]:
    """Electrodes with no elevations get the terrain's. If some lie below it, it is the ground."""
    if positions[:, 1].any() == terrain[:, 1].any():  # Degrees need one origin for both.
        both = in_metres(file, np.vstack([positions, terrain]))
        positions, terrain = np.split(both, [len(lines)])
    else:
        positions = in_metres(file, positions)
    (x, y, z), line = positions.T, int(points.lines[0])
    require_coordinates(file, terrain, points.lines)
    is_line = is_surface_line(file, positions, lines)
    if not z.any():
        if not is_line:
            return np.column_stack([x, y, elevation(terrain, positions[:, :2])]), None
        if (z := elevations_on_map(file, positions, terrain, line)) is not None:
            return np.column_stack([x, y, z]), None
        x = on_line(file, positions, lines)[:, 0] if np.ptp(y) else x
        z = elevations_at(file, x, terrain[:, ::2], line)
        return along_x(horizontal(file, x, z, lines) if "h" in points.columns else x, z), None

    # The list may hold only what lies between the electrodes or beyond them.
    distances, axes = pairwise_distances(positions, positions), 1 + bool(np.ptp(terrain[:, 1]))
    spacing = np.median(np.partition(distances, 1, axis=1)[:, 1])
    depths = elevation(terrain[:, [*range(axes), 2]], positions[:, :axes]) - z
    is_near = pairwise_distances(positions[:, :axes], terrain[:, :axes]).min(axis=1) < 0.1 * spacing
    is_level = len(terrain) > 1 and not np.ptp(terrain[:, 2]) and depths.min() > 0.5 * spacing
    if not (is_stacked(positions) or is_level or np.any(is_near & (depths > 0.5 * spacing))):
        return positions, None
    file.note("electrodes that lie below its topography are taken as buried")
    return positions, terrain
