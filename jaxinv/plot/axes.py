"""What the plots share."""

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

Limits = tuple[float, float] | None


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5, 3.8)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def add_colour_bar(ax: Axes, image: ScalarMappable, label: str | None, aspect: float) -> None:
    """`aspect` is the image's height over its width."""
    # An inset keeps the bar as tall as the image.
    width = 0.05 * min(1, aspect) ** 0.7
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1 + width * 0.7, 0, width, 1)), label=label)
    if isinstance(image.norm, LogNorm):
        low, high = image.get_clim()
        subs = (1, 2, 5) if high < 100 * low else (1,)
        bar.locator = LogLocator(subs=subs) if high > 5 * low else MaxNLocator(5)
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
