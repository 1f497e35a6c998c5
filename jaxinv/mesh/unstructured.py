"""Meshes of triangles or tetrahedra."""

import copy
import functools
import hashlib
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv.mesh import simplices
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.mesh.location import locate
from jaxinv.trees import is_traced
from jaxinv.validation import HostArray, require, require_finite, require_instance, warn

# A function of the centres' coordinates, as in `lambda x, y: y > 0`, or an array.
Mark = Callable[..., HostArray] | HostArray
# The name of a marked boundary, a `Mark` of faces, or None for the whole boundary.
Boundary = str | Mark | None

ROUNDING = 1e-6  # of a cell's height
NUDGE = 1e-4  # of a cell's height: so far beyond an outer face there must be no cell
CHORD = 0.1  # of a cell's height: by this much a curved boundary may lie outside its polygon


@runtime_checkable
class ScikitMesh(Protocol):
    p: np.ndarray
    t: np.ndarray
    facets: np.ndarray
    boundaries: Mapping[str, np.ndarray] | None
    subdomains: Mapping[str, np.ndarray] | None


@jax.tree_util.register_static
class Mesh:
    """An unstructured mesh of triangles or tetrahedra. Models hold one value a cell.

    Cells may have either orientation. Flat, repeated and folded cells, unused nodes and a mesh
    in several pieces are refused, by their index. Hanging nodes and other cracks get a warning.

    Args:
        points: the nodes' coordinates, of shape (nodes, 2) or (nodes, 3).
        cells: each cell's node numbers, from 0, of shape (cells, 3) or (cells, 4).
        regions: named sets of cells: their numbers, a mask, or a function of their centres, such
            as `lambda x, y: y > 0`.
        boundaries: named sets of faces of the outer boundary: a row of node numbers for each, or a
            function of their centres.

    Attributes:
        points: the nodes' coordinates, of shape (nodes, ndim).
        cells: each cell's node numbers, in positive orientation, of shape (cells, ndim + 1).
        regions: for each name, a mask of the cells.
        boundaries: for each name, the faces' node numbers, of shape (faces, ndim).

    Examples:
        >>> points, cells = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
        >>> mesh = ji.Mesh(points, cells, boundaries={"top": lambda x, y: y == 1})
        >>> print(mesh.volumes, mesh.locate([(0.2, 0.7), (2.0, 0.0)]), len(mesh.faces("top")))
        [0.5 0.5] [ 1 -1] 1
    """

    points: Float[np.ndarray, "nodes ndim"]
    cells: Int[np.ndarray, "cells corners"]
    regions: dict[str, Bool[np.ndarray, " cells"]]
    boundaries: dict[str, Int[np.ndarray, "faces ndim"]]
    _recipe: Callable[[], "Mesh"] | None = None  # the call that generated it, for old checkpoints

    def __init__(
        self,
        points: HostArray,
        cells: HostArray,
        *,
        regions: Mapping[str, Mark] | None = None,
        boundaries: Mapping[str, Mark] | None = None,
    ) -> None:
        self.points, self.cells = simplices.checked_arrays(points, cells)
        self.neighbours = simplices.neighbours(self.points, self.cells)
        self._outer = simplices.faces_of(self.cells)[self.neighbours.ravel() < 0]
        _warn_of_cracks(self.points, self.cells, self.neighbours)
        self.regions = {
            name: self._region(f"regions[{name!r}]", mark) for name, mark in (regions or {}).items()
        }
        self._mark(boundaries or {})

    def _mark(self, boundaries: Mapping[str, Mark]) -> None:
        self.boundaries = {}
        for name, mark in boundaries.items():
            self.boundaries[name] = self.faces(mark, f"boundaries[{name!r}]")
        digest = hashlib.sha256(repr([*self.regions, None, *self.boundaries]).encode())
        for array in (self.points, self.cells, *self.regions.values(), *self.boundaries.values()):
            array.flags.writeable = False  # Compiled programs know a mesh by its digest.
            digest.update(repr(array.shape).encode() + array.tobytes())
        self._key = digest.digest()

    @classmethod
    def from_grid(cls, grid: Grid) -> "Mesh":
        """A mesh on a grid's nodes. Each cell in turn becomes 2 triangles or 6 tetrahedra."""
        require_grid(grid)
        if grid.ndim not in (2, 3):
            raise ValueError(f"grid must be 2-D or 3-D, but has shape {grid.shape}.")
        points = np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)
        numbers = np.arange(len(points)).reshape(grid.node_shape)
        strides = np.array(numbers.strides) // numbers.itemsize
        # Kuhn's simplices follow the edges from a cell's first corner to its last.
        paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
        firsts = numbers[(slice(-1),) * grid.ndim].reshape(-1, 1, 1)
        return cls(points, (firsts + np.array(paths)).reshape(-1, grid.ndim + 1))

    @classmethod
    def from_skfem(cls, mesh: ScikitMesh) -> "Mesh":
        """From scikit-fem's `MeshTri` or `MeshTet`, with its subdomains and outer boundaries."""
        corners = mesh.p[:, : mesh.t.max() + 1].T  # A curved mesh has further nodes.
        faces = {name: mesh.facets.T[own] for name, own in (mesh.boundaries or {}).items()}
        return cls(corners, mesh.t.T, regions=mesh.subdomains).with_outer_boundaries(faces)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key == other._key

    def __repr__(self) -> str:
        kind = "triangles" if self.ndim == 2 else "tetrahedra"
        parts = [f"{len(self.cells):,} {kind}", f"{len(self.points):,} nodes"]
        marks = {"regions": self.regions, "boundaries": self.boundaries}
        parts += [f"{len(named)} {name}" for name, named in marks.items() if named]
        return f"Mesh({', '.join(parts)})"

    @property
    def ndim(self) -> int:
        """The number of space dimensions: 2 or 3."""
        return self.points.shape[1]

    @property
    def shape(self) -> tuple[int]:
        """The shape of a model: (cells,)."""
        return (len(self.cells),)

    @property
    def extent(self) -> tuple[float, ...]:
        """Per axis, the length of the bounding box."""
        return tuple(np.ptp(self.points, axis=0).tolist())

    @property
    def centers(self) -> tuple[Float[np.ndarray, " cells"], ...]:
        """Per axis, that coordinate of every cell's centroid."""
        return tuple(self.points[self.cells].mean(axis=1).T)

    @functools.cached_property
    def volumes(self) -> Float[np.ndarray, " cells"]:
        """Each cell's area or volume."""
        volumes = simplices.measures(self.points, self.cells)
        volumes.flags.writeable = False
        return volumes

    def faces(self, where: Boundary = None, name: str = "where") -> Int[np.ndarray, "faces ndim"]:
        """The node numbers of some faces of the outer boundary, by default of all.

        Args:
            where: a name in `boundaries`, a function of the faces' centres, or their node numbers.
            name: what errors call `where`.
        """
        if where is None:
            return self._outer.copy()
        if isinstance(where, str):
            if where not in self.boundaries:
                known = f"its boundaries are {list(self.boundaries)}"
                raise ValueError(f"{name} is {where!r}, but the mesh has no such mark: {known}.")
            return self.boundaries[where]
        if callable(where):
            return self._outer[_chosen(name, where, self.points[self._outer].mean(axis=1), "face")]
        faces = simplices.checked_simplices(name, where, self.ndim, len(self.points))
        if len(inner := np.flatnonzero(~self._is_outer(faces))):
            raise ValueError(
                f"{name} must lie on the outer boundary, but its face {simplices.listed(inner)}, "
                f"with the nodes {faces[inner[0]].tolist()}, does not."
            )
        return faces[np.sort(np.unique(simplices.same_sets(faces), return_index=True)[1])]

    def with_outer_boundaries(self, marks: Mapping[str, np.ndarray]) -> "Mesh":
        """With another program's sets of faces, but for the interfaces within the mesh."""
        outer = {name: faces for name, faces in marks.items() if self._is_outer(faces).all()}
        marked = copy.copy(self)  # Its cells need no second check.
        marked._mark(outer)
        return marked

    def locate(self, points: HostArray) -> Int[np.ndarray, "..."]:
        """The cell that holds each of the points, of shape (..., ndim), or -1 outside the mesh."""
        return self.barycentric("points", points, ROUNDING)[0].reshape(np.shape(points)[:-1])

    def interpolate(self, values: HostArray, points: HostArray) -> np.ndarray:
        """The values of a model or a field at any points, with NaN outside the mesh.

        Args:
            values: one for each cell, or one for each node, which are interpolated linearly.
                Further axes follow the points' in the result.
            points: positions of shape (..., ndim).
        """
        values, (owners, weights) = np.asarray(values), self.barycentric("points", points, ROUNDING)
        if self.is_on_cells("values", values):
            found = 1.0 * values[owners]
        else:
            found = np.einsum("pc,pc...->p...", weights, values[self.cells[owners]])
        found[owners < 0] = np.nan
        return found.reshape(np.shape(points)[:-1] + values.shape[1:])

    def is_on_cells(self, name: str, values: HostArray) -> bool:
        """False if the values lie on the nodes."""
        if np.shape(values)[:1] not in (self.shape, self.points.shape[:1]):
            raise ValueError(
                f"{name} must hold a value for each of the {len(self.cells):,} cells or of the "
                f"{len(self.points):,} nodes, but has shape {np.shape(values)}."
            )
        return np.shape(values)[:1] == self.shape

    def barycentric(
        self, name: str, points: HostArray, slack: float = CHORD
    ) -> tuple[Int[np.ndarray, " points"], Float[np.ndarray, "points corners"]]:
        """The flattened points' cells, or -1, and their coordinates in those."""
        if is_traced(points):
            raise TypeError(f"{name} must be fixed positions, and cannot be traced by jit or grad.")
        require_finite(name, points)
        if np.shape(points)[-1:] != (self.ndim,):
            raise ValueError(
                f"{name} must be positions of shape (..., {self.ndim}), but has shape "
                f"{np.shape(points)}."
            )
        flat = np.asarray(points, float).reshape(-1, self.ndim)
        return locate(self.points, self.cells, flat, slack)

    def _is_outer(self, faces: np.ndarray) -> Bool[np.ndarray, " faces"]:
        labels = simplices.same_sets(np.concatenate([faces, self._outer]))
        return np.isin(labels[: len(faces)], labels[len(faces) :])

    def _region(self, name: str, mark: Mark) -> Bool[np.ndarray, " cells"]:
        # As numbers of cells, so many zeros and ones would repeat.
        if not callable(mark) and np.shape(mark) == self.shape and len(self.cells) > 2:
            mark = np.equal(mark, 1) if np.isin(mark, (0, 1)).all() else mark
        if callable(mark) or np.asarray(mark).dtype == bool:
            return _chosen(name, mark, np.transpose(self.centers), "cell")
        numbers = np.arange(len(self.cells))
        rule = f"hold numbers of cells, from 0 to {numbers[-1]}"
        require(name, mark, lambda values: np.isin(values, numbers), rule)
        return np.isin(numbers, np.asarray(mark))


