"""Meshes in the formats of meshio, and results for ParaView."""

import contextlib
import importlib
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Protocol, runtime_checkable

import numpy as np

from jaxinv.files import replacing
from jaxinv.mesh.unstructured import Mesh
from jaxinv.validation import FormatError, HostArray, require_array, require_instance

SIMPLICES = {2: ("triangle", "line"), 3: ("tetra", "triangle")}  # cells and faces
# The data in which formats number the groups of cells.
TAGS = "gmsh:physical", "medit:ref", "cell_tags", "netgen:index", "tetgen:ref", "nastran:ref"
VTK_TAGS = "CellEntityIds", "MaterialID", "MaterialIDs", "region"
WRITTEN = ".vtu", ".vtk"  # Most other formats would drop the values in silence.


@runtime_checkable
class _Block(Protocol):
    type: str
    dim: int
    data: np.ndarray


@runtime_checkable
class _File(Protocol):
    points: np.ndarray
    cells: list[_Block]
    cell_data: dict[str, list[np.ndarray]]
    cell_sets: dict[str, list[np.ndarray | None]]
    point_sets: dict[str, np.ndarray]
    field_data: dict[str, np.ndarray]


def read_mesh(path: str | Path) -> Mesh:
    """Read a `Mesh` of triangles or tetrahedra from Gmsh, VTK, Abaqus or any format of meshio.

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
    path, meshio = Path(path), _meshio()
    path.open("rb").close()  # for the system's own error
    try:
        # meshio prints its errors, and exits.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            file = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        raise FormatError(f"{path}: meshio cannot read it as its suffix says{cause}.") from error
    try:
        _require_sets_in_step(path)
        return _as_mesh(file)
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from error


def write_mesh(
    path: str | Path,
    mesh: Mesh,
    values: Mapping[str, HostArray] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a mesh with values on it, for ParaView.

    It needs the extra `mesh`. Each region becomes an array of 0 and 1. Boundaries are not written.

    Args:
        path: the file to write, which ends in ".vtu" or ".vtk".
        mesh: a `Mesh`.
        values: named arrays, with a value or a vector for each cell or each node. A complex one is
            written as its two parts.
        overwrite: replace a file that exists.

    Examples:
        >>> mesh = ji.Mesh.from_grid(ji.Grid((2, 2)))
        >>> ji.io.write_mesh("model.vtu", mesh, {"conductivity": np.linspace(0.1, 0.8, 8)})
        >>> ji.io.read_mesh("model.vtu").shape
        (8,)
    """
    require_instance("mesh", mesh, Mesh, "a ji.Mesh, such as ji.Mesh.from_grid(grid)")
    require_instance("values", {} if values is None else values, Mapping, 'a dict, as {"σ": model}')
    path, meshio = Path(path), _meshio()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if path.suffix.lower() not in WRITTEN:
        raise ValueError(f'{path} must end in ".vtu" or ".vtk", whose formats hold values.')
    on_cells = {name: [mask.astype(np.int32)] for name, mask in mesh.regions.items()}
    on_nodes = {}
    for name, array in _real_arrays(values or {}):
        if mesh.is_on_cells(f"values[{name!r}]", array):
            on_cells[name] = [_in_space(array)]
        else:
            on_nodes[name] = _in_space(array)
    cells = [(SIMPLICES[mesh.ndim][0], mesh.cells.copy())]
    file = meshio.Mesh(_in_space(mesh.points), cells, on_nodes, on_cells)
    with replacing(path) as partial:
        try:
            file.write(partial)
        except meshio.WriteError as error:
            raise ValueError(f"meshio cannot write {path}: {error}") from error


def _real_arrays(values: Mapping[str, HostArray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in values.items():
        require_array(f"values[{name!r}]", array)
        array = np.asarray(array)
        if np.iscomplexobj(array):
            yield from ((f"{name}_real", np.real(array)), (f"{name}_imag", np.imag(array)))
        else:
            yield name, array.astype(float)


def _in_space(array: np.ndarray) -> np.ndarray:
    """VTK's points and vectors have three components."""
    return np.pad(array, ((0, 0), (0, 1))) if array.shape[1:] == (2,) else array.copy()


def _require_sets_in_step(path: Path) -> None:
    """meshio gives Abaqus's sets to the blocks in turn, also to those that name none."""
    if path.suffix.lower() == ".inp":
        headers = re.findall(rb"^\*ELEMENT\s*,.*", path.read_bytes().upper(), re.MULTILINE)
        is_named = [b"ELSET" in header for header in headers]
        if is_named != sorted(is_named, reverse=True):
            raise ValueError(
                "an *ELEMENT with no ELSET precedes one that has it. Give each a name."
            )


def _as_mesh(file: _File) -> Mesh:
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
    mesh = Mesh(points, numbers[cells], regions=regions)
    outer = mesh.faces()
    for name, nodes in file.point_sets.items():
        is_marked = np.isin(outer, numbers[np.asarray(nodes, int)]).all(axis=1)
        if is_marked.any():
            boundaries.setdefault(name, outer[is_marked])
    return mesh.with_outer_boundaries(boundaries)


def _gathered(file: _File, kind: str, dim: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The corners of all the simplices of one kind, and the numbers of those in each group."""
    names = {
        int(tag[0]): name
        for name, tag in file.field_data.items()
        if np.shape(tag) == (2,) and tag[1] == dim
    }
    tags = next((file.cell_data[key] for key in TAGS + VTK_TAGS if key in file.cell_data), None)
    masks = {
        name: blocks
        for name, blocks in file.cell_data.items()
        if blocks is not tags and ":" not in name and all(map(_is_mask, blocks))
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
        for tag in np.setdiff1d(own_tags, 0).astype(int).tolist():
            members[names.get(tag, str(tag))] = np.flatnonzero(own_tags == tag)
        for name, own in members.items():
            groups.setdefault(name, []).extend((len(simplices) + own).tolist())
        simplices = np.concatenate([simplices, block.data[:, : dim + 1].astype(int)])
    # Gmsh's format 2 repeats a cell for each of its groups.
    _, firsts, copies = np.unique(simplices, return_index=True, return_inverse=True, axis=0)
    numbers = np.argsort(np.argsort(firsts))[copies.ravel()]
    merged = {name: np.unique(numbers[own]) for name, own in groups.items() if own}
    return simplices[np.sort(firsts)], merged


def _is_mask(values: np.ndarray) -> bool:
    """As `write_mesh` stores a region."""
    return values.dtype.kind in "iu" and values.ndim == 1 and bool(np.isin(values, (0, 1)).all())


def _meshio() -> ModuleType:
    try:
        return importlib.import_module("meshio")
    except ImportError as error:
        raise ImportError('Mesh files need meshio: pip install "jaxinv[mesh]".') from error
