"""A `Mesh`, with its regions and boundaries, from the content of a file."""

import itertools
from pathlib import Path

import numpy as np

from jaxinv.io.meshes.formats import SIMPLICES, MeshFile, load
from jaxinv.mesh.unstructured import Mesh
from jaxinv.validation import FormatError

# The data in which formats number the groups of cells.
TAGS = "gmsh:physical", "medit:ref", "cell_tags", "netgen:index", "tetgen:ref", "nastran:ref"
VTK_TAGS = "CellEntityIds", "MaterialID", "MaterialIDs", "region"
SKFEM_REGION, SKFEM_BOUNDARY = "skfem:s:", "skfem:b:"  # before the names of its cell data


def read_mesh(path: str | Path) -> Mesh:
    """Read a `Mesh` of triangles or tetrahedra from Gmsh, VTK, TetGen or any format of meshio.

    It needs the extra `mesh`. Groups of cells become regions, and groups of outer faces or of their
    nodes boundaries, under their names or else their numbers. Cells keep their order, and only
    their corner nodes are kept. Triangles must lie in a plane of two axes.

    Args:
        path: the file, whose suffix tells its format.

    Raises:
        FormatError: if the file is damaged or holds no sound mesh.

    Examples:
        >>> ji.io.write_mesh("square.vtu", ji.Mesh.from_grid(ji.Grid((2, 2))))
        >>> ji.io.read_mesh("square.vtu")
        Mesh(8 triangles, 9 nodes)
    """
    path = Path(path)
    path.open("rb").close()  # for the system's own error
    try:
        return _as_mesh(load(path))
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from error


def _as_mesh(file: MeshFile) -> Mesh:
    ndim = max((block.dim for block in file.cells), default=0)
    if ndim not in SIMPLICES:
        raise ValueError("it holds no triangles or tetrahedra. Mesh its surface or its volume.")
    others = {b.type for b in file.cells if b.dim == ndim and SIMPLICES[ndim][0] not in b.type}
    if others:
        raise ValueError(f"it holds cells of the type {min(others)}, but only simplices are taken.")
    cells, regions = _gathered(file, SIMPLICES[ndim][0], ndim)
    faces, marks = _gathered(file, SIMPLICES[ndim][1], ndim - 1)
    used = np.unique(cells)
    if used[0] < 0 or used[-1] >= len(file.points):
        raise ValueError(f"its cells name nodes beyond the {len(file.points):,} that it holds.")
    numbers = np.full(len(file.points), -1)
    numbers[used], points = np.arange(len(used)), file.points[used]
    if points.shape[1] > ndim:
        spans = np.ptp(points, axis=0)
        rounding = 8 * np.finfo(np.result_type(points, np.float32)).eps * np.abs(points).max()
        if spans.min() > max(1e-9 * spans.max(), rounding):
            raise ValueError("its triangles form a surface in space. Mesh the volume inside it.")
        points = np.delete(points, spans.argmin(), axis=1)
    boundaries = {name: numbers[faces[own]] for name, own in marks.items()}
    boundaries |= {name: numbers[own] for name, own in _skfem_boundaries(file, ndim).items()}
    mesh = Mesh(points, numbers[cells], regions=regions)
    outer = mesh.faces()
    for name, nodes in file.point_sets.items():
        is_marked = np.isin(outer, numbers[np.asarray(nodes, int)]).all(axis=1)
        if is_marked.any():
            boundaries.setdefault(name, outer[is_marked])
    return mesh.with_outer_boundaries(boundaries)


def _gathered(file: MeshFile, kind: str, dim: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The corners of all the simplices of one kind, and the numbers of those in each group."""
    names = {
        int(tag[0]): name
        for name, tag in file.field_data.items()
        if np.shape(tag) == (2,) and tag[1] == dim
    }
    tags = next((file.cell_data[key] for key in TAGS + VTK_TAGS if key in file.cell_data), None)
    masks = {
        name.removeprefix(SKFEM_REGION): blocks
        for name, blocks in file.cell_data.items()
        if name.startswith(SKFEM_REGION)
        or (blocks is not tags and ":" not in name and all(map(_is_mask, blocks)))
    }
    simplices, groups = np.zeros((0, dim + 1), int), {}
    for index, block in enumerate(file.cells):
        if kind not in block.type:
            continue
        members = {
            name: np.asarray(sets[index], int)
            for name, sets in file.cell_sets.items()
            if not name.startswith("gmsh:") and index < len(sets) and sets[index] is not None
        }
        members |= {name: np.flatnonzero(blocks[index]) for name, blocks in masks.items()}
        own_tags = np.zeros(0) if tags is None else tags[index]
        for tag in np.setdiff1d(own_tags, 0).tolist():
            members[names.get(tag, f"{tag:.15g}")] = np.flatnonzero(own_tags == tag)
        for name, own in members.items():
            groups.setdefault(name, []).extend((len(simplices) + own).tolist())
        simplices = np.concatenate([simplices, block.data[:, : dim + 1].astype(int)])
    # Gmsh's format 2 repeats a cell for each of its groups, in either orientation.
    _, firsts, copies = np.unique(
        np.sort(simplices), return_index=True, return_inverse=True, axis=0
    )
    numbers = np.argsort(np.argsort(firsts))[copies.ravel()]
    merged = {name: np.unique(numbers[own]) for name, own in groups.items() if own}
    return simplices[np.sort(firsts)], merged


def _skfem_boundaries(file: MeshFile, ndim: int) -> dict[str, np.ndarray]:
    """scikit-fem stores a boundary as a number for each cell, with a bit for each of its faces."""
    cells, found = file.cells[0].data, {}
    faces = [(0, 1), (1, 2), (0, 2)] if ndim == 2 else list(itertools.combinations(range(4), 3))
    for name, blocks in file.cell_data.items():
        if name.startswith(SKFEM_BOUNDARY):
            bits = np.ravel(blocks[0]).astype(int)[:, None] >> np.arange(ndim + 1) & 1
            found[name.removeprefix(SKFEM_BOUNDARY)] = cells[:, faces][bits == 1].astype(int)
    return found


def _is_mask(values: np.ndarray) -> bool:
    """As `write_mesh` stores a region."""
    return values.dtype.kind in "iu" and values.ndim == 1 and bool(np.isin(values, (0, 1)).all())