Domain = Grid | Mesh


def require_domain(grid: object) -> None:
    require_instance("grid", grid, Domain, "a ji.Grid(shape, spacing) or a ji.Mesh(points, cells)")


def _warn_of_cracks(points: np.ndarray, cells: np.ndarray, neighbours: np.ndarray) -> None:
    """A slit may be meant, so it is not refused."""
    owners, corners = np.nonzero(neighbours < 0)
    opposite = points[cells[owners, corners]]
    centers = (points[cells[owners]].sum(axis=1) - opposite) / points.shape[1]
    beyond = locate(points, cells, centers + NUDGE * (centers - opposite), ROUNDING)[0]
    if len(found := np.flatnonzero(beyond >= 0)):
        warn(
            f"Cell {simplices.listed(owners[found])} touches or overlaps cell {beyond[found[0]]} "
            "with no face in common, as at a hanging node. That acts as an insulating crack."
        )


def _chosen(name: str, mark: Mark, centers: np.ndarray, kind: str) -> Bool[np.ndarray, " _"]:
    if callable(mark):
        try:
            inspect.signature(mark).bind(*centers.T)
        except TypeError as error:
            axes = ", ".join("xyz"[: centers.shape[1]])
            raise TypeError(f"{name} must take an array for each axis: lambda {axes}: …") from error
    mask = np.array(mark(*centers.T) if callable(mark) else mark)
    if mask.dtype != bool or mask.shape != centers.shape[:1]:
        raise ValueError(
            f"{name} must be true or false for each of the {len(centers):,} {kind}s, but is "
            f"{mask.dtype} of shape {mask.shape}."
        )
    if kind == "face" and not mask.any():
        raise ValueError(f"{name} holds at the centre of no face of the outer boundary.")
    return mask
