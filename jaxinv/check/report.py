"""The outcome of a check."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.status import text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = object


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CheckReport:
    """The outcome of a check. It is true if the check passed; print it or plot it to see why.

    Attributes:
        passed: whether the check passed.
        inconclusive: whether rounding or noise hid the answer. The check then has not passed.
        error: the relative error that is compared with `rtol`; if inconclusive, a bound on it.
        rtol: the relative tolerance.
        order: how fast the first-order Taylor remainder falls with the step: 2 for a right
            gradient, 1 for a wrong one. None where there is no remainder to measure.
        slopes: a gradient's slope, and that of finite differences, where they differ the most.
        table: the measurements by name. The first column is the step or the trial.
        advice: what a failure suggests.
    """

    name: str
    passed: bool
    error: float
    rtol: float
    table: dict[str, np.ndarray]
    order: float | None = None
    advice: str = ""
    inconclusive: bool = False
    slopes: tuple[float, float] | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        order = "" if self.order is None else f", Taylor order {self.order:.2f}"
        summary = f"{self._verdict()}: error {self.error:.1e} (tolerance {self.rtol:.0e}){order}"
        if self.slopes is not None:
            summary += ", slope {:.7g} by the gradient and {:.7g} by differences".format(
                *self.slopes
            )
        if self.passed:
            return summary
        rows = zip(*(column.tolist() for column in self.table.values()), strict=True)
        return "\n".join([summary, text_table([list(self.table), *rows]), self.advice])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the errors against the step or the trial, on `ax` or new axes, and return those."""
        from matplotlib import pyplot  # Slow to import, and most checks are only printed.

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        (label, x), *curves = self.table.items()
        style = "o-" if label == "step" else "o"
        for name, values in curves:
            ax.plot(x, np.maximum(values, 1e-18), style, ms=4, label=name)
        ax.axhline(self.rtol, color="0.4", linestyle="--", linewidth=1, label="tolerance")
        ax.set(xlabel=label, ylabel="relative size", yscale="log", title=self._verdict())
        ax.set(xscale="log") if label == "step" else ax.set(xticks=x)
        ax.legend()
        return ax

    def _verdict(self) -> str:
        doubt = "INCONCLUSIVE" if self.inconclusive else "FAILED"
        return f"{self.name} check {'passed' if self.passed else doubt}"
