"""Multilinear elements whose quadrature cancels their leading error.

The stiffness is integrated at ±√(2/3) and the mass at Gauss's ±√(1/3). With the mesh's adjusted
wavenumbers, the leading error on square cells is then a multiple of the squared 3-D Laplacian,
which vanishes away from the source. That leaves a tenth of the usual error between neighbours.
"""

import functools
import itertools
import math

import numpy as np

from jaxinv.linalg.stencil import along_axis
from jaxinv.physics.ert.mesh import SiteMesh

LEAST_POINT = 0.1  # At the midpoint itself, a cell would have hourglass modes.


def corners_of(ndim: int) -> list[tuple[int, ...]]:
    return list(itertools.product((0, 1), repeat=ndim))


def corner_pairs(ndim: int) -> list[tuple[int, ...]]:
    """The upper triangle of an element's matrix."""
    return list(itertools.combinations_with_replacement(range(2**ndim), 2))


def element_matrices(mesh: SiteMesh) -> tuple[np.ndarray, np.ndarray | None]:
    """Stiffness and, in 2-D, mass for unit conductivity, of shape (`corner_pairs`, *cells)."""
    ndim, shape = mesh.grid.ndim, mesh.grid.shape
    signs, points = 2 * np.array(corners_of(ndim)) - 1, _quadrature_points(mesh)
    heights = np.stack([mesh.nodes[..., -1][_at(corner, shape)] for corner in corners_of(ndim)])
    heights -= heights[0].copy()
    halves = [along_axis(widths / 2, axis, ndim) for axis, widths in enumerate(mesh.grid.widths)]
    pairs = corner_pairs(ndim)
    stiffness = np.zeros((len(pairs), *shape))
    mass = np.zeros(stiffness.shape) if ndim == 2 else None
    for side in signs:
        values = [[(1 + s * q) / 2 for s, q in zip(c * side, points, strict=True)] for c in signs]
        slopes = [
            [sign[axis] / 2 * math.prod(own[:axis] + own[axis + 1 :]) for axis in range(ndim)]
            for sign, own in zip(signs, values, strict=True)
        ]
        *rises, fall = (
            sum(own[axis] * z for own, z in zip(slopes, heights, strict=True))
            for axis in range(ndim)
        )
        volume = np.abs(fall) * math.prod(halves[:-1])
        # Only z is deformed, so a horizontal derivative is the one along the row, less a slope's.
        gradients = np.empty((len(signs), ndim, *shape))
        for gradient, own in zip(gradients, slopes, strict=True):
            gradient[-1] = own[-1] / fall
            for axis, rise in enumerate(rises):
                gradient[axis] = (own[axis] - rise * gradient[-1]) / halves[axis]
        gradients *= np.sqrt(volume)
        for entry, (first, second) in zip(stiffness, pairs, strict=True):
            entry += np.einsum("a...,a...", gradients[first], gradients[second])
        if mass is not None:
            shares = ((1 + signs * side / np.sqrt(3)) / 2).prod(axis=1)
            mass += np.multiply.outer(shares[np.array(pairs)].prod(axis=1), volume)
    if ndim == 3:
        _add_far_field(mesh, stiffness)
    return stiffness, mass


def _quadrature_points(mesh: SiteMesh) -> list[np.ndarray]:
    """For each axis, and each cell along it.

    Beyond the electrodes of a 3-D mesh, they keep their distance from the cell's middle. All cells
    then have the same impedance, so fast growth reflects nothing.
    """
    ndim, points = mesh.grid.ndim, []
    nodes = [*mesh.axes.across, mesh.grid.nodes[-1] - mesh.grid.nodes[-1][mesh.water_rows]]
    for axis, (x, electrodes) in enumerate(
        zip(nodes, mesh.site.coordinates[mesh.chosen].T, strict=True)
    ):
        widths, shares = np.diff(x), np.ones(len(x) - 1)
        if ndim == 3:
            after = np.flatnonzero(x[1:] > max(electrodes.max(), x[0] if axis < 2 else 0) + 1e-6)
            shares[after] = widths[after[0]] / widths[after]
            if axis < 2:
                before = np.flatnonzero(x[:-1] < electrodes.min() - 1e-6)
                shares[before] = widths[before[-1]] / widths[before]
        points.append(
            along_axis((np.sqrt(2 / 3) * shares.clip(max=1)).clip(LEAST_POINT), axis, ndim)
        )
    return points


def _add_far_field(mesh: SiteMesh, stiffness: np.ndarray) -> None:
    """Dey and Morrison's Robin condition on the walls, which 1/r from the middle satisfies."""
    nodes = [*(each - (each[0] + each[-1]) / 2 for each in mesh.axes.across), mesh.grid.nodes[2]]
    squares = functools.reduce(np.add.outer, map(np.square, nodes))
    plan = [along_axis(widths, axis, 3) for axis, widths in enumerate(mesh.grid.widths[:2])]
    for number, corner in enumerate(corners_of(3)):
        own, diagonal = (
            _at(corner, mesh.grid.shape),
            stiffness[corner_pairs(3).index((number, number))],
        )
        widths = [*plan, -np.diff(mesh.nodes[..., 2][own[:2]], axis=-1)]
        for axis in range(3 if corner[2] else 2):  # The top insulates.
            wall = (slice(None),) * axis + (-corner[axis],)
            areas, reach = math.prod(widths) / widths[axis], abs(nodes[axis][-corner[axis]])
            diagonal[wall] += reach * areas[wall] / 4 / squares[own][wall]


def _at(corner: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The nodes at that corner of each cell."""
    return tuple(slice(first, first + count) for first, count in zip(corner, shape, strict=True))
