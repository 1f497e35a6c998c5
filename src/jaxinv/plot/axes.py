"""What the plots share."""

from matplotlib import pyplot
from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5, 3.8)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
