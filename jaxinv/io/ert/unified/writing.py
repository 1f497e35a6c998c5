"""Writing a survey."""

import urllib.parse
from pathlib import Path

import numpy as np

from jaxinv.files import replacing
from jaxinv.io.ert.columns import ROLES
from jaxinv.io.ert.unified.outline import IP_VALID, SITE
from jaxinv.physics.ert.survey import ERTSurvey


def write_ert(path: str | Path, survey: ERTSurvey, *, overwrite: bool = False) -> None:
    """Write a survey in the unified data format, which `read_ert` and pyGIMLi read back.

    The format has no place for water or for the unit of IP data, which go into a comment that
    only `read_ert` heeds. pyGIMLi drops the readings that are not valid, and takes a missing IP
    value as zero.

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
    ip = survey.chargeability if survey.phase is None else survey.phase
    if survey.ip_unit:  # pyGIMLi would not know a column such as ip/ms.
        site.append(f"ip_unit={urllib.parse.quote(survey.ip_unit)}")
    # pyGIMLi ignores `valid`. It drops a reading that has NaN in any other column.
    gaps = np.zeros(1, bool) if ip is None else np.isnan(ip)
    columns = {
        **dict(zip(ROLES, survey.readings.T + 1, strict=True)),
        "rhoa": survey.apparent_resistivity,
        "r": survey.resistance,
        "err": survey.error,
        "ip": None if ip is None else np.where(gaps, 0, ip),
        "iperr": None if survey.ip_error is None else np.nan_to_num(survey.ip_error),
        IP_VALID: (~gaps).astype(int) if gaps.any() else None,
        "valid": survey.valid.astype(int),
        "drop": None if survey.valid.all() else np.where(survey.valid, 0, np.nan),
    }
    columns = {name: values.tolist() for name, values in columns.items() if values is not None}
    rows = [
        [len(survey.electrodes), "#", SITE, *site],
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
