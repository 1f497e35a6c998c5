"""`jaxinv ert`: from field files to sections."""

import re
import sys
import warnings
from pathlib import Path

import jax

from jaxinv.cli.ert_pictures import IP_PICTURES, PICTURES, STD_PICTURE, draw_all
from jaxinv.cli.ert_summary import fit_figures, report_rejected, site_figures
from jaxinv.cli.output import SUMMARY, claimed_folder, exit_code, finish, new_results
from jaxinv.examples.profile import hill_profile
from jaxinv.io import write_ert, write_section
from jaxinv.io.ert.reader import read_surveys
from jaxinv.io.ert.results import FILES
from jaxinv.physics.ert.errors import (
    DEFAULT_ERROR,
    LEAST_TYPICAL_ERROR,
    MODELLING_ERROR,
    typical_error,
    with_modelling_error,
)
from jaxinv.status import Status
from jaxinv.workflows.ert import invert_ert
from jaxinv.workflows.section import Section
from jaxinv.workflows.time_lapse import invert_time_lapse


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
    uncertainty: bool,
) -> int:
    names = [SUMMARY, *PICTURES, *FILES, *[STD_PICTURE] * uncertainty]
    if example:
        files = [out / "example.dat"]
        with claimed_folder(out, [*names, files[0].name], overwrite):
            write_ert(files[0], hill_profile(jax.random.key(0)), overwrite=True)
    if ip is not None and len(files) > 1:
        raise ValueError("--ip goes with one file. In a series, each file holds its own IP data.")
    with warnings.catch_warnings(record=True) as assumed:
        warnings.simplefilter("always", UserWarning)
        options = electrodes, spacing, sign, ground, water_level, water_resistivity, ip
        read = [(file, read_surveys(file, *options, is_series=True)) for file in files]
    for each in assumed:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    surveys = [survey for _, own in read for survey in own]
    titles = [f.name + f", time {n}" * (len(own) > 1) for f, own in read for n in range(len(own))]
    folders = list(map(_folder, range(1, len(surveys))))
    if folders and uncertainty:
        raise ValueError("--uncertainty goes with one survey, but this is a series.")
    names += [f"{folder}/{name}" for folder in folders for name in (*PICTURES, *FILES, "ratio.png")]
    for number, survey in enumerate(surveys):
        if not no_ip and (survey.chargeability is not None or survey.phase is not None):
            names += [f"{_folder(number)}/{name}" for name in IP_PICTURES]
    inputs = [*files, electrodes, ip, Path(ground) if isinstance(ground, str) else None]
    rejected = [
        report_rejected(s, f"{t}, " * bool(folders)) for s, t in zip(surveys, titles, strict=True)
    ]

    assumptions = [str(each.message) for each in assumed]

    def assume(finding: str) -> None:
        assumptions.append(finding)
        _warn(finding)

    def inverted(fit_water: bool) -> list[Section]:
        fitting: dict = {"error": error, "absolute_error": absolute_error, "robust": robust}
        fitting |= {"blocky": blocky, "fit_water": fit_water, "progress": not quiet}
        fitting |= {"ip": not no_ip, "ip_error": ip_error}
        if folders:
            return invert_time_lapse(surveys, **fitting)
        return [invert_ert(surveys[0], uncertainty=uncertainty, **fitting)]

    if error is None and (typical := typical_error(surveys[0])) < LEAST_TYPICAL_ERROR:
        surveys = list(map(with_modelling_error, surveys))
        assume(
            f"the file's errors of about {100 * typical:.2g}% are below those of any model, so "
            f"{MODELLING_ERROR:.0%} is added in quadrature. --error sets them."
        )
    if error is None and surveys[0].error is None and not quiet:
        print(f"The file gives no errors, so {DEFAULT_ERROR:.0%} is taken. --error sets them.")
    with claimed_folder(out, names, overwrite, inputs):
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

        figures = {"sign": sign, "assumptions": assumptions}
        with new_results(out, _earlier_results(out, inputs)) as folder:
            return _write(folder, sections, titles, rejected, robust, figures)


def _earlier_results(out: Path, inputs: list[Path | None]) -> list[Path]:
    """Those of a longer series or with other options too. Without a summary there was no run."""
    names = *FILES, *PICTURES, *IP_PICTURES, STD_PICTURE, "ratio.png"
    times = [path for path in out.glob("time_*") if re.fullmatch(r"time_\d+", path.name)]
    paths = (folder / name for folder in (out, *times) for name in names)
    kept = {path.resolve() for path in inputs if path}
    found = [path for path in paths if path.is_file() and path.resolve() not in kept]
    return found if (out / SUMMARY).exists() else []


def _write(
    out: Path,
    sections: list[Section],
    titles: list[str],
    rejected: list[list[dict]],
    robust: bool,
    figures: dict,
) -> int:
    """All the results, and the exit code. An interrupted series has fewer sections than titles."""
    first, times = sections[0], []
    for number, section in enumerate(sections):
        folder, title = _folder(number), titles[number]
        write_section(out / folder, section, baseline=first if number else None)
        draw_all(out / folder, section, sections, title)
        own = fit_figures(section, robust, f"{title}: " * (len(titles) > 1))
        own["rejected"] = rejected[number]
        times.append({"name": title, "folder": folder, "status": section.status} | own)
        if not number:
            figures = own | site_figures(section) | figures
        elif not section.converged:
            _warn(f"{title}: {section.message}")
        if section.ip is not None and not section.ip.result.converged:
            _warn(f"{title}: " * (len(titles) > 1) + section.ip.message)
    finish(out, first.result, figures | ({"times": times} if titles[1:] else {}), first.message)
    polarizations = [section.ip for section in sections if section.ip is not None]
    return max(exit_code(run.result) for run in (*sections, *polarizations))


def _folder(time: int) -> str:
    return f"time_{time}" if time else "."


def _warn(message: str) -> None:
    print(f"jaxinv: warning: {message}", file=sys.stderr)
