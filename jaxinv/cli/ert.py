"""`jaxinv ert`: from field files to sections."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

from jaxinv import plot
from jaxinv.cli.output import claim_folder, exit_code, finish
from jaxinv.examples.profile import hill_profile
from jaxinv.io import write_ert, write_section
from jaxinv.io.ert.reader import read_surveys
from jaxinv.io.ert.results import FILES
from jaxinv.physics.ert.errors import (
    LEAST_TYPICAL_ERROR,
    MODELLING_ERROR,
    typical_error,
    with_modelling_error,
)
from jaxinv.physics.ert.survey import ERTSurvey, site_of
from jaxinv.plot.axes import Limits, colour_range
from jaxinv.plot.sections import ratio_limits
from jaxinv.problem.losses import OUTLIER
from jaxinv.status import Status
from jaxinv.workflows.ert import invert_ert
from jaxinv.workflows.section import Section, is_water_fitted
from jaxinv.workflows.time_lapse import invert_time_lapse

LISTED_READINGS = 10
PICTURES, IP_PICTURES = ("section.png", "fit.png"), ("ip.png", "ip_fit.png")


def run(
    files: list[Path],
    example: bool,
    out: Path,
    overwrite: bool,
    quiet: bool,
    electrodes: Path | None,
    spacing: float | None,
    sign: str,
    ground: float | str | None,
    water_level: float | None,
    water_resistivity: float | None,
    fit_water: bool,
    ip: Path | None,
    no_ip: bool,
    ip_error: float | None,
    error: float | str | None,
    absolute_error: float,
    robust: bool,
    blocky: bool,
) -> int:
    names = ["summary.json", *PICTURES, *FILES]
    if example:
        files = [out / "example.dat"]
        claim_folder(out, [*names, files[0].name], overwrite)
        write_ert(files[0], hill_profile(jax.random.key(0)), overwrite=True)
    if ip is not None and len(files) > 1:
        raise ValueError("--ip goes with one file. A series is inverted for resistivity alone.")
    with warnings.catch_warnings(record=True) as assumed:
        warnings.simplefilter("always", UserWarning)
        options = electrodes, spacing, sign, ground, water_level, water_resistivity, ip
        read = [(file, read_surveys(file, *options, is_series=True)) for file in files]
    for each in assumed:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    surveys = [survey for _, own in read for survey in own]
    titles = [f.name + f", time {n}" * (len(own) > 1) for f, own in read for n in range(len(own))]
    folders = [f"time_{number}" for number in range(1, len(surveys))]
    names += [f"{folder}/{name}" for folder in folders for name in (*PICTURES, *FILES, "ratio.png")]
    has_ip = not no_ip and (surveys[0].chargeability is not None or surveys[0].phase is not None)
    inputs = [*files, electrodes, ip, Path(ground) if isinstance(ground, str) else None]
    claim_folder(out, [*names, *IP_PICTURES * has_ip], overwrite, inputs)
    rejected = [
        _report_rejected(s, f"{t}, " * bool(folders)) for s, t in zip(surveys, titles, strict=True)
    ]

    assumptions = [str(each.message) for each in assumed]

    def assume(finding: str) -> None:
        assumptions.append(finding)
        _warn(finding)

    def inverted(fit_water: bool) -> list[Section]:
        fitting: dict = {"error": error, "absolute_error": absolute_error, "robust": robust}
        fitting |= {"blocky": blocky, "fit_water": fit_water, "progress": not quiet}
        if folders:
            return invert_time_lapse(surveys, **fitting)
        return [invert_ert(surveys[0], ip=has_ip, ip_error=ip_error, **fitting)]

    if folders and has_ip:
        assume("a series is inverted for resistivity alone. For its IP data, invert each file.")
    if error is None and (typical := typical_error(surveys[0])) < LEAST_TYPICAL_ERROR:
        surveys = list(map(with_modelling_error, surveys))
        assume(
            f"the file's errors of about {100 * typical:.2g}% are below those of any model, so "
            f"{MODELLING_ERROR:.0%} is added in quadrature. --error sets them."
        )
    sections = inverted(fit_water)
    is_from_file = water_resistivity is None and surveys[0].water_resistivity is not None
    if is_from_file and not fit_water and sections[0].status == Status.STALLED:
        freed = inverted(True)
        if freed[0].result.chi2 < sections[0].result.chi2 / 2:
            assume(
                f"the file's water of {surveys[0].water_resistivity:g} Ωm leaves chi2 at "
                f"{sections[0].chi2:.3g}, so it is fitted. --water-resistivity holds it."
            )
            sections = freed

    first, summaries = sections[0], []
    for section, folder, title, lost in zip(
        sections, ["", *folders], titles, rejected, strict=False
    ):
        write_section(out / folder, section, overwrite=True, baseline=first if folder else None)
        _draw_all(out / folder, section, sections, title)
        summaries.append(
            _figures(section, robust, f"{title}: " * bool(folders)) | {"rejected": lost}
        )
        if folder and not section.converged:
            _warn(f"{title}: {section.message}")
    figures = summaries[0] | _site(first) | {"sign": sign}
    figures["assumptions"] = assumptions
    if folders:
        times = zip(sections, ["", *folders], titles, summaries, strict=False)
        figures["times"] = [
            {"name": title, "folder": folder or ".", "status": section.status} | summary
            for section, folder, title, summary in times
        ]
    code = finish(out, first.result, figures, first.message)
    if first.ip is not None and not first.ip.result.converged:
        _warn(first.ip.message)
    return max(
        code,
        *map(exit_code, [s.result for s in sections] + [s.ip.result for s in sections if s.ip]),
    )


def _draw_all(folder: Path, section: Section, series: list[Section], title: str) -> None:
    """The times of a series share their colour scales."""
    baseline, limits = series[0], None
    if len(series) > 1:
        limits = colour_range(np.array([each.resistivity for each in series]), 0.5)
    caption = f"{title}: χ² = {section.chi2:.2f}"
    _draw(folder / "section.png", section, caption, limits)
    plot.fit(section)
    _save(folder / "fit.png", caption)
    if section is not baseline:
        _draw(
            folder / "ratio.png",
            section,
            caption,
            ratio_limits(series, baseline),
            baseline=baseline,
        )
    if section.ip is not None:
        caption = f"{title}: χ² = {section.ip.chi2:.2f}"
        _draw(folder / "ip.png", section, caption, None, ip=True)
        plot.fit(section, ip=True)
        _save(folder / "ip_fit.png", caption)


def _draw(
    path: Path,
    section: Section,
    caption: str,
    limits: Limits,
    ip: bool = False,
    baseline: Section | None = None,
) -> None:
    draw = plot.slices if section.resistivity.ndim == 3 else plot.section
    draw(section, limits=limits, ip=ip, baseline=baseline)
    _save(path, caption)


def _save(path: Path, caption: str) -> None:
    figure = pyplot.gcf()
    figure.suptitle(caption, parse_math=False, usetex=False)
    figure.savefig(path, dpi=130, bbox_inches="tight")
    pyplot.close("all")


def _figures(section: Section, robust: bool, prefix: str) -> dict[str, object]:
    """Those of the summary that each time has. The chief ones are printed too."""
    survey, used = section.survey, int(np.isfinite(section.predicted).sum())
    spared = f", or {section.result.chi2:.3g} with outliers spared" if robust else ""
    print(f"{prefix}{section.status}: chi2 {section.chi2:.3g} over {used:,} readings{spared}")
    figures = {
        "electrodes": len(survey.electrodes),
        "readings": len(survey.readings),
        "used_readings": used,
        "chi2": section.chi2,
        **({"robust_chi2": section.result.chi2} if robust else {}),
        "outliers": int(np.sum(np.abs(section.residuals[survey.valid]) > OUTLIER)),
        "median_error": float(np.median(section.error[survey.valid])),
        "regularization_weight": section.history[-1].regularization_weight,
    }
    if section.water_resistivity is not None:
        figures["water_resistivity"] = section.water_resistivity
    if (ip := section.ip) is None:
        return figures
    kind, count = (
        "chargeability" if survey.phase is None else "phase",
        int(np.isfinite(ip.observed).sum()),
    )
    print(f"{kind}, {ip.result.status}: chi2 {ip.chi2:.3g} over {count:,} readings")
    return figures | {
        "ip_chi2": ip.chi2,
        "ip_status": ip.result.status,
        "ip_readings": count,
        "ip_kind": kind,
        "ip_unit": survey.ip_unit,
    }


def _site(section: Section) -> dict[str, object]:
    """How the electrodes were taken to lie."""
    survey, site = section.survey, site_of(section.survey)
    ground = "through the electrodes"
    if survey.ground is not None:
        z = survey.ground[:, -1]
        ground = f"through {len(z):,} points" if np.ptp(z) else f"level at {z[0]:g}"
    figures = {
        "dimensions": site.ndim,
        "ground": ground,
        "buried_electrodes": int(np.sum(site.depths > 0)),
    }
    if survey.water_level is None:
        return figures
    return figures | {
        "water_level": survey.water_level,
        "water_fitted": is_water_fitted(section),
    }


def _report_rejected(survey: ERTSurvey, prefix: str) -> list[dict]:
    assert survey.lines is not None
    rejected = [{"line": int(survey.lines[i]), "reason": why} for i, why in survey.rejected.items()]
    for entry in rejected[:LISTED_READINGS]:
        print(
            f"jaxinv: {prefix}line {entry['line']} is left out: {entry['reason']}.", file=sys.stderr
        )
    if (more := len(rejected) - LISTED_READINGS) > 0:
        print(f"jaxinv: summary.json lists {more} more readings left out.", file=sys.stderr)
    return rejected


def _warn(message: str) -> None:
    print(f"jaxinv: warning: {message}", file=sys.stderr)
