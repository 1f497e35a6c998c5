"""A section and its fit, as tables and for ParaView."""

from pathlib import Path

import numpy as np

from jaxinv.io.results import write_result
from jaxinv.workflows.section import Section

FILES = "model.csv", "fit.csv", "model.vtk", "section.zip"


def write_section(folder: str | Path, section: Section, *, overwrite: bool = False) -> None:
    """Write `model.csv`, `fit.csv`, `model.vtk` and, for `read_result`, `section.zip`."""
    model, fit, vtk, whole = paths = [Path(folder) / name for name in FILES]
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another folder, or pass overwrite=True.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    x, z = section.centers.reshape(-1, 2).T
    _write_table(model, {"x": x, "z": z, "resistivity": section.resistivity.ravel()})

    survey = section.survey
    positions = np.append(survey.electrodes[:, 0], np.inf)[survey.readings]
    columns = dict(zip(("ax", "bx", "mx", "nx"), positions.T, strict=True)) | {
        "k": survey.geometric_factor,
        "observed": survey.observed,
        "predicted": section.predicted,
        "error": section.error,
        "residual": section.residuals,
        "valid": survey.valid,
    }
    _write_table(fit, columns if survey.lines is None else columns | {"line": survey.lines})
    _write_vtk(vtk, section)
    write_result(whole, section, overwrite=True)


def _write_table(path: Path, columns: dict) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="")


def _write_vtk(path: Path, section: Section) -> None:
    """The legacy ASCII format, whose first axis runs fastest. The section lies at y = 0."""
    width, height, _ = section.nodes.shape
    with path.open("w", encoding="ascii") as file:
        file.write("# vtk DataFile Version 3.0\njaxinv resistivity section\nASCII\n")
        file.write(f"DATASET STRUCTURED_GRID\nDIMENSIONS {width} {height} 1\n")
        file.write(f"POINTS {width * height} double\n")
        np.savetxt(file, section.nodes.swapaxes(0, 1).reshape(-1, 2), "%.10g 0 %.10g")
        file.write(f"CELL_DATA {section.resistivity.size}\n")
        for name in ("resistivity", "coverage"):
            file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n")
            np.savetxt(file, getattr(section, name).T.ravel(), "%.10g")
