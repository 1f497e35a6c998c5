"""Meshes of rectangles, discs and cylinders, refined toward electrodes."""

import contextvars
import functools
import itertools
from collections.abc import Callable
from typing import ParamSpec

import numpy as np

from jaxinv.mesh.triangulation import BIAS, GRADING, Sizes, divided, triangulated
from jaxinv.mesh.unstructured import Mesh
from jaxinv.validation import (
    HostArray,
    require,
    require_count,
    require_finite,
    require_positive,
    require_shape,
)

ELECTRODE = "electrode"  # Their boundaries are named by this word and a number.
MOST_CELLS = 5e6

Arguments = ParamSpec("Arguments")


def _with_recipe(generate: Callable[Arguments, Mesh]) -> Callable[Arguments, Mesh]:
    @functools.wraps(generate)
    def generated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Mesh:
        mesh = generate(*args, **kwargs)
        mesh._recipe = functools.partial(generated, *args, **kwargs)
        return mesh

    return generated


def mesh_of_version_2(mesh: Mesh) -> Mesh | None:
    """What the call that made this mesh gave when checkpoints had that format, or an older one."""
    context = contextvars.copy_context()
    context.run(BIAS.set, 0.0)
    return None if mesh._recipe is None else context.run(mesh._recipe)


@_with_recipe
def rectangle_mesh(
    extent: HostArray,
    *,
    size: float | None = None,
    electrodes: HostArray | None = None,
    finest: float | None = None,
) -> Mesh:
    """A triangular `Mesh` of [0, width] × [0, height], refined toward any electrodes.

    Its boundaries are named "left", "right", "bottom" and "top". All lengths share one unit.

    Args:
        extent: (width, height).
        size: the length of the edges far from electrodes. By default a tenth of the shorter side.
        electrodes: points of shape (count, 2), on the sides or inside, which become nodes.
        finest: the length of the edges at the electrodes. By default a quarter of `size`, or half
            the distance between the closest two if that is less.

    Examples:
        >>> mesh = ji.rectangle_mesh((20, 10), size=2.5)
        >>> round(float(mesh.volumes.sum())), sorted(mesh.boundaries)
        (200, ['bottom', 'left', 'right', 'top'])
    """
    require_shape("extent", extent, (2,), "the width and the height")
    require_positive("extent", extent)
    far = np.asarray(extent, float)
    foci = np.zeros((0, 2)) if electrodes is None else _checked_points(electrodes, far)
    gaps = np.linalg.norm(foci[:, None] - foci, axis=-1)
    closest = gaps[gaps > 0].min(initial=np.inf)
    sizes = _sizes(far.min() / 10 if size is None else size, finest, closest / 2, foci, far)

    corners = far * np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    outline, marks = [], {}
    for name, (start, end) in zip(
        ("bottom", "right", "top", "left"), itertools.pairwise(corners), strict=True
    ):
        along = int(start[0] == end[0])
        level = start[1 - along]

        def side(arcs: np.ndarray, along: int = along, level: float = level) -> np.ndarray:
            return np.insert(arcs[:, None], 1 - along, level, axis=1)

        stops = np.unique([0, far[along], *foci[foci[:, 1 - along] == level, along]])
        outline.append(side(divided(side, stops, sizes)))
        marks[name] = lambda *center, axis=1 - along, level=level: center[axis] == level
    fixed = np.unique(np.concatenate([*outline, foci]), axis=0)
    fixed = fixed[np.argsort(fixed @ (1, BIAS.get()), kind="stable")]
    points, cells = triangulated(fixed, lambda p: np.minimum(p, far - p).min(axis=1), sizes)
    return Mesh(points, cells, boundaries=marks)


