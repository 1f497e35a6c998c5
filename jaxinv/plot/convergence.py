"""Chi² against cost."""

import numpy as np
from matplotlib.axes import Axes

from jaxinv.linalg.iteration import LinearResult
from jaxinv.plot.axes import axes_or_new
from jaxinv.run.result import Result
from jaxinv.workflows.section import Section


def history(
    result: Result | LinearResult | Section, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """A run's χ² against its solves. Hollow markers are estimates, and full ones exact.

    Args:
        result: of any run. Its target is the dashed line.
        ax: the axes to draw on; by default new ones.
        label: for the legend, where several runs share the axes.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> ji.plot.history(ji.invert(example.problem, example.start)).get_xlabel()
        'solves'
    """
    if not isinstance(result, Result | LinearResult | Section):
        raise TypeError(f"result must be a run's result, but is of type {type(result).__name__}.")
    ax = axes_or_new(ax)
    solves, chi2, exact = map(np.array, zip(*(r[1:4] for r in result.history), strict=True))
    (line,) = ax.plot(solves, chi2, "o-", ms=5, markerfacecolor="white", label=label)
    ax.plot(solves[exact], chi2[exact], "o", ms=5, color=line.get_color())
    if result.target > 0:
        ax.axhline(float(result.target), color="0.4", linestyle="--", linewidth=1, zorder=1)
    ax.set(xlabel="solves", ylabel="χ² (1 is the noise level)", yscale="log")
    if label is not None:
        ax.legend()
    return ax
