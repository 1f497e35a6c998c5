"""Models as images."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxinv.mesh.grid import Grid
from jaxinv.plot.axes import Limits, add_colour_bar, axes_or_new
from jaxinv.validation import HostArray, require_positive, require_shape


def model(
    grid: Grid,
    values: HostArray,
    *,
    ax: Axes | None = None,
    log: bool = False,
    limits: Limits = None,
    label: str | None = None,
    unit: str | None = None,
    cmap: str = "viridis",
) -> Axes:
    """One value a cell of a 2-D grid, with depth downward.

    Args:
        log: use a logarithmic colour scale.
        limits: the ends of the colour scale.
        label: for the colour bar, such as "velocity (m/s)".
        unit: of the grid's lengths, such as "m".
        cmap: the name of a Matplotlib colour map.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"The grid comes first, not a value of type {type(grid).__name__}.")
    if np.iscomplexobj(values):
        raise ValueError("values are complex. Plot their real part or their modulus.")
    if grid.ndim != 2:
        raise ValueError(f"grid must be 2-D, but has shape {grid.shape}. Plot a slice.")
    require_shape("values", values, grid.shape, "one value a cell")
    ax = axes_or_new(ax)
    x, z = np.meshgrid(*grid.nodes, indexing="ij")
    if log:
        require_positive("values", values)
    low, high = limits or (float(np.nanmin(values)), float(np.nanmax(values)))
    norm = (LogNorm if log else Normalize)(low, high)
    mesh = ax.pcolormesh(x, z, np.asarray(values), norm=norm, cmap=cmap)
    ax.set_aspect("equal")
    add_colour_bar(ax, mesh, label, grid.extent[1] / grid.extent[0])
    suffix = f" ({unit})" if unit else ""
    ax.set(xlabel=f"x{suffix}", ylabel=f"depth{suffix}", ylim=(grid.extent[1], 0))
    return ax
