"""Stretches of a long line, each on a mesh that is fine only under its own electrodes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxinv.physics.ert.axes import GRADINGS, padded
from jaxinv.physics.ert.cells import Cells
from jaxinv.physics.ert.maps import ColumnMeans
from jaxinv.physics.ert.mesh import SiteMesh

LEAST_STRIDE = 64  # columns between the tiles' starts. Their padding has about as many.
LEAST_TILES = 4  # Fewer would save too little.


class Tile(NamedTuple):
    """The tiles of a line have arrays of the same shapes, and so share their programs."""

    mesh: SiteMesh
    electrodes: Int[np.ndarray, " electrodes"] | None  # None stands for all.
    readings: Int[np.ndarray, "readings 4"]  # between those
    members: Int[np.ndarray, " readings"]  # their places in the survey
    size: int  # Later readings are repeats, to fill up.
    groups: tuple[np.ndarray, ...]  # as in `Cells`
    restrict: ColumnMeans | None


def whole(cells: Cells, readings: np.ndarray) -> list[Tile]:
    count = len(readings)
    return [Tile(cells.mesh, None, readings, np.arange(count), count, cells.groups, None)]


def split(cells: Cells, readings: np.ndarray) -> list[Tile]:
    """Into tiles that overlap by the longest array, or into one if the line is short."""
    site, axes = cells.mesh.site, cells.mesh.axes
    if site.ndim == 3:
        return whole(cells, readings)
    (x,), places = axes.across, site.electrodes[:, 0]
    nodes = np.rint(np.interp(places, x, np.arange(len(x))))
    nodes = np.append(nodes, np.nan)[readings]
    lefts, rights = np.nanmin(nodes, axis=1).astype(int), np.nanmax(nodes, axis=1).astype(int)
    span, reach = np.max(rights - lefts), np.ptp(lefts) + 1
    count = reach // max(span, LEAST_STRIDE)
    if count < LEAST_TILES:
        return whole(cells, readings)

    stride = -(-reach // count)
    owners = (lefts - lefts.min()) // stride
    starts = (lefts.min() + stride * np.arange(count)).clip(max=rights.max() + 1 - stride - span)
    cores = x[starts[:, None] + np.arange(stride + span)]
    length = float(np.ptp(cores, axis=1).max())
    down = axes.down[: np.searchsorted(axes.down, GRADINGS[2].padding * length) + 1]
    members = {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners)}
    chosen = {owner: np.setdiff1d(readings[own], [-1]) for owner, own in members.items()}
    tiles = []
    for owner, own in members.items():
        across = padded(cores[owner], axes.step, length, GRADINGS[2])
        mesh = SiteMesh(site, axes._replace(across=(across,), down=down, length=length))
        filled = np.resize(own, max(map(len, members.values())))
        local = np.where(readings[filled] < 0, -1, np.searchsorted(chosen[owner], readings[filled]))
        electrodes = np.resize(chosen[owner], max(map(len, chosen.values())))
        groups = np.arange(len(across) - 1), cells.groups[1][: len(down) - 1]
        means = _column_means(cells.across, across)
        tiles.append(Tile(mesh, electrodes, local, filled, len(own), groups, means))
    return tiles


def _column_means(line: np.ndarray, tile: np.ndarray) -> ColumnMeans:
    """From the edges of both's columns."""

    def holders(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.searchsorted(edges[1:-1], (others[1:] + others[:-1]) / 2)

    columns, widths = holders(tile, line), np.diff(line)
    totals = np.bincount(columns, widths, len(tile) - 1)
    filled = np.where(totals > 0, np.arange(len(totals)), columns[holders(line, tile)])
    return ColumnMeans(columns, widths / totals[columns], filled)
