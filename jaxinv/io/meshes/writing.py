"""A mesh with values on it, for ParaView."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxinv.files import replacing
from jaxinv.io.meshes.formats import SIMPLICES, import_meshio
from jaxinv.mesh.unstructured import Mesh
from jaxinv.validation import HostArray, require_array, require_instance

WRITTEN = ".vtu", ".vtk"  # Most other formats would drop the values in silence.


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
    path, meshio = Path(path), import_meshio()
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
