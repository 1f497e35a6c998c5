"""The mesh of the Helmholtz equation, one axis at a time: absorbing layers and point probes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxinv.linalg.rows import SparseRows
from jaxinv.linalg.stencil import SHARED_MASS
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.interpolation import Coordinates, Positions, lagrange_weights, nearest_nodes
from jaxinv.trees import array_module

INTERPOLATION_POINTS = 6
PROBE_POINTS = INTERPOLATION_POINTS + 2  # along an axis, with the neighbours that share their mass
# Up to so many points a wavelength, the PML's own widths serve. It is no round number, so that a
# uniform model does not lie just where the layer changes.
LONGEST_WAVE = 30 * np.pi
# The shared mass of a widened layer's cells. At 1/4 their growth would reflect nothing, but
# multigrid would not converge. The mild share keeps its speed, and suffices for one step in 3-D.
WIDE_SHARE, MILD_SHARE = 0.225, 0.15
MOST_WIDENINGS = 10


class Axis(NamedTuple):
    """The cells along one axis, with those of the absorbing layers."""

    widths: np.ndarray  # complex in a PML
    shared_mass: np.ndarray
    attenuation: np.ndarray  # γ in m (1 + iγ)
    padding: tuple[int, int]
    fixed_nodes: int  # leading nodes that are held at zero, and so are no unknowns

    def mass(self, step: int) -> np.ndarray:
        """Each cell's mass between a node and the one `step` away."""
        return self.widths * (self.shared_mass if step else 1 / 2 - self.shared_mass)

    def stiffness(self, step: int) -> np.ndarray:
        return (-1 if step else 1) / self.widths

    @property
    def wall_widths(self) -> np.ndarray:
        """Of the grid's first and last cell."""
        return np.abs(self.widths[[self.padding[0], -1 - self.padding[1]]])

    @property
    def coordinates(self) -> np.ndarray:
        """How far apart the unknowns lie, as a multigrid smoother feels it."""
        return np.append(0, np.cumsum(np.abs(self.widths)))[self.fixed_nodes :]


def padded_axes(grid: Grid, boundary: str, layer: int, free_surface: bool) -> list[Axis]:
    depth = (np.arange(layer) + 0.5) / layer
    stretch, attenuation = np.ones(layer, complex), np.zeros(layer)
    if boundary == "pml":
        stretch = _pml_stretch(depth)
    else:
        attenuation = 3 * np.expm1(3 * depth) / np.expm1(3)
    # A cell's impedance depends on (1/4 − share) · width². Holding that constant would leave no
    # reflection, but also modes that multigrid cannot smooth, so the share goes half of the way.
    # In 3-D, where multigrid is all there is, even that would double its steps.
    matching = 0.5 if grid.ndim == 2 else 0
    shared = SHARED_MASS + matching * (1 / 4 - SHARED_MASS) * (1 - stretch**-2)
    axes = []
    for axis, widths in enumerate(grid.widths):
        free = free_surface and axis == grid.ndim - 1
        before = 0 if free else layer
        axes.append(
            Axis(
                np.concatenate([widths[0] * stretch[:before][::-1], widths, widths[-1] * stretch]),
                np.concatenate([shared[:before][::-1], 0 * widths + SHARED_MASS, shared]),
                np.concatenate([attenuation[:before][::-1], 0 * widths, attenuation]),
                (before, layer),
                int(free),
            )
        )
    return axes


def widenings(axes: list[Axis], squared_wavenumbers: Array) -> Array:
    """By how many factors of four the longest wave at any layer exceeds `LONGEST_WAVE`.

    The layers change only at those factors, so the matrix is affine in m between them.
    """
    is_at_layer = np.zeros(squared_wavenumbers.shape, bool)
    for index, axis in enumerate(axes):
        np.moveaxis(is_at_layer, index, 0)[np.array([0, -1])[np.array(axis.padding) > 0]] = True
    least = jax.lax.stop_gradient(squared_wavenumbers).min(where=is_at_layer, initial=np.inf)
    wavelengths = LONGEST_WAVE * _finest_wall(axes) * 4.0 ** np.arange(MOST_WIDENINGS)
    return jnp.sum(least < (2 * np.pi / wavelengths) ** 2)


