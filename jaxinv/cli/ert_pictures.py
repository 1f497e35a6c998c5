"""The pictures of `jaxinv ert`."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

from jaxinv import plot
from jaxinv.plot.axes import Limits, colour_range
from jaxinv.plot.sections import ratio_limits
from jaxinv.workflows.section import Polarization, Section

PICTURES, IP_PICTURES = ("section.png", "fit.png"), ("ip.png", "ip_fit.png")
STD_PICTURE = "uncertainty.png"


def draw_all(folder: Path, section: Section, series: list[Section], title: str) -> None:
    """The times of a series share their colour scales."""
    baseline, limits = series[0], None
    if len(series) > 1:
        limits = colour_range(np.array([each.resistivity for each in series]), 0.5)
    caption = _caption(title, section)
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
    if section.uncertainty is not None:
        _draw(folder / STD_PICTURE, section, caption, None, std=True)
    if section.ip is not None:
        caption = _caption(title, section.ip)
        values = np.array([each.ip.values for each in series if each.ip is not None])
        limits = colour_range(values, 0.5) if len(series) > 1 else None
        _draw(folder / "ip.png", section, caption, limits, ip=True)
        plot.fit(section, ip=True)
        _save(folder / "ip_fit.png", caption)


def _caption(title: str, run: Section | Polarization) -> str:
    fitted, weighed = f"{run.chi2:.2f}", f"{run.result.chi2:.2f}"
    return f"{title}: χ² = {fitted}" + f", or {weighed} with outliers spared" * (fitted != weighed)


def _draw(
    path: Path,
    section: Section,
    caption: str,
    limits: Limits,
    ip: bool = False,
    baseline: Section | None = None,
    std: bool = False,
) -> None:
    draw = plot.slices if section.resistivity.ndim == 3 else plot.section
    draw(section, limits=limits, ip=ip, baseline=baseline, std=std)
    _save(path, caption)


def _save(path: Path, caption: str) -> None:
    figure = pyplot.gcf()
    figure.suptitle(caption, parse_math=False, usetex=False)
    figure.savefig(path, dpi=130, bbox_inches="tight")
    pyplot.close("all")
