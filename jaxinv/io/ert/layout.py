"""Coordinates in metres, on a map or in degrees, and whether they lie along one line."""

import numpy as np
from jaxtyping import Float

from jaxinv.io.text import TextFile
from jaxinv.physics.ert.site import MAX_ELECTRODES, pairwise_distances

MAX_COORDINATE = 1e8
MAX_ELEVATION = 20_000.0  # Mines add 10 km to theirs. More than this is a northing.
# Electrodes may stray from a straight line by this share of its length.
STRAIGHTNESS = 0.02
# On a gently bent line, no chord is a smaller share of the way along it. One bend of 46° has this.
LEAST_CHORD = 0.92
STEEPEST_GROUND = 5.0  # rise over run, or 79°
LEAST_STACKED = 3  # Fewer electrodes above one another are more likely typing errors.
LEAST_IN_RING = 8
LARGEST_STEP_IN_DEGREES = 2e-3  # 220 m, or 2 mm if it were metres
EARTH_RADIUS, SQUARED_ECCENTRICITY = 6_378_137.0, 6.69438e-3  # WGS 84


def is_remote(x: np.ndarray) -> np.ndarray:
    """Instruments mark a remote electrode with a row of nines, or with a huge distance."""
    return (np.abs(x) >= MAX_COORDINATE) | np.isin(np.abs(x), 10.0 ** np.arange(5, 9) - 1)


def require_coordinates(file: TextFile, points: np.ndarray, lines: np.ndarray) -> None:
    for row in np.flatnonzero(~(np.abs(points) < MAX_COORDINATE).all(axis=1))[:1]:
        raise file.error(f"{points[row].tolist()} is no position on Earth", int(lines[row]))


def along_x(x: np.ndarray, z: np.ndarray | float = 0.0) -> np.ndarray:
    """(x, 0, z) along a new last axis."""
    return np.stack(np.broadcast_arrays(x, 0.0, z), axis=-1)


def is_on_map(x: np.ndarray, second: np.ndarray) -> bool:
    """Whether the second coordinate is a northing or a latitude, and so no elevation."""
    return bool(np.median(np.abs(second)) > MAX_ELEVATION) or (
        bool(np.ptp(second)) and _are_degrees(np.column_stack([x, second]))
    )


def in_metres(
    file: TextFile, points: Float[np.ndarray, "points 3"]
) -> Float[np.ndarray, "points 3"]:
    """(x, y, elevation), from points that may be in degrees or hold a map's y in place of z."""
    if not len(points) or not np.isfinite(points).all():
        return points
    x, y, z = points.T
    if not y.any() and is_on_map(x, z):
        file.note("the second coordinate is no elevation, so the line is taken as flat, on a map")
        y, z = z, y
    if not _are_degrees(np.column_stack([x, y])):
        return np.column_stack([x, y, z])
    if not y.any():
        raise file.error("x seems to be in degrees, which need both longitude and latitude")
    if np.abs(y).max() > 90:
        x, y = y, x
    latitude = np.radians(y.mean())
    file.note(
        f"the positions are taken as degrees, near longitude {x.mean():.4f} and latitude "
        f"{y.mean():.4f}, and are turned into metres"
    )
    flattening = 1 - SQUARED_ECCENTRICITY * np.sin(latitude) ** 2
    east = EARTH_RADIUS / flattening**0.5 * np.cos(latitude)
    north = EARTH_RADIUS * (1 - SQUARED_ECCENTRICITY) / flattening**1.5
    return np.column_stack([east * np.radians(x - x.min()), north * np.radians(y - y.min()), z])


def _are_degrees(plan: np.ndarray) -> bool:
    """As metres, they would be a tiny line far from the origin."""
    reach, extent = np.abs(plan).max(axis=0), np.ptp(plan, axis=0).max()
    if not (0 < 10 * extent < reach.max() <= 360 and reach.min() <= 90):
        return False
    # Electrodes in one borehole have no extent, or only that of rounding.
    steps = np.linalg.norm(np.diff(np.unique(plan, axis=0), axis=0), axis=1)
    return bool(1e-8 < np.median(steps) < LARGEST_STEP_IN_DEGREES)


def line_axes(positions: np.ndarray) -> np.ndarray:
    """The directions along and across the line, which runs from its first point to its last."""
    plan = positions[:, :2] - positions[:, :2].mean(axis=0)
    axes = np.linalg.svd(plan, full_matrices=False)[2]
    return axes if axes[0] @ (plan[-1] - plan[0]) >= 0 else -axes


def require_electrodes(file: TextFile, positions: np.ndarray, lines: np.ndarray) -> None:
    if not 2 <= len(positions) <= MAX_ELECTRODES:
        raise file.error(f"it has {len(positions)} electrodes, not 2 to {MAX_ELECTRODES:,}")
    require_coordinates(file, positions, lines)


