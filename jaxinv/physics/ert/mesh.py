"""Quadrilaterals or hexahedra that follow the ground, made from a survey's geometry."""

import functools

import numpy as np
import scipy.sparse

from jaxinv.mesh.grid import Grid
from jaxinv.physics.ert.axes import Axes, design_axes
from jaxinv.physics.ert.site import Site
from jaxinv.physics.ert.wavenumbers import wavenumber_quadrature

PINCHED = 1e-5  # in steps: the height left to cells of water where there is none


class SiteMesh:
    """Columns of cells, with any water in their first rows.

    Attributes:
        chosen: the site's electrodes that it serves, with any repeats.
        grid: the cells, in distance from the first walls and from the top.
        nodes: their corners, in the electrodes' coordinates.
    """

    def __init__(self, site: Site, axes: Axes, chosen: np.ndarray | None = None) -> None:
        self.chosen = np.arange(len(site.depths)) if chosen is None else chosen
        self.is_whole = chosen is None
        self.site, self.axes, self.water_rows = site, axes, len(axes.water) - 1
        water = np.diff(axes.water)[:: 1 if axes.floats else -1]
        widths = [*map(np.diff, axes.across), np.append(water, np.diff(axes.down))]
        self.grid = Grid([len(each) for each in widths], widths)
        plan = np.stack(np.meshgrid(*axes.across, indexing="ij"), axis=-1) @ site.axes
        ground = site.elevation(plan)[..., None]
        top = site.under_air(ground)
        wet = top - axes.water if axes.floats else ground + axes.water[::-1]
        wet = wet.clip(ground, top) + PINCHED * axes.step * np.arange(len(axes.water))[::-1]
        z = np.concatenate([wet[..., :-1], ground - axes.down], axis=-1)[..., None]
        self.nodes = np.concatenate([plan[..., None, :].repeat(z.shape[-2], axis=-2), z], axis=-1)

    @classmethod
    def of(cls, site: Site, refinement: int, most_nodes: float = np.inf) -> "SiteMesh":
        return cls(site, design_axes(site, refinement, most_nodes))

    @property
    def has_all_on_nodes(self) -> bool:
        """Whether no electrode on or in the ground is more than a tenth of a cell from a node."""
        nodes = zip((*self.axes.across, self.axes.down), self.site.coordinates.T, strict=True)
        places = np.array([np.interp(own, x, np.arange(len(x))) for x, own in nodes])
        return bool(np.abs(places - places.round()).max() <= 0.1)

    @functools.cached_property
    def wavenumbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a profile: k² / (1 + k²h²/12) for cells of width h, and their fields' weights."""
        site = self.site
        gaps = site.distances if site.depths.any() else np.diff(np.sort(site.electrodes[:, 0]))
        wavenumbers, weights = wavenumber_quadrature(gaps.min(), self.axes.length)
        # A uniform earth gives K₀(k r) / πσ for each wavenumber, and 1 / 2πσr in space.
        return wavenumbers**2 / (1 + (wavenumbers * self.axes.step) ** 2 / 12), weights / 2

    def probes(self) -> scipy.sparse.coo_array:
        """For each chosen electrode, the weights of the nodes that stand for it."""
        site, rows = self.site, []
        for *plan, depth in site.coordinates[self.chosen]:
            step = None if site.is_plain else self.axes.step
            parts = [_weights(*each, step) for each in zip(self.axes.across, plan, strict=True)]
            z = self.nodes[*(places[weights.argmax()] for places, weights in parts), :, -1]
            parts.append(self._vertical_weights(z[self.water_rows] - z, depth))
            places, weights = zip(*parts, strict=True)
            numbers = np.ravel_multi_index(np.ix_(*places), self.grid.node_shape)
            rows.append((numbers.ravel(), functools.reduce(np.multiply.outer, weights).ravel()))
        numbers, weights = map(np.concatenate, zip(*rows, strict=True))
        probes = np.arange(len(rows)).repeat([len(own) for own, _ in rows])
        return scipy.sparse.coo_array(
            (weights, (probes, numbers)), (len(rows), self.axes.node_count)
        )

    def _vertical_weights(self, depths: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """They stay in the earth or in the water, since the potential has a kink between them."""
        bed, step = self.water_rows, self.axes.step
        if depth == 0:
            return np.array([bed]), np.ones(1)
        if depth > 0:
            places, weights = _weights(depths[bed:], depth, step)
            return places + bed, weights
        distinct = np.flatnonzero(np.diff(depths[: bed + 1], prepend=-np.inf) > step / 10)
        if self.axes.floats and np.isin(depth, self.site.depths[self.site.cover < step / 100]):
            return np.zeros(1, int), np.ones(1)
        places, weights = _weights(depths[distinct], max(depth, depths[0]), step)
        return distinct[places], weights


def _weights(nodes: np.ndarray, place: float, step: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Nodes along one axis, and weights that interpolate to third order.

    Cells of width h add (h² − step²) / 12 times a second derivative to the potential's error. A
    spread of that variance, at the source and at the receiver, cancels it.
    """
    nearest = int(np.abs(nodes - place).argmin())
    width = np.mean(np.diff(nodes[max(nearest - 1, 0) : nearest + 2]) ** 2) ** 0.5
    variance = 0 if step is None else (1 - (step / width) ** 2) / 12
    is_on_node = abs(nodes[nearest] - place) < 1e-3 * width
    if step is None or len(nodes) == 1 or (is_on_node and abs(variance) < 1e-4):
        return np.array([nearest]), np.ones(1)
    count = min(3 if is_on_node else 4, len(nodes))
    first = nearest - 1 - (not is_on_node and place < nodes[nearest])
    places = np.arange(count) + np.clip(first, 0, len(nodes) - count)
    moments = np.vander((nodes[places] - place) / width, increasing=True).T
    return places, np.linalg.solve(moments, np.array([1, 0, variance, 0])[:count])
