"""The ground's elevation between and beyond known points."""

import numpy as np
import scipy  # It loads its triangulation when that is first used.
from jaxtyping import Float

Points = Float[np.ndarray, "points ndim"]


def elevation(points: Points, plan: Float[np.ndarray, "*places axes"]) -> np.ndarray:
    """Linear between the points, and level outward from their ends or their convex hull."""
    if not np.ptp(points[:, -1]):
        return np.full(plan.shape[:-1], points[0, -1])
    if points.shape[1] == 2:
        return np.interp(plan[..., 0], *points[np.argsort(points[:, 0], kind="stable")].T)
    centre = np.append(points[:, :2].mean(axis=0), 0)  # Map coordinates would cost digits.
    return _on_map(points - centre, plan.reshape(-1, 2) - centre[:2]).reshape(plan.shape[:-1])


def _on_map(points: Points, plan: np.ndarray) -> np.ndarray:
    _, spreads, axes = np.linalg.svd(points[:, :2], full_matrices=False)
    if len(points) < 3 or spreads[1] < 1e-6 * spreads[0]:
        return elevation(
            np.column_stack([points[:, :2] @ axes[0], points[:, 2]]), plan @ axes[:1].T
        )
    triangles = scipy.spatial.Delaunay(points[:, :2])
    holder = triangles.find_simplex(plan)
    maps = triangles.transform[holder]
    shares = np.einsum("pij,pj->pi", maps[:, :2], plan - maps[:, 2])
    heights = points[triangles.simplices[holder], 2]
    z = heights[:, 2] + np.sum(shares * (heights[:, :2] - heights[:, 2:]), axis=1)

    outside = np.flatnonzero(holder < 0)
    nearest = np.full(len(outside), np.inf)
    for start, end in points[triangles.convex_hull]:
        edge, offsets = end - start, plan[outside] - start[:2]
        along = (offsets @ edge[:2] / (edge[:2] @ edge[:2])).clip(0, 1)
        distance = np.hypot(*(offsets - along[:, None] * edge[:2]).T)
        z[outside] = np.where(distance < nearest, start[2] + along * edge[2], z[outside])
        nearest = np.minimum(nearest, distance)
    return z
