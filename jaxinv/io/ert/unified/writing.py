"""Writing a survey."""

from pathlib import Path

from jaxinv.io.ert.columns import ROLES
from jaxinv.physics.ert.survey import ERTSurvey


def write_ert(path: str | Path, survey: ERTSurvey, *, overwrite: bool = False) -> None:
    """Write a survey in the unified data format, which `read_ert` and pyGIMLi read back."""
    columns = {
        **dict(zip(ROLES, survey.readings.T + 1, strict=True)),
        "rhoa": survey.apparent_resistivity,
        "r": survey.resistance,
        "err": survey.error,
        "valid": survey.valid.astype(int),
    }
    columns = {name: values.tolist() for name, values in columns.items() if values is not None}
    rows = [
        [len(survey.electrodes)],
        ["#", "x", "z"],
        *survey.electrodes.tolist(),
        [len(survey.readings)],
        ["#", *columns],
        *zip(*columns.values(), strict=True),
        [0],
    ]
    with Path(path).open("w" if overwrite else "x", encoding="ascii") as file:
        file.writelines(" ".join(map(str, row)) + "\n" for row in rows)