@_with_recipe
def disc_mesh(
    radius: float = 1.0,
    *,
    size: float | None = None,
    electrodes: int | HostArray = 0,
    width: float | None = None,
    finest: float | None = None,
) -> Mesh:
    """A triangular `Mesh` of a disc about the origin, refined toward electrodes on its rim.

    Its boundaries are named "electrode 0", "electrode 1" and so on, as `EIT` expects.

    Args:
        radius: of the disc, in the unit of all the other lengths.
        size: the length of the edges far from electrodes. By default a tenth of the radius.
        electrodes: the angles of their centres, in radians counterclockwise from +x; or their
            number, for equal steps from 0.
        width: of an electrode, along the rim. By default half of the least step between them.
        finest: the length of the edges at the electrodes' ends. By default a quarter of `size`,
            or of `width` if that is less.

    Examples:
        >>> mesh = ji.disc_mesh(electrodes=8)
        >>> round(float(mesh.volumes.sum()), 2), len(mesh.boundaries)
        (3.14, 8)
    """
    require_positive("radius", radius)
    angles, half = _checked_angles(electrodes, width, radius)

    def rim(arcs: np.ndarray) -> np.ndarray:
        return radius * np.stack([np.cos(arcs / radius), np.sin(arcs / radius)], axis=-1)

    ends = np.append(angles - half, angles + half) % (2 * np.pi)
    # An end at the angle 0 comes first, whichever way it was rounded.
    ends = np.sort(np.where(ends > 2 * np.pi - 1e-6 * BIAS.get(), 0, ends)) * radius
    size = radius / 10 if size is None else size
    sizes = _sizes(size, finest, half * radius / 2, rim(ends), np.full(2, 2 * radius))
    sizes = sizes._replace(coarsest=min(size, radius))
    stops = ends if len(ends) else np.zeros(1)
    outline = rim(divided(rim, np.append(stops, stops[0] + 2 * np.pi * radius), sizes)[:-1])
    fixed = np.concatenate([outline, [(0, 0)]])
    points, cells = triangulated(fixed, lambda p: radius - np.linalg.norm(p, axis=1), sizes)
    marks = {
        f"{ELECTRODE} {number}": lambda x, y, angle=angle: _is_within(x, y, angle, half)
        for number, angle in enumerate(angles)
    }
    return Mesh(points, cells, boundaries=marks)


