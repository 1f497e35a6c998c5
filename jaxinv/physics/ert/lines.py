"""A large 3-D survey line by line, each line on a mesh that is fine only along it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxinv.physics.ert.axes import GRADINGS, axes_for, design_axes, padded
from jaxinv.physics.ert.memory import inversion_mesh, most_nodes
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site

SIDEWAYS = GRADINGS[3]._replace(fine=0.6)
WIDEST = 3.0  # in spacings: how far a line's electrodes may stray across it
LEAST_READINGS = 20  # of a line
LEAST_SHARE = 0.5  # of the readings that lines must hold


class Line(NamedTuple):
    mesh: SiteMesh
    members: Int[np.ndarray, " readings"]
    coarse: tuple[int, ...]  # the axes along which the mesh is


def split_into_lines(site: Site, readings: Int[np.ndarray, "readings 4"]) -> list[Line]:
    """Those along one axis have meshes of one shape. Other readings come first, on a coarse mesh.

    There are none if one mesh with two cells between electrodes is affordable.
    """
    if site.ndim == 2 or site.depths.any() or design_axes(site, 2).node_count <= most_nodes(site):
        return []
    places = np.where(readings[..., None] < 0, np.nan, site.coordinates[readings, :2])
    lows, highs = np.nanmin(places, axis=1), np.nanmax(places, axis=1)
    lines, is_left = [], np.full(len(readings), True)
    for axis in range(2):
        own = np.flatnonzero(is_left & ((highs - lows)[:, axis] < site.spacing))
        own = own[np.argsort(lows[own, axis], kind="stable")]
        groups = np.split(own, np.flatnonzero(np.diff(lows[own, axis]) > site.spacing / 2) + 1)
        groups = [np.sort(each) for each in groups if len(each) >= LEAST_READINGS]
        groups = [
            g for g in groups if highs[g, axis].max() - lows[g, axis].min() < WIDEST * site.spacing
        ]
        if groups:
            lines += _parallel(site, readings, groups, axis)
            is_left[np.concatenate(groups)] = False
    if is_left.mean() > 1 - LEAST_SHARE:
        return []
    if is_left.any():
        chosen = np.setdiff1d(readings[is_left], [-1])
        mesh = SiteMesh(site, inversion_mesh(site).axes, chosen)
        lines.insert(0, Line(mesh, np.flatnonzero(is_left), (0, 1)))
    return lines


def _parallel(site: Site, readings: np.ndarray, groups: list[np.ndarray], axis: int) -> list[Line]:
    """Lines that lie side by side along that axis."""
    chosen = [np.setdiff1d(readings[group], [-1]) for group in groups]
    gaps = np.concatenate([site.distances[np.ix_(own, own)].min(axis=1) for own in chosen])
    step = np.clip(np.quantile(gaps, 0.25), site.spacing / 2, site.spacing) / 2
    axes = axes_for(site, np.full(3, step), np.concatenate(chosen))
    offsets = [site.coordinates[own, axis] for own in chosen]
    cells = int(np.ceil(max(map(np.ptp, offsets)) / 2 / step - 0.1))
    lines = []
    for group, own, offset in zip(groups, chosen, offsets, strict=True):
        core = (offset.min() + offset.max()) / 2 + step * np.arange(-cells, cells + 1)
        across = list(axes.across)
        across[axis] = padded(core, step, axes.length, SIDEWAYS, axes.length / 10)
        filled = np.resize(own, max(map(len, chosen)))
        lines.append(
            Line(SiteMesh(site, axes._replace(across=tuple(across)), filled), group, (axis,))
        )
    return lines
