"""What the plots share."""

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

Limits = tuple[float, float] | None


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5, 3.8)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def add_colour_bar(ax: Axes, image: ScalarMappable, label: str | None, aspect: float) -> None:
    """`aspect` is the image's height over its width."""
    # An inset keeps the bar as tall as the image.
    width = 0.05 * min(4, aspect) ** 0.7
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1 + width * 0.7, 0, width, 1)), label=label)
    label_log_bar(bar)


def label_log_bar(bar: Colorbar) -> None:
    """In plain numbers, often enough that each colour can be read."""
    if isinstance(bar.norm, LogNorm):
        low, high = bar.mappable.get_clim()
        subs = (1, 2, 5) if high < 100 * low else (1, 3) if high < 3000 * low else (1,)
        subs = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else subs
        bar.locator = LogLocator(subs=subs, numticks=99) if high > 3 * low else MaxNLocator(5)
        axis = bar.ax.yaxis if bar.orientation == "vertical" else bar.ax.xaxis
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def colour_range(values: np.ndarray, percent: float) -> tuple[float, float]:
    """All but the extremes, and never so narrow that rounding would look like structure."""
    low, high = np.percentile(values, [percent, 100 - percent]).tolist()
    middle = (low * high) ** 0.5
    return min(low, middle / 1.1), max(high, middle * 1.1)
