"""The matrices and surveys of the benchmarks."""

from types import SimpleNamespace

import jax
import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.spatial

import jaxinv as ji


def conductivity(shape: tuple[int, ...]) -> np.ndarray:
    """A smooth random field with a contrast of 100."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return 100 ** ((field - field.min()) / np.ptp(field))


def dc_stencil(cells: tuple[int, ...]) -> ji.Stencil:
    ground = np.zeros(cells)
    ground[tuple(count // 2 for count in cells)] = 10
    return ji.diffusion_stencil(ji.Grid(cells), conductivity(cells), ground)


def wave_stencil() -> ji.Stencil:
    """9 points on 383 × 127 nodes with the absorbing layers, at 10 or more points a wavelength."""
    grid, point = ji.Grid((358, 102), 10.0), np.zeros((1, 2))
    model = ji.squared_slowness(1500 * conductivity(grid.shape) ** 0.2)
    return ji.Helmholtz(grid, 15.0, point, point).equations.matrix(model, 2 * np.pi * 15)


def mesh_matrix(nodes: int = 50_000) -> ji.SparseMatrix:
    """−∇² + 1 by linear elements on the Delaunay triangles of random points, in no order."""
    points = np.random.default_rng(0).uniform(size=(nodes, 2))
    cells = scipy.spatial.Delaunay(points).simplices
    edges = np.roll(points[cells], 1, axis=1) - np.roll(points[cells], -1, axis=1)
    areas = np.abs(np.linalg.det(edges[:, :2]))[:, None, None] / 2
    elements = edges @ edges.mT / (4 * areas) + areas * np.eye(3) / 3
    places = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
    summed = scipy.sparse.csr_array((elements.ravel(), places)).tocoo()
    return ji.SparseMatrix(summed.row, summed.col, summed.data, nodes, symmetric=True)


def right_hand_sides(matrix: scipy.sparse.csr_matrix, columns: int, dense: bool) -> np.ndarray:
    """Dipoles at random places, or noise everywhere."""
    b, rng = np.zeros((matrix.shape[0], columns), matrix.dtype), np.random.default_rng(0)
    for column in b.T:
        column[rng.choice(len(b), 2, replace=False)] = 1, -1
    return b + rng.normal(size=b.shape) if dense else b


def dc_survey(shape: tuple[int, ...], sources: int) -> SimpleNamespace:
    """Independent dipoles and 100 receivers, all at random, with data that are only noise."""
    rng = np.random.default_rng(0)
    a, b, receivers = (rng.uniform(0.1, 0.9, (n, len(shape))) for n in (sources, sources, 100))
    data = rng.normal(size=(100, sources))
    return SimpleNamespace(shape=shape, sources=(a, b), receivers=receivers, data=data, noise=1.0)


def demo_survey() -> tuple[ji.examples.DCExample, SimpleNamespace]:
    example, along = ji.examples.dc_square(jax.random.key(0)), np.arange(1, 64) / 64
    west, transform = np.column_stack([0 * along, along]), example.problem.transform
    return example, SimpleNamespace(
        shape=example.grid.shape,
        sources=(np.repeat(west, 63, axis=0), np.tile(west + np.array([1, 0]), (63, 1))),
        receivers=np.column_stack([np.tile(along, 2), np.repeat([0.0, 1.0], 63)]),
        data=example.data,
        noise=float(example.noise),
        bounds=(float(transform.lower), float(transform.upper)),
    )
