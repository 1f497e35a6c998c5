"""`jaxinv ert`: from a field file to a section."""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from jaxinv import plot
from jaxinv.cli.output import claim_folder, finish
from jaxinv.io import read_ert
from jaxinv.physics.survey import ERTSurvey
from jaxinv.workflows.ert import invert_ert

LISTED_READINGS = 10


def run(file: Path, out: Path, overwrite: bool, quiet: bool, error: float | None) -> int:
    survey = read_ert(file)
    claim_folder(out, ["summary.json", "model.csv", "section.png"], overwrite)
    rejected = _report_rejected(survey)
    section = invert_ert(survey, error=error, progress=not quiet)

    table = np.column_stack([section.centers.reshape(-1, 2), section.resistivity.ravel()])
    np.savetxt(out / "model.csv", table, "%.10g", ",", header="x,z,resistivity", comments="")
    ax = plot.section(section)
    ax.set_title(f"{file.name}: χ² = {section.chi2:.2f}", parse_math=False)
    ax.figure.savefig(out / "section.png", dpi=150, bbox_inches="tight")  # pyright: ignore
    pyplot.close()

    used = int(survey.valid.sum())
    print(f"{section.result.status}: chi2 {section.chi2:.3g} over {used:,} readings")
    figures = {
        "electrodes": len(survey.electrodes),
        "readings": len(survey.readings),
        "chi2": section.chi2,
        "median_error": float(np.median(section.error[survey.valid])),
        "rejected": rejected,
    }
    return finish(out, section.result, figures)


def _report_rejected(survey: ERTSurvey) -> list[dict]:
    assert survey.lines is not None
    rejected = [{"line": int(survey.lines[i]), "reason": why} for i, why in survey.rejected.items()]
    for entry in rejected[:LISTED_READINGS]:
        print("jaxinv: line {line} is left out: {reason}.".format(**entry), file=sys.stderr)
    if (more := len(rejected) - LISTED_READINGS) > 0:
        print(f"jaxinv: summary.json lists {more} more readings left out.", file=sys.stderr)
    return rejected
