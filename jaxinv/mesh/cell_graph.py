"""A mesh's cells as a network, with a link across each inner face."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.linalg.segments import take
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.mesh.simplices import barycentric_gradients
from jaxinv.mesh.unstructured import Domain, Mesh
from jaxinv.solvers.default import sparse_solver
from jaxinv.solvers.system import System
from jaxinv.trees import replaced, to_device

OnFaces = Float[Array, "faces cells"]


class CellGraph(eqx.Module):
    """Arrays run over each cell's faces. Across a wall, a cell is its own neighbour."""

    neighbours: Int[Array, "faces cells"]
    mirrors: Int[Array, "faces cells"]  # the flattened place of each face, seen from the other side
    nearness: OnFaces  # one over the distance between the centres, or zero at a wall
    directions: Float[Array, "faces axes cells"]  # unit vectors toward the neighbours' centres
    pattern: SparseMatrix

    def __init__(self, mesh: Mesh) -> None:
        cells, (others, nearness, directions) = np.arange(len(mesh.cells)), links_of(mesh)
        back = np.argmax(others[:, others] == cells, axis=0)
        self.neighbours = to_device(others, np.int32)
        self.mirrors = to_device(back * len(cells) + others, np.int32)
        self.nearness, self.directions = to_device(nearness), to_device(directions)
        rows, columns = np.tile(cells, len(others) + 1), np.append(others, cells)
        self.pattern = SparseMatrix(rows, columns, np.zeros(len(rows)), len(cells), symmetric=True)

    def slopes(self, field: Array) -> OnFaces:
        """Toward the neighbours' centres."""
        return (take(field, self.neighbours) - field) * self.nearness

    def system(self, weights: Array, leak: Array) -> System:
        """For the matrix of the quadratic form Σ weights · slopes² + Σ leak · field²."""
        own = weights * self.nearness**2
        links = jnp.where(self.nearness > 0, own + own.ravel()[self.mirrors], 0)
        matrix = replaced(self.pattern, values=jnp.append(-links, links.sum(axis=0) + leak))
        # It only preconditions.
        solver = dataclasses.replace(sparse_solver(), on_failure="accept")
        return System(matrix, solver, matrix.size, matrix.dtype)


def links_of(grid: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `neighbours`, `nearness` and `directions` of a `CellGraph`, for flattened cells."""
    centers = np.reshape(grid.centers, (grid.ndim, -1))
    cells = np.arange(centers.shape[1])
    if isinstance(grid, Mesh):
        others = np.where(grid.neighbours.T < 0, cells, grid.neighbours.T)
    else:
        places, units = np.indices(grid.shape).reshape(grid.ndim, -1), np.eye(grid.ndim, dtype=int)
        moved = places[:, None] + np.hstack([units, -units])[..., None]
        others = np.asarray(np.ravel_multi_index(tuple(moved), grid.shape, mode="clip"))
    offsets = (centers[:, others] - centers[:, None]).swapaxes(0, 1)
    nearness = 1 / np.where(others == cells, np.inf, np.linalg.norm(offsets, axis=1))
    return others, nearness, offsets * nearness[:, None]


def gradient_maps(
    grid: Domain,
) -> tuple[Int[np.ndarray, "cells members"], Float[np.ndarray, "cells vectors axes members"]]:
    """Each cell with its neighbours, and maps from their values to vectors g, for Σ g · Θ g.

    The first is a Green-Gauss gradient that is exact for linear fields. The others hold what it
    misses of each slope, and leave no mode without energy. On an even grid that is the usual
    stencil. Least-squares gradients would make a field of right triangles anisotropic.
    """
    others, nearness, directions = links_of(grid)
    (faces, count), towards = others.shape, directions.transpose(2, 0, 1)
    normals = towards
    if isinstance(grid, Mesh):
        normals = -barycentric_gradients(grid.points, grid.cells)
    normals = (normals / np.where(nearness > 0, nearness, np.inf).T[..., None]).mT
    slopes = nearness.T[..., None] * np.hstack([-np.ones((faces, 1)), np.eye(faces)])
    gradient = np.linalg.pinv(normals @ towards, 1e-6) @ normals @ slopes
    missed = towards[..., None] * (slopes - towards @ gradient)[:, :, None]
    maps = np.concatenate([gradient[:, None], (grid.ndim / faces) ** 0.5 * missed], axis=1)
    return np.column_stack([np.arange(count), others.T]), maps
