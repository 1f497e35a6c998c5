"""Resistivity, its change and its polarization: in a section, or in slices and cuts."""

from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxinv.physics.ert.cells import RESOLVED
from jaxinv.physics.ert.survey import site_of
from jaxinv.plot.axes import Limits, add_colour_bar, axes_or_new, colour_range, label_log_bar
from jaxinv.plot.readings import ip_label
from jaxinv.validation import require_instance
from jaxinv.workflows.section import Section, is_water_fitted, polarization_of, ratio_of

FLATTEST = 0.1  # A section's height over its width, below which it is exaggerated.
SLICES = 6
HIDDEN, HATCH, WATER = "#ececec", "///", "#cfe8f7"


class _Quantity(NamedTuple):
    values: np.ndarray
    norm: Normalize
    cmap: str
    label: str
    warning: str
    is_hatched: bool = True  # where the data resolve nothing


def section(
    section: Section,
    *,
    ax: Axes | None = None,
    limits: Limits = None,
    ip: bool = False,
    baseline: Section | None = None,
    std: bool = False,
) -> Axes:
    """A section with its terrain, water and electrodes, hatched where the data resolve nothing.

    Of a 3-D survey it is a cut along the middle. A run that missed its target is marked.

    Args:
        ip: show the chargeability or the phase.
        baseline: show the resistivity's ratio to this earlier one, on a diverging scale.
        std: show the standard deviation of ln ρ, with no hatching.
        ax: the axes to draw on; by default new ones.
        limits: the ends of the colour scale.

    Examples:
        >>> section = ji.invert_ert(ji.examples.hill_profile(jax.random.key(0)))
        >>> ax = ji.plot.section(section, limits=(10, 1000))
    """
    quantity = _quantity(section, limits, ip, baseline, std)
    axis = int(section.resistivity.ndim == 3 and np.argmax(_extents(section)))
    ax, mesh, aspect = _draw_cut(ax, section, quantity, axis)
    add_colour_bar(ax, mesh, quantity.label, aspect)
    ax.legend(handles=_keys(section, quantity), loc="lower left", bbox_to_anchor=(0, 1), **_LEGEND)
    is_narrow = aspect > 0.8 and quantity.warning  # The two would meet.
    warning = quantity.warning + "\n" * bool(is_narrow)
    ax.set_title(warning, loc="right", color="firebrick", size="medium")
    return ax


def slices(
    section: Section,
    *,
    limits: Limits = None,
    ip: bool = False,
    baseline: Section | None = None,
    std: bool = False,
) -> list[Axes]:
    """A 3-D survey at up to six depths below the ground, and in two cuts.

    It takes the arguments of `section`, and makes its own figure.

    Examples:
        >>> electrodes = [(x, y, 0.0) for y in (0, 1) for x in range(4)]
        >>> readings = [(0, 3, 1, 2), (4, 7, 5, 6), (0, 4, 1, 5), (3, 7, 2, 6)]
        >>> survey = ji.ERTSurvey(electrodes, readings, apparent_resistivity=np.full(4, 100.0))
        >>> axes = ji.plot.slices(ji.invert_ert(survey))
    """
    require_instance("section", section, Section, "the result of ji.invert_ert")
    if section.resistivity.ndim != 3:
        raise ValueError("Only a 3-D survey has slices. For a profile, use ji.plot.section.")
    quantity, site = _quantity(section, limits, ip, baseline, std), site_of(section.survey)
    rows, (x, y) = _slice_rows(section), np.moveaxis(section.nodes[:, :, 0, :2], -1, 0)
    depths = section.nodes[0, 0, 0, 2] - section.nodes[0, 0, :, 2]
    ratio = np.ptp(y) / np.ptp(x)
    columns = 2 if ratio < 0.6 else len(rows) if len(rows) <= 4 else 3
    lines = -(-len(rows) // columns)
    cut = 9 * np.ptp(section.nodes[..., 2]) / _extents(section).sum()
    heights = [lines * (min((11 / columns - 0.8) * ratio, 4) + 0.9), np.clip(cut, 1, 4) + 2]
    figure = pyplot.figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=heights)  # pyright: ignore
    axes, traces = [], [_cut(section, axis)[1][[0, -1], 0, :2] for axis in range(2)]
    for number, row in enumerate(rows):
        axes.append(ax := upper.add_subplot(lines, columns, number + 1))
        _draw_cells(ax, x, y, quantity, section.coverage, (..., row))
        ax.plot(*site.electrodes[:, :2].T, "k.", ms=1.5)
        for trace in traces:
            ax.plot(*trace.T, **_TRACE)
        ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        ax.set_title(f"{depths[row]:.3g} to {depths[row + 1]:.3g} m deep", size="medium")
    pair = lower.subplots(1, 2, width_ratios=_extents(section))
    _draw_cut(pair[0], section, quantity, 0)
    _, mesh, _ = _draw_cut(pair[1], section, quantity, 1)
    bar = lower.colorbar(
        mesh, ax=pair, location="bottom", label=quantity.label, shrink=0.5, aspect=30
    )
    label_log_bar(bar)
    lower.legend(
        handles=[*_keys(section, quantity), Line2D([], [], **_TRACE, label="trace of a cut")],
        loc="lower right",
        **_LEGEND | {"ncols": 1, "borderpad": 2},
    )
    lower.text(0.02, 0.08, quantity.warning, color="firebrick")
    axes += list(pair)
    return axes


