"""A large survey in tiles, each on a mesh that is fine only near its own electrodes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxinv.physics.ert.axes import GRADINGS, padded
from jaxinv.physics.ert.cells import Cells
from jaxinv.physics.ert.lines import Line, split_into_lines
from jaxinv.physics.ert.maps import ColumnMeans, Restriction
from jaxinv.physics.ert.memory import inversion_mesh
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site

LEAST_STRIDE = 64  # columns between the tiles' starts. Their padding has about as many.
LEAST_TILES = 4  # Fewer would save too little.


class Tile(NamedTuple):
    """Tiles whose meshes have one shape have arrays of the same shapes, and so share programs."""

    mesh: SiteMesh
    readings: Int[np.ndarray, "readings 4"]  # between its chosen electrodes
    members: Int[np.ndarray, " readings"]  # their places in the survey
    size: int  # Later readings are repeats, to fill up.
    groups: tuple[np.ndarray, ...]  # as in `Cells`
    restrict: Restriction | None


def tiled(site: Site, readings: np.ndarray) -> tuple[Cells, list[Tile]]:
    """The cells to fit, and one tile or several."""
    lines = split_into_lines(site, readings)
    mesh = SiteMesh.of(site, 2) if lines else inversion_mesh(site)
    cells = Cells(mesh, readings, is_tiled=bool(lines))
    if site.ndim == 2:
        lines = _stretches(cells, readings)
    if not lines:
        count = len(readings)
        return cells, [Tile(mesh, readings, np.arange(count), count, cells.groups, None)]

    tiles = []
    for own, members, coarse in lines:
        filled = np.resize(
            members, max(len(line.members) for line in lines if line.coarse == coarse)
        )
        numbers = np.full(len(site.depths) + 1, -1)
        numbers[own.chosen] = np.arange(len(own.chosen))
        nodes = *own.axes.across, own.axes.down
        groups = tuple(
            np.arange(len(x) - 1) if axis in coarse else _holders(cells.nodes[axis], x)
            for axis, x in enumerate(nodes)
        )
        means = Restriction(tuple(_means(axis, cells.nodes[axis], nodes[axis]) for axis in coarse))
        tiles.append(Tile(own, numbers[readings[filled]], filled, len(members), groups, means))
    return cells, tiles


def _stretches(cells: Cells, readings: np.ndarray) -> list[Line]:
    """Of a profile, which overlap by the longest array. There are none if it is short."""
    site, axes = cells.mesh.site, cells.mesh.axes
    (x,), places = axes.across, site.electrodes[:, 0]
    nodes = np.append(np.rint(np.interp(places, x, np.arange(len(x)))), np.nan)[readings]
    lefts, rights = np.nanmin(nodes, axis=1).astype(int), np.nanmax(nodes, axis=1).astype(int)
    span, reach = np.max(rights - lefts), np.ptp(lefts) + 1
    if (count := reach // max(span, LEAST_STRIDE)) < LEAST_TILES:
        return []

    stride = -(-reach // count)
    owners = (lefts - lefts.min()) // stride
    starts = (lefts.min() + stride * np.arange(count)).clip(max=rights.max() + 1 - stride - span)
    cores = x[starts[:, None] + np.arange(stride + span)]
    length = float(np.hypot(np.ptp(cores, axis=1).max(), np.abs(site.depths).max()))
    down = _depths(cells, length)
    members = {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners)}
    chosen = {owner: np.setdiff1d(readings[own], [-1]) for owner, own in members.items()}
    lines = []
    for owner, own in members.items():
        across = padded(cores[owner], axes.step, length, GRADINGS[2])
        electrodes = np.resize(chosen[owner], max(map(len, chosen.values())))
        stretch = axes._replace(across=(across,), down=down, length=length)
        lines.append(Line(SiteMesh(site, stretch, electrodes), own, (0,)))
    return lines


def _depths(cells: Cells, length: float) -> np.ndarray:
    """Of a stretch's nodes. They are the profile's only as far down as it needs them so fine."""
    down, deepest, grading = cells.mesh.axes.down, max(cells.mesh.site.depths.max(), 0), GRADINGS[2]
    fine = down[: np.searchsorted(down, max(deepest + length / 4, cells.nodes[-1][-1])) + 1]
    reach, growth = fine[-1] - deepest, 1 + grading.coarse
    count = math.ceil(math.log(grading.padding * length / reach, growth))
    return np.append(fine, deepest + reach * growth ** np.arange(1, count + 1))


def _holders(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The cell of the first that holds the centre of each of the others."""
    return np.searchsorted(edges[1:-1], (others[1:] + others[:-1]) / 2)


def _means(axis: int, survey: np.ndarray, tile: np.ndarray) -> ColumnMeans:
    """From the edges of both's columns."""
    columns, widths = _holders(tile, survey), np.diff(survey)
    totals = np.bincount(columns, widths, len(tile) - 1)
    filled = np.where(totals > 0, np.arange(len(totals)), columns[_holders(survey, tile)])
    return ColumnMeans(axis, columns, widths / totals[columns], filled)