def steep_neighbours(
    positions: Float[np.ndarray, "electrodes 3"], slope: float = STEEPEST_GROUND
) -> np.ndarray:
    """Whether each electrode's nearest is about straight above or below it."""
    distances = pairwise_distances(positions, positions)
    np.fill_diagonal(distances, np.inf)
    steps = positions[distances.argmin(axis=1)] - positions
    return np.abs(steps[:, 2]) > slope * np.hypot(*steps.T[:2])


def is_stacked(positions: Float[np.ndarray, "electrodes 3"]) -> bool:
    """Whether some electrodes are in boreholes."""
    is_sound = len(positions) <= MAX_ELECTRODES and np.isfinite(positions).all()
    return bool(
        is_sound and np.ptp(positions[:, 2]) and steep_neighbours(positions).sum() >= LEAST_STACKED
    )


def is_ring(points: Float[np.ndarray, "points 2"]) -> bool:
    """Whether the distinct points follow one closed, roundish outline at fairly even steps."""
    points = np.unique(points.round(6), axis=0)
    if len(points) < LEAST_IN_RING or min(len(np.unique(axis)) for axis in points.T) <= 2:
        return False
    places = (points - points.mean(axis=0)) @ [1, 1j]
    places = places[np.argsort(np.angle(places))]
    steps, radii = np.abs(places - np.roll(places, 1)), np.abs(places)
    is_closed = steps.max() < 2.5 * np.median(steps)
    # A path that also visits points inside the outline zigzags, and is far longer than a circle.
    return bool(is_closed and radii.min() > 0.4 * radii.max() and steps.sum() < 8 * radii.mean())


def is_surface_line(file: TextFile, positions: np.ndarray, lines: np.ndarray) -> bool:
    """Whether there are neither boreholes nor a 3-D layout."""
    require_electrodes(file, positions, lines)
    return not is_stacked(positions) and along_line(file, positions, lines) is not None


def on_line(
    file: TextFile, positions: Float[np.ndarray, "electrodes 3"], lines: np.ndarray
) -> Float[np.ndarray, "electrodes 2"]:
    """(x, y, z) as (distance, elevation), if they lie on the ground along one line."""
    require_electrodes(file, positions, lines)
    if (x := along_line(file, positions, lines)) is None:
        raise file.error("its distances need one line, but this is a 3-D layout", int(lines[0]))
    z, order = positions[:, 2], np.argsort(x, kind="stable")
    run, rise = np.diff(x[order]), np.abs(np.diff(z[order]))
    for gap in np.flatnonzero((rise > STEEPEST_GROUND * run) | (run == 0))[:1]:
        first, second = order[gap : gap + 2]
        cause = f"two electrodes are both at x = {x[first]:g}"
        if rise[gap]:
            cause = (
                f"electrodes at x = {x[first]:g} and {x[second]:g} have the elevations "
                f"{z[first]:g} and {z[second]:g}. If one is buried, give the ground"
            )
        raise file.error(cause, int(lines[second]))
    return np.column_stack([x, z])


def along_line(file: TextFile, positions: np.ndarray, lines: np.ndarray) -> np.ndarray | None:
    """The distances along a straight or gently bent line, or None for a 3-D layout."""
    x, y, z = positions.T
    if not np.ptp(y) or not np.ptp(x):
        return y if np.ptp(y) else x
    plan = positions[:, :2] - positions[:, :2].mean(axis=0)
    along, across = line_axes(positions) @ plan.T
    order, offset = np.argsort(along, kind="stable"), np.abs(across).max()
    stacked = is_stacked(positions)
    if offset <= STRAIGHTNESS * max(np.ptp(along), stacked * np.ptp(z)):
        ahead, aside, up = np.abs(np.diff([along[order], across[order], z[order]]))
        is_abreast = np.any(aside > STEEPEST_GROUND * ahead + up + 1e-9 * np.ptp(along))
        if not stacked and (is_abreast or np.mean(aside > ahead / 2) > 0.9):
            return None  # Lines that are long and close together
        return x if np.ptp(y) <= STRAIGHTNESS * np.ptp(x) else along - along.min()
    way = np.empty_like(along)
    way[order] = np.append(0, np.cumsum(np.linalg.norm(np.diff(plan[order], axis=0), axis=1)))
    ways, chords = np.abs(way[:, None] - way), np.linalg.norm(plan[:, None] - plan, axis=-1)
    # Between neighbours, the errors of a GPS receiver look like sharp bends.
    long = ways > way.max() / 5
    if stacked or (share := (chords[long] / ways[long]).min()) < LEAST_CHORD:
        is_off = np.abs(y - np.median(y)) > STRAIGHTNESS * np.ptp(x)
        if 0 < is_off.sum() <= 2 < len(y) / 4:
            file.note(
                f"it is taken as 3-D only for {is_off.sum()} of its electrodes, such as that on "
                f"line {lines[is_off][0]}, which lie off the others' line"
            )
        return None
    file.note(
        f"the line is bent, up to {offset:.3g} m off a straight one. It is taken as straight, "
        f"with x as the distance along it, which overstates spans by up to {1 / share - 1:.1%}"
    )
    return way
