"""The cells that a survey is inverted for."""

import functools
import math

import numpy as np
from jaxtyping import Int

from jaxinv.mesh.grid import Grid
from jaxinv.physics.ert.geometric_factor import median_depths
from jaxinv.physics.ert.mesh import SiteMesh

# As shares of the longest array: the least depth of the section, and that of the fitted cells.
SHOWN_DEPTH, INVERTED_DEPTH = 0.35, 0.5
MARGIN, BURIED_MARGIN = 1 / 8, 1 / 3  # beside the electrodes, as such shares
JACOBIAN_VALUES = 2**28  # Beyond this, a 3-D mesh's cells are inverted for in pairs.
RESOLVED = 4.0  # the coverage that marks the depth of investigation


class Cells:
    """Those of a mesh's cells that some readings can resolve. The outer ones fill its padding.

    Attributes:
        grid: the cells. In 3-D its unit is the electrodes' spacing, so a penalty has no unit.
        nodes: their edges along each of the site's axes, and in depth.
        groups: for each axis, the cell that each of the mesh's earth belongs to.
    """

    def __init__(
        self,
        mesh: SiteMesh,
        readings: Int[np.ndarray, "readings 4"],
        is_tiled: bool = False,
    ) -> None:
        self.mesh, site = mesh, mesh.site
        self._used = site.coordinates[np.setdiff1d(readings, [-1])]
        places = np.where(readings[..., None] < 0, np.nan, site.coordinates[readings])
        self._longest = np.nanmax(np.linalg.norm(places[:, None] - places[:, :, None], axis=-1))
        self._deepest = max(self._used[:, -1].max(), 0)
        depth = INVERTED_DEPTH * self._longest
        gaps = np.linalg.norm(places[:, :2, None] - places[:, None, 2:], axis=-1)
        gap = np.median(np.nanmin(gaps, axis=(1, 2)))
        side = max(site.spacing, gap * (site.ndim - 2 + bool(self._deepest)) / 2)
        self._blocks = side, side
        if not self._deepest:  # Poles reach deeper than their length suggests.
            reach = median_depths(places[..., :-1]).max()
            depth, self._blocks = max(depth, 2 * reach), (side, max(side, reach / 2))
        rows = int(np.searchsorted(mesh.axes.down, self._deepest + depth)) + 1
        margin = self._longest * (BURIED_MARGIN if self._deepest else MARGIN)
        self._edges = [np.arange(*self._span(axis, margin, 1)) for axis in range(site.ndim - 1)]
        self._edges.append(np.arange(min(rows + 1, len(mesh.axes.down))))
        nodes = *mesh.axes.across, mesh.axes.down
        for axis in range(2) if site.ndim == 3 and not is_tiled else ():
            edges, count = self._edges[axis], math.prod(map(len, self._edges))
            is_fine = np.diff(nodes[axis][edges[:-1]]) < 0.75 * site.spacing
            if count * len(readings) > JACOBIAN_VALUES:
                self._edges[axis] = np.delete(edges, 1 + np.flatnonzero(is_fine)[::2])
        self.nodes = [x[edges] for x, edges in zip(nodes, self._edges, strict=True)]
        unit = 1 if site.ndim == 2 else site.spacing
        self.grid = Grid([len(x) - 1 for x in self.nodes], [np.diff(x) / unit for x in self.nodes])
        self.groups = tuple(
            np.searchsorted(edges[1:-1], np.arange(len(x) - 1), "right")
            for x, edges in zip(nodes, self._edges, strict=True)
        )

    def coverage(self, sensitivity: np.ndarray) -> np.ndarray:
        """From each cell's sensitivity, that of a block at it.

        The block's side is half its depth, up to half the longest array's median depth. It is at
        least one spacing, and in 3-D or boreholes a share of the typical distance between dipoles.
        """
        depths = (self.nodes[-1][1:] + self.nodes[-1][:-1]) / 2
        block = np.clip(depths / 2, self._blocks[0], self._blocks[1]) ** self.grid.ndim
        volumes = functools.reduce(np.multiply.outer, map(np.diff, self.nodes))
        return sensitivity[: volumes.size].reshape(self.grid.shape) * block / volumes

    def shown(self, coverage: np.ndarray) -> tuple[slice, ...]:
        """The cells of a section: among the electrodes, and down to the depth of investigation."""
        site, shown = self.mesh.site, []
        for axis, edges in enumerate(self._edges[:-1]):
            is_wide = self._deepest or np.ptp(self._used[:, axis]) < site.spacing
            first, last = self._span(axis, 2 * MARGIN * self._longest * bool(is_wide), 0)
            ends = np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, last - 1)
            shown.append(slice(*np.clip(ends, 1, len(edges) - 2).tolist()))
        # The outer cells stand for all beyond them too, which inflates their coverage.
        resolved = np.argwhere(coverage[*shown, :-1] >= RESOLVED)[:, -1].max(initial=0) + 2
        least = self._deepest + (MARGIN if self._deepest else SHOWN_DEPTH) * self._longest
        rows = max(resolved, np.searchsorted(self.nodes[-1], least))
        return *shown, slice(0, int(min(rows, max(self.grid.shape[-1] - 1, 1))))

    def corners(self, cells: tuple[slice, ...]) -> np.ndarray:
        """In the electrodes' coordinates."""
        edges = [
            own[part.start : part.stop + 1] for own, part in zip(self._edges, cells, strict=True)
        ]
        return self.mesh.nodes[np.ix_(*edges[:-1], edges[-1] + self.mesh.water_rows)]

    def _span(self, axis: int, margin: float, least: int) -> tuple[int, int]:
        """The mesh's nodes among the electrodes and in a margin of `least` cells or more."""
        x, used = self.mesh.axes.across[axis], self._used[:, axis]
        left, right = (int(np.abs(x - end).argmin()) for end in (used.min(), used.max()))
        least = max(least, margin > 0)
        first, last = np.searchsorted(x, [x[left] - margin, x[right] + margin]).tolist()
        if self._deepest:  # Rounded alike on both sides
            first, last = (
                int(np.abs(x - end).argmin()) for end in (x[left] - margin, x[right] + margin)
            )
        return min(first, left - least), max(last, right + least) + 1
