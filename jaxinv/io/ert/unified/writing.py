"""Writing a survey."""

from pathlib import Path

from jaxinv.files import replacing
from jaxinv.io.ert.columns import ROLES
from jaxinv.io.ert.unified.outline import SITE
from jaxinv.physics.ert.survey import ERTSurvey


def write_ert(path: str | Path, survey: ERTSurvey, *, overwrite: bool = False) -> None:
    """Write a survey in the unified data format, which `read_ert` and pyGIMLi read back.

    The format has no place for water, which goes into a comment that only `read_ert` heeds.

    Args:
        path: the file to write.
        survey: an `ERTSurvey`, with or without measured values.
        overwrite: replace a file that exists.

    Examples:
        >>> survey = ji.ERTSurvey(np.c_[np.arange(4.0), np.zeros(4)], [(0, 3, 1, 2)], [100.0])
        >>> ji.io.write_ert("line.dat", survey)
        >>> print(ji.io.read_ert("line.dat").apparent_resistivity)
        [100.]
    """
    axes = ["x", "z"] if survey.electrodes.shape[1] == 2 else ["x", "y", "z"]
    water = {name: getattr(survey, name) for name in ("water_level", "water_resistivity")}
    site = ["map"] * (len(axes) == 3) + ["ground"] * (survey.ground is not None)
    site += [f"{name}={value}" for name, value in water.items() if value is not None]
    ip = "ip" + f"/{''.join(survey.ip_unit.split())}" * bool(survey.ip_unit)
    columns = {
        **dict(zip(ROLES, survey.readings.T + 1, strict=True)),
        "rhoa": survey.apparent_resistivity,
        "r": survey.resistance,
        "err": survey.error,
        ip: survey.chargeability if survey.phase is None else survey.phase,
        "iperr": survey.ip_error,
        "valid": survey.valid.astype(int),
    }
    columns = {name: values.tolist() for name, values in columns.items() if values is not None}
    rows = [
        [len(survey.electrodes), *(["#", SITE, *site] if site else [])],
        ["#", *axes],
        *survey.electrodes.tolist(),
        [len(survey.readings)],
        ["#", *columns],
        *zip(*columns.values(), strict=True),
        *(
            [[0]]
            if survey.ground is None
            else [[len(survey.ground)], ["#", *axes], *survey.ground.tolist()]
        ),
    ]
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    with replacing(Path(path)) as partial:
        partial.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows), "utf-8")
