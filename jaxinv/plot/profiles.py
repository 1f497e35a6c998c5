"""Resistivity sections, and pseudosections of their data."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import PyTree
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.plot.axes import Limits, add_colour_bar, axes_or_new
from jaxinv.validation import HostArray, require_shape
from jaxinv.workflows.section import Section

# Cells are drawn in full above the second coverage, and are faintest below the first.
FADING = 1.0, 8.0


def section(section: Section, *, ax: Axes | None = None, limits: Limits = None) -> Axes:
    """A resistivity section with its terrain and electrodes, faded where the data say nothing."""
    x, z = np.moveaxis(section.nodes, -1, 0)
    ax = axes_or_new(ax, (10, float(np.clip(8 * np.ptp(z) / np.ptp(x), 1, 6)) + 1.1))
    seen = np.log(np.maximum(section.coverage, 1e-9) / FADING[0]) / np.log(FADING[1] / FADING[0])
    shown = section.resistivity[seen >= min(0.5, seen.max())]
    norm = LogNorm(*limits or _range(shown, 0.5))
    mesh = ax.pcolormesh(x, z, section.resistivity, norm=norm)
    add_colour_bar(ax, mesh, "resistivity (Ωm)", np.ptp(z) / np.ptp(x))
    # Blended with white, since transparent cells would show seams.
    strength = 0.15 + 0.85 * seen.clip(0, 1)[..., None]
    colours = mesh.cmap(norm(section.resistivity.ravel())).reshape(*seen.shape, 4)
    ax.pcolormesh(x, z, (strength * colours + 1 - strength).clip(0, 1))
    electrodes = section.survey.electrodes
    inside = electrodes[np.abs(electrodes[:, 0] - (x.min() + x.max()) / 2) <= 0.501 * np.ptp(x)]
    ax.plot(x[:, 0], z[:, 0], "k", lw=0.8)
    ax.plot(*inside.T, "kv", ms=3, clip_on=False)
    ax.set(xlabel="x (m)", ylabel="elevation (m)", xlim=(x.min(), x.max()), ylim=(z.min(), z.max()))
    ax.set_aspect("equal")
    return ax


def pseudosection(
    survey: ERTSurvey,
    values: HostArray | None = None,
    *,
    ax: Axes | None = None,
    limits: Limits = None,
    log: bool = True,
    label: str = "apparent resistivity (Ωm)",
) -> Axes:
    """One value a valid reading, under its electrodes' middle and at its depth of investigation.

    Args:
        values: by default the observed apparent resistivities.
        log: use a logarithmic colour scale. A linear one is centred on zero.
    """
    values = survey.observed if values is None else values
    require_shape("values", values, survey.valid.shape, "one value a reading")
    values = np.asarray(values)[survey.valid]
    x = np.append(survey.electrodes[:, 0], np.nan)[survey.readings[survey.valid]]
    middle = (np.nanmean(x[:, :2], axis=1) + np.nanmean(x[:, 2:], axis=1)) / 2
    ax = axes_or_new(ax, (10, 3))
    if log:
        style: dict[str, PyTree] = {"norm": LogNorm(*limits or _range(values[values > 0], 1))}
    else:
        reach = max(np.nanpercentile(np.abs(values), 98), 1e-12)
        style = {"norm": Normalize(*limits or (-reach, reach)), "cmap": "coolwarm"}
    size = np.clip(350 / len(survey.electrodes), 3, 10) ** 2
    points = ax.scatter(middle, _median_depth(x), size, values, marker="s", linewidths=0, **style)
    add_colour_bar(ax, points, label, 0.25)
    ax.set(xlabel="x (m)", ylabel="pseudo-depth (m)", ylim=(ax.get_ylim()[1], 0))
    return ax


def fit(section: Section, *, axes: Iterable[Axes] | None = None) -> list[Axes]:
    """Pseudosections of the observed data, the predicted ones and their misfit."""
    if axes is None:
        axes = list(pyplot.subplots(3, figsize=(10, 8), sharex=True, layout="constrained")[1])
    survey, (observed, predicted, misfit) = section.survey, axes
    limits = _range(np.asarray(survey.observed)[survey.valid], 1)
    pseudosection(survey, ax=observed, limits=limits, label="observed (Ωm)")
    pseudosection(survey, section.predicted, ax=predicted, limits=limits, label="predicted (Ωm)")
    label = "ln(observed / predicted) / error"
    pseudosection(survey, section.residuals, ax=misfit, limits=(-4, 4), log=False, label=label)
    return [observed, predicted, misfit]


def _range(values: np.ndarray, percent: float) -> tuple[float, float]:
    """All but the extremes, and never so narrow that rounding would look like structure."""
    low, high = np.percentile(values, [percent, 100 - percent]).tolist()
    middle = (low * high) ** 0.5
    return min(low, middle / 1.1), max(high, middle * 1.1)


def _median_depth(x: np.ndarray) -> np.ndarray:
    """Edwards's depth, above which a uniform earth gives half of the signal."""
    distances, signs = np.abs(x[:, 2:, None] - x[:, None, :2]), np.array([[1, -1], [-1, 1]])

    def from_below(depth: np.ndarray) -> np.ndarray:
        return np.nansum(signs / np.hypot(distances, 2 * depth[:, None, None]), axis=(1, 2))

    low, high = np.zeros(len(x)), np.nanmax(distances, axis=(1, 2))
    whole = from_below(low)
    for _ in range(30):
        middle = (low + high) / 2
        deeper = np.sign(whole) * from_below(middle) > np.abs(whole) / 2
        low, high = np.where(deeper, middle, low), np.where(deeper, high, middle)
    return high