@_with_recipe
def cylinder_mesh(
    radius: float = 1.0,
    height: float = 1.0,
    *,
    size: float | None = None,
    electrodes: int | HostArray = 0,
    width: float | None = None,
    rings: HostArray | None = None,
    electrode_height: float | None = None,
    finest: float | None = None,
) -> Mesh:
    """A tetrahedral `Mesh` of a cylinder, with rings of rectangular electrodes on its wall.

    It is a `disc_mesh` extruded from z = 0 up. Its boundaries are "bottom", "top" and the
    electrodes, which are numbered ring after ring.

    Args:
        radius: of the cylinder, in the unit of all the other lengths.
        height: of the cylinder.
        size: the length of the edges far from electrodes. By default a fifth of the radius.
        electrodes: those of each ring: their angles in radians, or their number.
        width: of an electrode, along the rim. By default half of the least step between them.
        rings: the heights of the electrodes' centres. By default there is one ring, halfway up.
        electrode_height: by default their width. It may be the whole height.
        finest: the length of the edges at the electrodes' rims. By default a quarter of the least
            of `size` and the electrodes' width and height.

    Examples:
        >>> mesh = ji.cylinder_mesh(size=0.5, electrodes=4)
        >>> mesh.ndim, list(mesh.boundaries)
        (3, ['bottom', 'top', 'electrode 0', 'electrode 1', 'electrode 2', 'electrode 3'])
    """
    require_positive("radius", radius)
    require_positive("height", height)
    size, (angles, half) = (
        radius / 5 if size is None else size,
        _checked_angles(electrodes, width, radius),
    )
    tall = 2 * half * radius if electrode_height is None else electrode_height
    levels = _checked_rings(height / 2 if rings is None else rings, tall, height, len(angles))
    ends = np.append(levels - tall / 2, levels + tall / 2).clip(0, height)
    extent = np.array([2 * radius, 2 * radius, height])
    sizes = _sizes(size, finest, min(half * radius, tall / 2) / 2, ends[:, None], extent)
    disc = disc_mesh(radius, size=size, electrodes=electrodes, width=width, finest=sizes.finest)
    heights = divided(lambda z: z[:, None], np.unique([0, height, *ends]), sizes)

    if (cells := 3 * len(disc.cells) * (len(heights) - 1)) > MOST_CELLS:
        raise ValueError(
            f"This cylinder would have {cells:.0e} cells, in {len(heights) - 1} layers. Raise "
            f"finest, which is {sizes.finest:g}, or use fewer rings or larger electrodes."
        )
    count = len(disc.points)
    points = np.c_[np.tile(disc.points, (len(heights), 1)), heights.repeat(count)]
    # With the corners in order of number, neighbouring prisms split their common face alike.
    lower = np.sort(disc.cells, axis=1)
    prisms = np.c_[lower, lower + count] + count * np.arange(len(heights) - 1)[:, None, None]
    cells = prisms[..., [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    slack = 1e-9 * height
    marks = {"bottom": lambda x, y, z: z < slack, "top": lambda x, y, z: z > height - slack}
    for number, (level, angle) in enumerate(itertools.product(levels, angles)):
        marks[f"{ELECTRODE} {number}"] = lambda x, y, z, level=level, angle=angle: (
            _is_within(x, y, angle, half) & (np.abs(z - level) < tall / 2 - slack)
        )
    return Mesh(points, cells, boundaries=marks)


def _is_within(x: np.ndarray, y: np.ndarray, angle: float, half: float) -> np.ndarray:
    return np.abs(np.angle((x + 1j * y) * np.exp(-1j * angle))) < half


def _sizes(
    size: float, finest: float | None, detail: float, foci: np.ndarray, extent: np.ndarray
) -> Sizes:
    require_positive("size", size)
    finest = min(size / 4, detail) if finest is None else finest
    require_positive("finest", finest)
    if (cells := len(extent) * np.prod(extent / size)) > MOST_CELLS:
        raise ValueError(
            f"size={size:g} would give about {cells:.0e} cells. It is the length of an edge, in "
            "the unit of the other lengths."
        )
    # Edges grow with the distance from a focus, so each doubling adds as many triangles.
    if (cells := 2 * np.pi / GRADING**2 * len(foci) * np.log(size / finest)) > MOST_CELLS:
        raise ValueError(f"finest={finest:g} at so many electrodes would give {cells:.0e} cells.")
    return Sizes(size, finest, foci)


def _checked_points(electrodes: HostArray, far: np.ndarray) -> np.ndarray:
    """Those that miss a side by rounding are put on it."""
    require_finite("electrodes", electrodes)
    points = np.array(electrodes, float)
    require_shape("electrodes", points, (*points.shape[:1], 2), "a row for each point")
    for side in (np.zeros(2), far):
        points = np.where(np.abs(points - side) < 1e-6 * far, side, points)
    box = f"[0, {far[0]:g}] × [0, {far[1]:g}]"
    require("electrodes", points, lambda p: (p >= 0) & (p <= far), f"lie in the rectangle, {box}")
    return points


def _checked_angles(
    electrodes: int | HostArray, width: float | None, radius: float
) -> tuple[np.ndarray, float]:
    """The electrodes' centres, and half of the angle that each covers."""
    if np.ndim(electrodes) == 0:
        require_count("electrodes", electrodes, least=0)
        electrodes = np.linspace(0, 2 * np.pi, int(np.asarray(electrodes)), endpoint=False)
    require_finite("electrodes", electrodes)
    angles = np.ravel(electrodes).astype(float)
    if not len(angles):
        return angles, np.inf
    order = np.argsort(angles % (2 * np.pi))
    around = angles[order] % (2 * np.pi)
    steps = np.diff(around, append=around[0] + 2 * np.pi)
    if width is not None:
        require_positive("width", width)
    covered = steps.min() / 2 if width is None else width / radius
    if not covered < steps.min() * (1 - 1e-6):
        first, second = np.roll(order, -steps.argmin())[[0, 1 % len(order)]]
        raise ValueError(
            f"The electrodes {first} and {second} touch: their centres are "
            f"{radius * steps.min():g} apart, and their width is {radius * covered:g}."
        )
    return angles, covered / 2


def _checked_rings(rings: HostArray, tall: float, height: float, per_ring: int) -> np.ndarray:
    if not per_ring:
        return np.zeros(0)
    require_positive("electrode_height", tall)
    levels, room = np.ravel(rings).astype(float), (height - tall) / 2 + 1e-9 * height
    rule = f"leave room for electrodes of height {tall:g} between 0 and {height:g}"
    require("rings", levels, lambda z: np.abs(z - height / 2) <= room, rule)
    if (np.diff(np.sort(levels)) <= tall).any():
        raise ValueError(f"rings must be further apart than the electrodes' height, {tall:g}.")
    return levels
