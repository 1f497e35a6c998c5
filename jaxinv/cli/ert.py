"""`jaxinv ert`: from a field file to a section."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

from jaxinv import plot
from jaxinv.cli.output import claim_folder, finish
from jaxinv.examples.profile import hill_profile
from jaxinv.io import read_ert, write_ert, write_section
from jaxinv.io.ert.results import FILES
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.workflows.ert import invert_ert

LISTED_READINGS = 10


def run(
    file: Path | None,
    example: bool,
    out: Path,
    overwrite: bool,
    quiet: bool,
    electrodes: Path | None,
    spacing: float | None,
    sign: str,
    error: float | str | None,
    absolute_error: float,
    robust: bool,
    blocky: bool,
) -> int:
    names = ["summary.json", "section.png", "fit.png", *FILES]
    if file is None:
        file = out / "example.dat"
        claim_folder(out, [*names, file.name], overwrite)
        write_ert(file, hill_profile(jax.random.key(0)), overwrite=True)
    with warnings.catch_warnings(record=True) as assumed:
        warnings.simplefilter("always", UserWarning)
        survey = read_ert(file, electrodes=electrodes, spacing=spacing, sign=sign)
    for each in assumed:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    claim_folder(out, names, overwrite, inputs=[file, electrodes])
    rejected = _report_rejected(survey)
    section = invert_ert(
        survey,
        progress=not quiet,
        error=error,
        absolute_error=absolute_error,
        robust=robust,
        blocky=blocky,
    )

    write_section(out, section, overwrite=True)
    for name, ax in (("section.png", plot.section(section)), ("fit.png", plot.fit(section)[0])):
        ax.set_title(f"{file.name}: χ² = {section.chi2:.2f}", parse_math=False, usetex=False)
        ax.figure.savefig(out / name, dpi=130)  # pyright: ignore
    pyplot.close("all")

    used = int(survey.valid.sum())
    spared = f", or {section.result.chi2:.3g} with outliers spared" if robust else ""
    print(f"{section.status}: chi2 {section.chi2:.3g} over {used:,} readings{spared}")
    figures = {
        "electrodes": len(survey.electrodes),
        "readings": len(survey.readings),
        "used_readings": used,
        "chi2": section.chi2,
        **({"robust_chi2": section.result.chi2} if robust else {}),
        "outliers": int(np.sum(np.abs(section.residuals[survey.valid]) > 4)),
        "median_error": float(np.median(section.error[survey.valid])),
        "regularization_weight": section.history[-1].regularization_weight,
        "sign": sign,
        "assumptions": [str(each.message) for each in assumed],
        "rejected": rejected,
    }
    return finish(out, section.result, figures, section.message)


def _report_rejected(survey: ERTSurvey) -> list[dict]:
    assert survey.lines is not None
    rejected = [{"line": int(survey.lines[i]), "reason": why} for i, why in survey.rejected.items()]
    for entry in rejected[:LISTED_READINGS]:
        print("jaxinv: line {line} is left out: {reason}.".format(**entry), file=sys.stderr)
    if (more := len(rejected) - LISTED_READINGS) > 0:
        print(f"jaxinv: summary.json lists {more} more readings left out.", file=sys.stderr)
    return rejected
