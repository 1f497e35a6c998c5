"""Models and sections as images."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from jaxinv.physics.grid import Grid
from jaxinv.plot.axes import axes_or_new
from jaxinv.validation import HostArray, require_positive, require_shape
from jaxinv.workflows.ert import Section

Limits = tuple[float, float] | None


def model(
    grid: Grid,
    values: HostArray,
    *,
    ax: Axes | None = None,
    log: bool = False,
    limits: Limits = None,
    label: str | None = None,
) -> Axes:
    """One value a cell of a 2-D grid, with depth downward.

    Args:
        log: use a logarithmic colour scale.
        limits: the ends of the colour scale.
        label: for the colour bar.
    """
    if grid.ndim != 2:
        raise ValueError(f"grid must be 2-D, but has shape {grid.shape}. Plot a slice.")
    require_shape("values", values, grid.shape, "one value a cell")
    ax = axes_or_new(ax)
    x, z = np.meshgrid(*grid.nodes, indexing="ij")
    _image(ax, x, z, np.asarray(values), log, limits, label)
    ax.set(xlabel="x", ylabel="z", ylim=(grid.extent[1], 0))
    return ax


def section(section: Section, *, ax: Axes | None = None, limits: Limits = None) -> Axes:
    """A resistivity section with its electrodes, on a logarithmic colour scale."""
    ax = axes_or_new(ax, (10, 3.2))
    x, z = np.moveaxis(section.nodes, -1, 0)
    _image(ax, x, z, section.resistivity, True, limits, "resistivity (Ωm)")
    electrodes = section.survey.electrodes
    shown = electrodes[np.abs(electrodes[:, 0] - x.mean()) <= 0.501 * np.ptp(x)]
    ax.plot(*shown.T, "kv", ms=3, clip_on=False)
    ax.set(xlabel="x (m)", ylabel="elevation (m)", xlim=(x.min(), x.max()), ylim=(z.min(), z.max()))
    return ax


def _image(
    ax: Axes,
    x: np.ndarray,
    z: np.ndarray,
    values: np.ndarray,
    log: bool,
    limits: Limits,
    label: str | None,
) -> None:
    if log:
        require_positive("values", values)
    low, high = limits or (float(np.nanmin(values)), float(np.nanmax(values)))
    mesh = ax.pcolormesh(x, z, values, norm=(LogNorm if log else Normalize)(low, high))
    ax.set_aspect("equal")
    # An inset keeps the bar as tall as the image, whatever the aspect.
    width = 0.05 * min(1, np.ptp(z) / np.ptp(x)) ** 0.7
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1 + width * 0.7, 0, width, 1)), label=label)
    if log and high > 3 * low:
        bar.locator = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