_LEGEND: dict = {"ncols": 2, "frameon": False, "fontsize": "small", "borderpad": 0}
_TRACE: dict = {"color": "k", "linestyle": "dotted", "linewidth": 1}


def _quantity(
    section: Section, limits: Limits, ip: bool, baseline: Section | None, std: bool
) -> _Quantity:
    seen = section.coverage >= min(RESOLVED, section.coverage.max())
    run = polarization_of(section) if ip else section
    warning = ""
    if not run.result.converged:
        warning = f"{run.result.status.replace('_', ' ')}: χ² = {run.chi2:.3g} misses the target"
    if std:
        if section.uncertainty is None or ip or baseline is not None:
            raise ValueError(
                "std=True needs a section from invert_ert(survey, uncertainty=True), and neither "
                "ip nor baseline."
            )
        prior = section.uncertainty.prior_std
        label, norm = (
            f"deviation of ln ρ\n({prior:.2g} without data)",
            Normalize(*limits or (0, max(prior, float(section.uncertainty.std.max())))),
        )
        return _Quantity(section.uncertainty.std, norm, "YlOrRd", label, warning, False)
    if ip:
        values, label = polarization_of(section).values, ip_label(section.survey)
        norm = Normalize(*limits or (0, colour_range(values[seen], 0.5)[1]))
        return _Quantity(values, norm, "magma", label, warning)
    if baseline is None:
        norm = LogNorm(*limits or colour_range(section.resistivity[seen], 0.5))
        return _Quantity(section.resistivity, norm, "viridis", "resistivity (Ωm)", warning)
    ratios = ratio_of(section, baseline)
    norm = LogNorm(*limits or ratio_limits([section], baseline))
    return _Quantity(ratios, norm, "RdBu_r", "resistivity ratio to baseline", warning)


def ratio_limits(sections: list[Section], baseline: Section) -> tuple[float, float]:
    """One scale for a series, even about 1."""
    seen = baseline.coverage >= min(RESOLVED, baseline.coverage.max())
    logs = [np.log(each.resistivity / baseline.resistivity)[seen] for each in sections]
    reach = max(*(np.percentile(np.abs(each), 99.5) for each in logs), 0.05)
    return float(np.exp(-reach)), float(np.exp(reach))


