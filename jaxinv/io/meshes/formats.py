"""A file's content as meshio holds it, with what meshio's own readers refuse or lose."""

import contextlib
import importlib
import io
import itertools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Protocol, runtime_checkable

import numpy as np

SIMPLICES = {2: ("triangle", "line"), 3: ("tetra", "triangle")}  # cells and faces
_GMSH_4 = re.compile(rb"\$MeshFormat\s+(4\S*)\s+([01])\s+(\d+)")
_ENTITIES = re.compile(rb"\$Entities[ \t]*\r?\n(.*?)\$EndEntities", re.DOTALL)


@runtime_checkable
class CellBlock(Protocol):
    type: str
    dim: int
    data: np.ndarray


@runtime_checkable
class MeshFile(Protocol):
    points: np.ndarray
    cells: list[CellBlock]
    cell_data: dict[str, list[np.ndarray]]
    cell_sets: dict[str, list[np.ndarray | None]]
    point_sets: dict[str, np.ndarray]
    field_data: dict[str, np.ndarray]


def import_meshio() -> ModuleType:
    try:
        return importlib.import_module("meshio")
    except ImportError as error:
        raise ImportError('Mesh files need meshio: pip install "jaxinv[mesh]".') from error


def load(path: Path) -> MeshFile:
    suffix = path.suffix.lower()
    if suffix in (".node", ".ele"):
        return _tetgen(path)
    content = path.read_bytes() if suffix in (".msh", ".inp") else b""
    if (header := _GMSH_4.search(content[:200])) and (entities := _ENTITIES.search(content)):
        return _gmsh_4(content, header, entities)
    if suffix == ".inp":
        _require_sets_in_step(content)
    return _by_meshio(path)


def _by_meshio(path: Path) -> MeshFile:
    meshio = import_meshio()
    try:
        # meshio prints its errors, and exits.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        raise ValueError(f"meshio cannot read it as its suffix says{cause}.") from error


def _require_sets_in_step(content: bytes) -> None:
    """meshio gives Abaqus's sets to the blocks in turn, also to those that name none."""
    headers = re.findall(rb"^\*ELEMENT\s*,.*", content.upper(), re.MULTILINE)
    is_named = [b"ELSET" in header for header in headers]
    if is_named != sorted(is_named, reverse=True):
        raise ValueError("an *ELEMENT with no ELSET precedes one that has it. Give each a name.")


def _gmsh_4(content: bytes, header: re.Match, entities: re.Match) -> MeshFile:
    """meshio keeps one physical group of each entity, and fails if only some entities have one.

    So it reads a copy without the table of entities, and the groups are added here.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content[: entities.start()] + content[entities.end() :].lstrip())
        file = _by_meshio(copy)
    groups = dict(_physical_groups(entities[1], header))
    names = {(int(dim), int(tag)): name for name, (tag, dim) in file.field_data.items()}
    file.cell_sets = {}
    for index, block in enumerate(file.cells):
        for entity in file.cell_data["gmsh:geometrical"][index][:1].tolist():
            if (block.dim, entity) not in groups:
                raise ValueError("its elements lie on unlisted entities. Save it unpartitioned.")
            for tag in groups[block.dim, entity]:
                name = names.get((block.dim, tag), str(tag))
                members = file.cell_sets.setdefault(name, [None] * len(file.cells))
                members[index] = np.arange(len(block.data))
    return file


def _physical_groups(table: bytes, header: re.Match) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """The dimension and the tag of each entity, with the tags of its physical groups."""
    is_binary, size_type = header[2] == b"1", f"u{int(header[3])}"
    stream, words = io.BytesIO(table), iter(table.split())

    def read(dtype: str, count: int) -> list:
        if is_binary:
            values = np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype)
        else:
            values = np.array(list(itertools.islice(words, count)), float).astype(dtype)
        if len(values) < count:
            raise ValueError("its table of entities is cut short.")
        return values.tolist()

    for dim, count in enumerate(read(size_type, 4)):
        for _ in range(count):
            (entity,) = read("i4", 1)
            read("f8", 3 if dim == 0 and header[1] == b"4.1" else 6)  # its place or bounding box
            # The sign of a tag gives only the entity's orientation.
            yield (dim, entity), [abs(tag) for tag in read("i4", *read(size_type, 1))]
            if dim:
                read("i4", *read(size_type, 1))  # the entities that bound it


def _tetgen(path: Path) -> MeshFile:
    """TetGen's and Triangle's tables. meshio takes neither tabs, comments, 2-D nor marked faces."""

    def table(suffix: str) -> tuple[list[int], np.ndarray]:
        file = path.with_suffix(suffix)
        lines = (line.partition("#")[0] for line in file.read_text("latin-1").splitlines())
        header, *rows = [fields for line in lines if (fields := line.split())] or [["0"]]
        if not 0 < len(rows) == int(header[0]) or len(set(map(len, rows))) > 1:
            raise ValueError(f"{file.name} does not hold the {header[0]} whole rows it announces.")
        return list(map(int, header)), np.array(rows, float)

    (node_header, nodes), (cell_header, cells) = table(".node"), table(".ele")
    ndim, corners = [*node_header, 0][1], [*cell_header, 0][1]
    if ndim not in SIMPLICES or not ndim < corners < cells.shape[1] or nodes.shape[1] <= ndim:
        raise ValueError("its headers describe no triangles or tetrahedra.")
    if (np.diff(nodes[:, 0]) != 1).any():
        raise ValueError("its nodes are not numbered in order.")
    blocks = [cells[:, 1 : ndim + 2]]
    tags = [cells[:, -1] if cells.shape[1] > corners + 1 else np.zeros(len(cells))]
    if path.with_suffix(suffix := ".edge" if ndim == 2 else ".face").exists():
        face_header, faces = table(suffix)
        if face_header[1:2] == [1] and corners == ndim + 1 < faces.shape[1]:
            blocks.append(faces[:, 1 : ndim + 1])
            tags.append(faces[:, ndim + 1])
    numbered = [(block - nodes[0, 0]).astype(int) for block in blocks]
    typed = list(zip(SIMPLICES[ndim], numbered, strict=False))
    return import_meshio().Mesh(nodes[:, 1 : ndim + 1], typed, cell_data={"tetgen:ref": tags})
