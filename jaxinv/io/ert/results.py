"""A section and its fit, as tables and for ParaView."""

from pathlib import Path

import numpy as np

from jaxinv.files import staged
from jaxinv.io.ert.columns import ROLES
from jaxinv.io.results import write_result
from jaxinv.physics.ert.survey import site_of
from jaxinv.workflows.section import Section, ratio_of

FILES = "model.csv", "fit.csv", "model.vtk", "section.zip"


def write_section(
    folder: str | Path,
    section: Section,
    *,
    overwrite: bool = False,
    baseline: Section | None = None,
) -> None:
    """Write an inverted resistivity section as tables, and for ParaView.

    `model.csv` has a row for each cell, and `fit.csv` one for each reading. `model.vtk` holds the
    cells, and `section.zip` the whole section, for `read_result`.

    Args:
        folder: where the four files go. It is made if need be.
        section: what `invert_ert` returned.
        overwrite: replace files that exist.
        baseline: add the resistivity's ratio to that of this earlier section, on the same cells.

    Examples:
        >>> electrodes = np.c_[np.arange(8.0), np.zeros(8)]
        >>> wenner = [(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2) for i in range(8 - 3 * a)]
        >>> section = ji.invert_ert(ji.ERTSurvey(electrodes, wenner, [100] * 5 + [120] * 2))
        >>> ji.io.write_section("out", section)
        >>> np.genfromtxt("out/model.csv", delimiter=",", names=True).dtype.names
        ('x', 'z', 'resistivity')
    """
    for path in (Path(folder) / name for name in FILES):
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another folder, or pass overwrite=True.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    with staged(Path(folder)) as partial:
        _write_files(partial, section, baseline)


def _write_files(folder: Path, section: Section, baseline: Section | None) -> None:
    model, fit, vtk, whole = (folder / name for name in FILES)
    survey, ip, cells = section.survey, section.ip, {"resistivity": section.resistivity}
    if ip is not None:
        cells["chargeability" if survey.phase is None else "phase"] = ip.values
    if baseline is not None:
        cells["ratio"] = ratio_of(section, baseline)
    if section.uncertainty is not None:
        cells["log_std"] = section.uncertainty.std
    axes = "xz" if section.resistivity.ndim == 2 else "xyz"
    centers = dict(zip(axes, section.centers.reshape(-1, len(axes)).T, strict=True))
    _write_table(model, centers | {name: values.ravel() for name, values in cells.items()})

    columns = {}
    for axis, values in zip(
        "x" if site_of(survey).is_line else axes, survey.electrodes.T, strict=False
    ):
        positions = np.append(values, np.inf)[survey.readings].T
        columns |= {role + axis: each for role, each in zip(ROLES, positions, strict=True)}
    columns |= {
        "k": survey.geometric_factor,
        "observed": survey.observed,
        "predicted": section.predicted,
        "error": section.error,
        "residual": section.residuals,
        "valid": survey.valid,
    }
    if survey.lines is not None:
        columns["line"] = survey.lines
    if ip is not None:
        columns |= {"ip_observed": ip.observed, "ip_predicted": ip.predicted, "ip_error": ip.error}
    _write_table(fit, columns)
    _write_vtk(vtk, section.nodes, cells | {"coverage": section.coverage})
    write_result(whole, section)


def _write_table(path: Path, columns: dict) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="")


def _write_vtk(path: Path, nodes: np.ndarray, cells: dict[str, np.ndarray]) -> None:
    """The legacy ASCII format, whose first axis runs fastest. A profile lies at y = 0."""
    *shape, ndim = nodes.shape
    points = np.column_stack([each.ravel() for each in nodes.T])
    with path.open("w", encoding="ascii") as file:
        file.write("# vtk DataFile Version 3.0\njaxinv resistivity section\nASCII\n")
        file.write("DATASET STRUCTURED_GRID\nDIMENSIONS {} {} {}\n".format(*shape, 1))
        file.write(f"POINTS {len(points)} double\n")
        np.savetxt(file, points, "%.10g 0 %.10g" if ndim == 2 else "%.10g")
        file.write(f"CELL_DATA {cells['coverage'].size}\n")
        for name, values in cells.items():
            file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n")
            np.savetxt(file, values.T.ravel(), "%.10g")
