"""The nodes along each axis of a survey's mesh."""

from typing import NamedTuple

import numpy as np

from jaxinv.physics.ert.site import BELOW, Site

LEAST_CELL = 0.75  # in steps. Electrodes that are closer along an axis cannot all get a node.
EVEN = 3  # A gap has even cells, unless graded ones would grow to half so many steps.


class Grading(NamedTuple):
    """A cell's width as a share of its distance from the electrodes."""

    fine: float  # where the data have resolution
    coarse: float  # in the padding beyond
    padding: float  # the distance to the outer walls, in lengths of the survey
    most_growth: float  # from one cell to the next

    def outward(self, step: float, distance: float, fine_distance: float = 0.0) -> np.ndarray:
        """The widths of cells that lead away from an electrode."""
        widths = [step]
        while (reach := sum(widths)) < distance:
            share = self.fine if reach < fine_distance else self.coarse
            widths.append(min(max(step, share * reach), self.most_growth * widths[-1]))
        return np.array(widths)

    def between(self, step: float, anchors: np.ndarray) -> np.ndarray:
        """The widths of cells that have a node at each anchor."""
        parts = [np.zeros(0)]
        for gap in np.diff(anchors):
            widths = np.ones(max(1, round(gap / step)))
            if gap * self.fine >= EVEN * step:
                half = self.outward(step, gap / 2, gap)
                widths = np.append(half, half[::-1])
            parts.append(widths * gap / widths.sum())
        return np.concatenate(parts)


GRADINGS = {2: Grading(0.15, 0.35, 60, np.inf), 3: Grading(0.25, 1.0, 20, 2.0)}


class Axes(NamedTuple):
    """Cells at the electrodes are as nearly square as can be, which the elements' order needs."""

    across: tuple[np.ndarray, ...]  # the nodes along each of the site's axes
    down: np.ndarray  # the nodes' depths below the ground
    water: np.ndarray  # their distances from the bed, or from the surface if electrodes float
    floats: bool
    step: float  # the height of cells at the electrodes
    length: float  # of the survey

    @property
    def node_count(self) -> int:
        return (len(self.down) + len(self.water) - 1) * int(np.prod(list(map(len, self.across))))


def design_axes(site: Site, refinement: int, most_nodes: float = np.inf) -> Axes:
    """With `refinement` cells between electrodes.

    To stay under `most_nodes`, cells widen to one spacing, first across the lines of a 3-D survey.
    """
    coordinates = site.coordinates
    if site.ndim == 2 and not site.depths.any():
        step = _dividing_step(np.diff(np.sort(coordinates[:, 0])), refinement)
    else:
        step = site.spacing / refinement
    axes = axes_for(site, np.full(site.ndim, step))
    if site.ndim == 2 or refinement == 1 or axes.node_count <= most_nodes:
        return axes
    along = np.abs(coordinates[site.distances.argmin(axis=1)] - coordinates).argmax(axis=1)
    steps = np.full(3, step)
    for axis in np.argsort(np.bincount(along, minlength=3)[:2]):
        steps[axis] = site.spacing
        if (axes := axes_for(site, steps)).node_count <= most_nodes:
            break
    return axes


def padded(
    core: np.ndarray, step: float, length: float, grading: Grading, fine_distance: float = 0.0
) -> np.ndarray:
    """The nodes, with those out to the walls."""
    side = np.cumsum(grading.outward(step, grading.padding * length, fine_distance))
    return np.concatenate([core[0] - side[::-1], core, core[-1] + side])


def axes_for(site: Site, steps: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> Axes:
    """With those widths of cells along each axis, at those electrodes."""
    *plan, depths = site.coordinates[chosen].T
    cover = site.cover[chosen]
    grading, step = GRADINGS[site.ndim], steps[-1]
    length = float(np.linalg.norm([*map(np.ptp, plan), np.abs(depths).max()]))

    def core(anchors: np.ndarray, step: float) -> np.ndarray:
        return anchors[0] + np.append(0, np.cumsum(grading.between(step, anchors)))

    def from_zero(values: np.ndarray, distance: float, fine_distance: float) -> np.ndarray:
        anchors = _anchors(np.append(0, values[values >= LEAST_CELL * step]), step, grading)
        nodes = core(np.append(0, anchors[anchors >= LEAST_CELL * step]), step)
        return np.append(
            nodes, nodes[-1] + np.cumsum(grading.outward(step, distance, fine_distance))
        )

    across = []
    for values, own in zip(plan, steps, strict=False):
        is_profile = site.ndim == 2 and not depths.any()
        anchors = np.sort(values) if is_profile else _anchors(values, own, grading)
        across.append(padded(core(anchors, own), own, length, grading))
    water, floats = np.zeros(1), bool(np.any((depths < 0) & (cover < BELOW * site.spacing)))
    if site.water_level is not None:
        deepest = site.water_level - site.ground[:, -1].min()
        water = from_zero(cover[depths < 0] if floats else -depths, deepest, length / 4)
        water = water[: np.searchsorted(water, deepest) + 1]
    down = from_zero(depths, grading.padding * length, length / 4)
    return Axes(tuple(across), down, water, floats, step, length)


def _anchors(values: np.ndarray, step: float, grading: Grading) -> np.ndarray:
    """The electrodes' coordinates that get nodes. Where they crowd, cells are even instead."""
    values, anchors = np.sort(values), []
    for run in np.split(values, np.flatnonzero(np.diff(values) * grading.fine >= EVEN * step) + 1):
        lines = np.split(run, np.flatnonzero(np.diff(run) >= LEAST_CELL * step) + 1)
        if max(map(np.ptp, lines)) < LEAST_CELL * step:
            anchors += map(np.median, lines)
        else:
            anchors += [*np.linspace(run[0], run[-1], round(np.ptp(run) / step) + 1)]
    return np.array(anchors)


def _dividing_step(gaps: np.ndarray, refinement: int) -> float:
    """The width of cells at the electrodes. Gaps that it does not divide call for a smaller one."""
    # One close pair of electrodes must not refine the whole profile without bound.
    gaps = gaps.clip(min=np.median(gaps) / 3)
    widths = gaps.min() / np.arange(refinement, 2 * refinement + 1)
    counts = gaps / widths[:, None]
    # This is about the relative error that stretching the cells adds between neighbours.
    error = (np.abs(counts / counts.round() - 1) / counts**2).max(axis=1)
    return widths[np.argmax(error <= max(0.004, error.min()))]
