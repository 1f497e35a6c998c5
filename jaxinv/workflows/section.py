"""What the inversion of a resistivity profile returns."""

import dataclasses
import math

import numpy as np

from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.run.result import Result
from jaxinv.status import History, Status


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Section:
    """A resistivity section: the cells between the end electrodes, without the mesh's padding.

    It reports on its run as a `Result` does.

    Attributes:
        resistivity: in Ωm, of shape (cells along the profile, cells down).
        nodes: the cells' corners as (x, elevation), one more along each axis.
        coverage: how many standard deviations the data would move if a block at the cell changed
            by a factor of e. The block's side is half its depth, or one electrode spacing if that
            is more. Below about 1, the data say nothing.
        predicted: each reading's apparent resistivity, to compare with `survey.observed`. It is
            NaN for those that were left out.
        error: the relative error that each reading was given.
        survey: the one that was inverted.
        result: the inversion, whose model is conductivity on the whole mesh.
    """

    resistivity: np.ndarray
    nodes: np.ndarray
    coverage: np.ndarray
    predicted: np.ndarray
    error: np.ndarray
    survey: ERTSurvey
    result: Result

    @property
    def centers(self) -> np.ndarray:
        """The cells' centres as (x, elevation), of shape (*resistivity.shape, 2)."""
        along = self.nodes[1:] + self.nodes[:-1]
        return (along[:, 1:] + along[:, :-1]) / 4

    @property
    def residuals(self) -> np.ndarray:
        """ln(observed / predicted) / error for each reading."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log(self.survey.observed / self.predicted) / self.error  # pyright: ignore

    @property
    def chi2(self) -> float:
        """The mean squared residual of all the valid readings, also after a robust fit."""
        return float(np.mean(self.residuals[self.survey.valid] ** 2))

    @property
    def status(self) -> Status:
        """Why the run ended."""
        return self.result.status

    @property
    def converged(self) -> bool:
        """Whether the target was reached."""
        return self.result.converged

    @property
    def steps(self) -> int:
        """The steps taken."""
        return self.result.steps

    @property
    def solves(self) -> int:
        """The right-hand sides solved, at all wavenumbers."""
        return self.result.solves

    @property
    def history(self) -> History:
        """A `Record` for the start and for each step."""
        return self.result.history

    @property
    def target(self) -> float:
        """The chi² that the run aimed for."""
        return self.result.target

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        if self.status != Status.STALLED:
            return self.result.message
        return (
            f"No plausible section fits the data to their errors: chi² stays at {self.chi2:.3g}. "
            f"Errors {math.sqrt(self.chi2):.2g} times as large would explain that, and so might "
            "outliers or a 3-D earth. Look at the misfit, and try a robust fit or larger errors."
        )

    def __repr__(self) -> str:
        span = f"{self.resistivity.min():.3g} to {self.resistivity.max():.3g} Ωm"
        fit = f"chi² {self.chi2:.3g}"
        if not math.isclose(self.chi2, self.result.chi2, rel_tol=1e-3):
            fit += f", or {self.result.chi2:.3g} as the run weighed it"
        summary = f"Section({self.status}: {fit}, {span})"
        return summary if self.converged else f"{summary}\n{self.message}"