def widened(axes: list[Axis], count: int) -> list[Axis]:
    """With PMLs for so many `widenings`. A wall with wider cells needs fewer.

    The inner cells stay as they are, since sources and receivers reach into them.
    """
    inner, found = PROBE_POINTS // 2, []
    for axis in axes:
        widths, shared = axis.widths.copy(), axis.shared_mass.copy()
        for outward, layer, wall in zip((-1, 1), axis.padding, axis.wall_widths, strict=True):
            steps = count - int(np.log2(wall / _finest_wall(axes)) / 2)
            if steps <= 0 or layer <= inner:
                continue
            anchor, *outer = np.arange(len(widths))[::outward][inner - layer - 1 :]
            # The layer grows more slowly than the wave, which grazes it for fewer wavelengths.
            ratio = 2 ** (1.5 * steps - 1) * widths[outer[-1]] / widths[anchor]
            # Cells that grow by equal ratios serve all lengths from a cell to a wavelength alike.
            widths[outer] = widths[anchor] * ratio ** np.linspace(0, 1, len(outer) + 1)[1:]
            shared[outer] = MILD_SHARE if len(axes) == 3 and steps == 1 else WIDE_SHARE
        found.append(axis._replace(widths=widths, shared_mass=shared))
    return found


def _finest_wall(axes: list[Axis]) -> float:
    pairs = (pair for axis in axes for pair in zip(axis.wall_widths, axis.padding, strict=True))
    return float(min(width for width, layer in pairs if layer))


def _pml_stretch(depth: np.ndarray) -> np.ndarray:
    """Complex cell widths that suit waves from 5 points a wavelength to `LONGEST_WAVE`.

    Each wave dies out where the cells have grown to a fair share of its wavelength: short ones in
    the first term, long and grazing ones in the others. The real part damps evanescent waves.
    """
    return 1 + np.exp(1j * np.radians(50)) * (6 * depth**1.5 + 100 * depth**6 + 600 * depth**20)


def point_probes(grid: Grid, axes: list[Axis], points: Positions) -> SparseRows:
    """Rows that read the wave at `points`. Their transposes are unit point sources."""
    return functools.reduce(SparseRows.kron, map(_along, grid.nodes, axes, points.T))


def node_probes(axes: list[Axis]) -> scipy.sparse.csr_array:
    """Rows that read the wave at every node of the grid."""
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, map(_at_nodes, axes)))


def _at_nodes(axis: Axis) -> scipy.sparse.csr_array:
    widths, first = _continued(axis)
    nodes = np.arange(first, len(widths) + 1 - axis.padding[1])[:, None]
    return _half_mass(axis, nodes, np.ones(nodes.shape)).to_scipy()


def _along(nodes: np.ndarray, axis: Axis, x: Coordinates) -> SparseRows:
    """Polynomial interpolation: a straight line would lose 5% at ten points a wavelength.

    It reaches beyond the walls, so as to stay centred. One-sided, it would give distant nodes large
    weights, and be up to 45% off at three cells from a source, where the wave is singular.
    """
    widths, first = _continued(axis)
    places = np.append(0, np.cumsum(np.real(widths)))  # A PML's first cells are nearly real.
    places -= places[first]
    places[first : first + len(nodes)] = nodes  # without the sum's rounding
    nearest = nearest_nodes(places, x, INTERPOLATION_POINTS)
    return _half_mass(axis, nearest, lagrange_weights(places, nearest, x))


def _continued(axis: Axis) -> tuple[np.ndarray, int]:
    """The widths, after their mirror image at a free surface, and how many precede the grid's."""
    if axis.fixed_nodes:
        return np.append(axis.widths[::-1], axis.widths), len(axis.widths)
    return axis.widths, axis.padding[0]


def _half_mass(axis: Axis, nodes: Coordinates, weights: Coordinates) -> SparseRows:
    """Rows of successive `_continued` nodes, times the root of the mass matrix over the lumped one.

    Without the mass matrix, amplitudes are 3% too large at ten points a wavelength. Sources and
    receivers take half of it each, which keeps the data reciprocal.
    """
    xp, (widths, first) = array_module(weights), _continued(axis)
    sides = np.pad(np.abs(widths), 1)
    below, above = (
        SHARED_MASS * side / (sides[:-1] + sides[1:]) for side in (sides[:-1], sides[1:])
    )
    spread = [
        xp.pad(weights * xp.asarray(band)[nodes], ((0, 0), (shift, 2 - shift)))
        for shift, band in enumerate((below, 1 - below - above, above))
    ]
    weights, nodes = (
        spread[0] + spread[1] + spread[2],
        nodes[:, :1] + np.arange(-1, nodes.shape[1] + 1),
    )
    if axis.fixed_nodes:  # The wave is odd about a free surface.
        weights, nodes = weights * xp.sign(nodes - first), xp.abs(nodes - first) - 1
    unknowns = len(axis.coordinates)
    return SparseRows(xp.clip(nodes, 0, unknowns - 1), weights, unknowns)