def _draw_cut(
    ax: Axes | None, section: Section, quantity: _Quantity, axis: int
) -> tuple[Axes, QuadMesh, float]:
    """Along that axis, with the picture's height over its width."""
    site, nodes, cells, name = site_of(section.survey), section.nodes, (...,), "x"
    places, is_near, title = site.coordinates[:, axis], np.full(len(site.depths), True), ""
    if site.ndim == 3:
        cells, nodes = _cut(section, axis)
        offset = nodes[0, 0, :2] @ site.axes[1 - axis]
        is_near = np.abs(site.coordinates[:, 1 - axis] - offset) <= site.spacing
        is_near |= site.depths > 0  # Boreholes are projected on the cut.
        name, title = "xy"[axis], f"cut at {'yx'[axis]} = {offset:.2f} m"
    x, z = nodes[..., :-1] @ site.axes[axis], nodes[..., -1]
    if site.axes[0, 0] != 1:
        ends = (f"({end[0]:.0f}, {end[1]:.0f})" for end in nodes[[0, -1], 0])
        x, places, name, title = (
            x - x[0, 0],
            places - x[0, 0],
            "distance",
            "cut from {} to {}".format(*ends),
        )

    coverage, top = section.coverage[cells], site.under_air(z[:, 0])
    bottom = min(
        z[1:, 1:][coverage >= RESOLVED].min(initial=z[:, 1].min()), site.electrodes[:, -1].min()
    )
    bottom = max(bottom - 0.08 * (top.max() - bottom), z.min())
    aspect = (top.max() - bottom) / np.ptp(x)
    stretch = int(np.ceil(FLATTEST / aspect))
    ax = axes_or_new(ax, (10, float(np.clip(8 * aspect * stretch, 1, 6)) + 1.3))
    mesh = _draw_cells(ax, x, z, quantity, section.coverage, cells)
    ax.fill_between(x[:, 0], np.maximum(z[:, -1], bottom), bottom, **_HATCHED)
    ax.fill_between(x[:, 0], z[:, 0], top, color=WATER, lw=0)
    ax.plot(x[:, 0], z[:, 0], "k", lw=0.8)
    is_near &= np.abs(places - (x.min() + x.max()) / 2) <= 0.501 * np.ptp(x)
    size = float(np.clip(300 / max(is_near.sum(), 1), 1, 3.5))
    for which, marker in (is_near & (site.depths == 0), "kv"), (is_near & (site.depths != 0), "k."):
        if which.any():  # An empty line that is not clipped would spoil the layout.
            ax.plot(places[which], site.electrodes[which, -1], marker, ms=size, clip_on=False)
    ax.set(xlabel=f"{name} (m)", xlim=(x.min(), x.max()), ylim=(bottom, top.max()), aspect=stretch)
    ax.set_ylabel("elevation (m)" + f"\nexaggerated {stretch} ×" * (stretch > 1))
    ax.set_title(title, size="medium")
    return ax, mesh, aspect * stretch


_HATCHED: dict = {"facecolor": HIDDEN, "edgecolor": "darkgrey", "hatch": HATCH, "linewidth": 0}


def _draw_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, quantity: _Quantity, coverage: np.ndarray, cells: tuple
) -> QuadMesh:
    """What is unresolved is covered, since faded colours would read as other values."""
    mesh = ax.pcolormesh(x, y, quantity.values[cells], norm=quantity.norm, cmap=quantity.cmap)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params("x", nbins=3 if np.abs(x).max() >= 1e5 else "auto")
    levels = np.pad(np.log(np.maximum(coverage[cells], 1e-9) / RESOLVED), 1, "edge")
    levels = (levels[1:, 1:] + levels[1:, :-1] + levels[:-1, 1:] + levels[:-1, :-1]) / 4
    if levels.min() < 0 and quantity.is_hatched:
        cover = ax.contourf(x, y, levels, [levels.min() - 1, 0], colors=HIDDEN, hatches=[HATCH])
        cover.set(edgecolor=_HATCHED["edgecolor"], linewidth=0)
    if levels.min() < 0 < levels.max():
        ax.contour(x, y, levels, [0], colors="k", linestyles="dashed", linewidths=0.9)
    return mesh


def _keys(section: Section, quantity: _Quantity) -> list[Artist]:
    keys: list[Artist] = [Patch(**_HATCHED, label="not resolved by the data")]
    if not quantity.is_hatched:
        keys = [Line2D([], [], color="k", ls="dashed", lw=0.9, label="limit of resolution")]
    if (water := section.water_resistivity) is not None:
        how = "fitted" if is_water_fitted(section) else "given"
        keys.append(Patch(color=WATER, label=f"water, {water:.3g} Ωm ({how})"))
    return keys


def _extents(section: Section) -> np.ndarray:
    corners = section.nodes[[-1, 0], [0, -1], 0, :2] - section.nodes[0, 0, 0, :2]
    return np.linalg.norm(corners, axis=1)


def _cut(section: Section, axis: int) -> tuple[tuple, np.ndarray]:
    """The index and the corners of the best resolved cut along that axis, in the middle third."""
    counts = np.sum(section.coverage >= RESOLVED, axis=(axis, 2))
    offsets = np.abs(np.arange(len(counts)) / max(len(counts) - 1, 1) - 0.5)
    column = np.argmax((counts + 1) * (1 - offsets) * (offsets <= max(1 / 6, offsets.min())))
    nodes = np.take(section.nodes, [column, column + 1], 1 - axis).mean(axis=1 - axis)
    return (slice(None),) * (1 - axis) + (column,), nodes


def _slice_rows(section: Section) -> np.ndarray:
    shares = np.mean(section.coverage >= RESOLVED, axis=(0, 1))
    rows = np.flatnonzero(shares >= shares.max() / 5)
    return np.unique(rows[np.linspace(0, len(rows) - 1, SLICES).round().astype(int)])
