"""Graded triangles in a convex outline, by Delaunay refinement and smoothing.

A symmetric outline is full of ties: four points on one circle, or two triangles of one size. If
rounding settled those, the cells would differ between machines. So each choice gets a slight bias,
in a direction that no symmetry shares, which is far above rounding and far below the cells' size.
"""

import contextvars
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxinv.mesh.simplices import Simplices, measures

GRADING = 0.3  # the growth of the edges with the distance from a focus
# An equilateral triangle's circumradius is 0.58 of its edge. Refinement leaves them up to this.
LARGEST_RADIUS = 0.75
SMOOTHING_PASSES = 6
# Zero gives the meshes on which checkpoints before format version 3 hold their models.
BIAS = contextvars.ContextVar("bias", default=np.pi * 1e-4)
SKEW = np.array([np.sqrt(2), np.sqrt(3)])


class Sizes(NamedTuple):
    """The length that edges should have: `finest` at the foci, and growing to `coarsest`."""

    coarsest: float
    finest: float
    foci: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        distances = scipy.spatial.KDTree(self.foci).query(points)[0]
        return np.minimum(self.coarsest, self.finest + GRADING * distances)


def divided(
    curve: Callable[[np.ndarray], np.ndarray], stops: np.ndarray, sizes: Sizes
) -> np.ndarray:
    """Arc lengths along a curve that are spaced as `sizes` asks, and include the sorted stops."""
    # Samples crowd toward the stops, where the sizes are smallest.
    shares, pieces = (1 - np.cos(np.linspace(0, np.pi, 1001))) / 2, [stops[:1]]
    for start, end in itertools.pairwise(stops):
        arcs = np.interp(shares, (0, 1), (start, end))
        edges = np.append(0, np.cumsum(np.diff(arcs) / sizes(curve((arcs[1:] + arcs[:-1]) / 2))))
        count = max(1, round(edges[-1] + BIAS.get()))
        pieces.append(np.interp(np.linspace(0, edges[-1], count + 1)[1:], edges, arcs))
    return np.concatenate(pieces)


def triangulated(
    fixed: np.ndarray, depth: Callable[[np.ndarray], np.ndarray], sizes: Sizes
) -> tuple[np.ndarray, Simplices]:
    """Points and triangles. The `fixed` points, which hold the outline's, come first.

    Args:
        depth: the distance of points from the outline, positive inside.
    """
    points = fixed
    while len(added := _circumcentres_to_add(points, depth, sizes)):
        points = np.concatenate([points, added])
    for _ in range(SMOOTHING_PASSES):
        cells = _delaunay(points)
        centroids = points[cells].mean(axis=1)
        weights = measures(points, cells) / sizes(centroids) ** 2
        totals = np.zeros((len(points), 3))
        np.add.at(totals, cells, np.c_[weights[:, None] * centroids, weights][:, None])
        points = np.concatenate([fixed, (totals[:, :2] / totals[:, 2:])[len(fixed) :]])
    return points, _delaunay(points)


def _delaunay(points: np.ndarray) -> Simplices:
    if not (bias := BIAS.get()):
        return scipy.spatial.Delaunay(points).simplices.astype(int)
    sheared = points + bias * np.outer(points[:, 1], SKEW)
    cells = np.sort(scipy.spatial.Delaunay(sheared).simplices.astype(int), axis=1)
    # The shear's rounding bends straight sides, which then get triangles of no area.
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    cells = cells[np.abs(np.linalg.det(edges)) > 1e-9 * np.sum(edges**2, axis=(1, 2))]
    return cells[np.lexsort(cells.T[::-1])]


def _circumcentres_to_add(
    points: np.ndarray, depth: Callable[[np.ndarray], np.ndarray], sizes: Sizes
) -> np.ndarray:
    """Of the triangles that are too large, with no two in one's circle."""
    corners = points[_delaunay(points)]
    edges = corners[:, 1:] - corners[:, :1]
    offsets = np.linalg.solve(edges, np.sum(edges**2, axis=2, keepdims=True) / 2)[..., 0]
    centres, radii = corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)
    bias = BIAS.get()
    wanted = (1 + bias) * sizes(centres)
    radii = radii * (1 + bias * (2 * np.e + centres @ SKEW / np.abs(points).max()))
    is_free = (radii > LARGEST_RADIUS * wanted) & (depth(centres) > 0.4 * wanted)
    tree, added = scipy.spatial.KDTree(centres), []
    for cell in np.argsort(-radii, kind="stable"):
        if is_free[cell]:
            added.append(cell)
            is_free[tree.query_ball_point(centres[cell], radii[cell])] = False
    return centres[added]
