"""What the inversion of a resistivity survey returns."""

import dataclasses
import math

import numpy as np

from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.problem.losses import OUTLIER
from jaxinv.run.result import Result
from jaxinv.status import History, Status

FEW = 0.1  # the greatest share of the readings that counts as outliers


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Polarization:
    """The induced polarization of a `Section`: chargeabilities or phases, in the survey's unit.

    Attributes:
        values: one for each of the section's cells, in the survey's `ip_unit`.
        observed: each reading's apparent value. It is NaN for those that were left out.
        predicted: each reading's apparent value, as `values` predict it.
        error: the standard deviation that each reading was given.
        result: the inversion, whose parameters are the logarithms of the cells' values.
    """

    values: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    error: np.ndarray
    result: Result

    @property
    def residuals(self) -> np.ndarray:
        """(observed − predicted) / error for each reading."""
        return (self.observed - self.predicted) / self.error

    @property
    def chi2(self) -> float:
        """The mean squared residual."""
        return float(np.mean(self.residuals[np.isfinite(self.observed)] ** 2))

    @property
    def message(self) -> str:
        """What the run's status means, and what to try next."""
        if self.result.status != Status.STALLED:
            return self.result.message
        return _stall("polarization", self.residuals[np.isfinite(self.observed)], self.result)

    def __repr__(self) -> str:
        span = f"{self.values.min():.3g} to {self.values.max():.3g}"
        return f"Polarization({self.result.status}: chi² {self.chi2:.3g}, {span})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """How far a `Section` can be trusted, by the Laplace approximation under a Matérn prior.

    Where the section changes, the deviations also allow for a sharp contact nearby.

    Attributes:
        std: the standard deviation of ln ρ in each cell. A small one is the relative error of ρ.
        prior_std: what that is where the data see nothing and the section is uniform.
        prior_length: the range of the prior's correlation, in metres.
        error_factor: on the readings' errors. It is √χ² if they were not met, and otherwise 1.
    """

    std: np.ndarray
    prior_std: float
    prior_length: float
    error_factor: float

    def __repr__(self) -> str:
        span = f"{self.std.min():.2g} to {self.std.max():.2g}"
        return f"Uncertainty({span} in ln ρ, of {self.prior_std:.2g} without data)"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Section:
    """The result of `invert_ert`: the resistivity under a profile or an area.

    It leaves out the mesh's padding, and reports on its run as a `Result` does.

    Attributes:
        resistivity: in Ωm, of shape (cells along, cells down) or (along, across, down).
        nodes: the cells' corners in the electrodes' coordinates, one more along each axis.
        coverage: how many standard deviations the data would move if a block at the cell changed
            by a factor of e. The block's side grows with depth from one electrode spacing. Below
            4, the pictures count it as unresolved.
        predicted: each reading's apparent resistivity, to compare with `survey.observed`. It is
            NaN for those that were left out.
        error: the relative error that each reading was given.
        survey: the one that was inverted.
        result: the inversion, whose model is conductivity on the whole mesh.
        water_resistivity: in Ωm, given or fitted, if the survey has water.
        ip: the chargeabilities or phases, if the survey has any.
        uncertainty: the resistivities' deviations, if they were asked for.
    """

    resistivity: np.ndarray
    nodes: np.ndarray
    coverage: np.ndarray
    predicted: np.ndarray
    error: np.ndarray
    survey: ERTSurvey
    result: Result
    water_resistivity: float | None = None
    ip: Polarization | None = None
    uncertainty: Uncertainty | None = None

    @property
    def centers(self) -> np.ndarray:
        """The cells' centres, of shape (*resistivity.shape, ndim)."""
        centers = self.nodes
        for axis in range(self.resistivity.ndim):
            centers = (np.delete(centers, 0, axis) + np.delete(centers, -1, axis)) / 2
        return centers

    @property
    def residuals(self) -> np.ndarray:
        """ln(observed / predicted) / error for each reading."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log(self.survey.observed / self.predicted) / self.error  # pyright: ignore

    @property
    def chi2(self) -> float:
        """The mean squared residual of all the fitted readings, also after a robust fit."""
        fitted = self.residuals[self.survey.valid & ~np.isnan(self.predicted)]
        return float(np.mean(fitted**2)) if len(fitted) else math.nan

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
        """The χ² that the run aimed for."""
        return self.result.target

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        if self.status != Status.STALLED:
            return self.result.message
        advice = _stall("section", self.residuals[~np.isnan(self.predicted)], self.result)
        if self.water_resistivity is not None and not is_water_fitted(self):
            advice += " If the water's resistivity is in doubt, try --fit-water (fit_water=True)."
        return advice

    def __repr__(self) -> str:
        span = f"{self.resistivity.min():.3g} to {self.resistivity.max():.3g} Ωm"
        fit = f"chi² {self.chi2:.3g}"
        if not math.isclose(self.chi2, self.result.chi2, rel_tol=1e-3):
            fit += f", or {self.result.chi2:.3g} as the run weighed it"
        if self.water_resistivity is not None:
            span += f", water of {self.water_resistivity:.3g} Ωm"
        if self.ip is not None:
            span += f", IP chi² {self.ip.chi2:.3g}"
        summary = f"Section({self.status}: {fit}, {span})"
        return summary if self.converged else f"{summary}\n{self.message}"


def is_water_fitted(section: Section) -> bool:
    return isinstance(section.result.params, dict)


def polarization_of(section: Section) -> Polarization:
    if section.ip is None:
        raise ValueError("This section has no chargeabilities or phases.")
    return section.ip


def ratio_of(section: Section, baseline: Section) -> np.ndarray:
    if baseline.nodes.shape != section.nodes.shape or not np.allclose(
        baseline.nodes, section.nodes
    ):
        raise ValueError("baseline has other cells. Both must come from one invert_time_lapse.")
    return section.resistivity / baseline.resistivity


def _stall(what: str, residuals: np.ndarray, result: Result) -> str:
    squares = residuals**2
    chi2, outliers = float(squares.mean()), squares > OUTLIER**2
    finding = f"No plausible {what} fits the data to their errors: chi² stays at {chi2:.3g}."
    is_robust = not math.isclose(chi2, result.chi2, rel_tol=1e-3)
    # Least squares spread an outlier's misfit over its neighbours, so the rest need not fit.
    if not is_robust and outliers.mean() <= FEW and squares[outliers].sum() > squares.sum() / 3:
        return (
            f"{finding} {outliers.sum():,} of {len(squares):,} readings are outliers, and make "
            f"{squares[outliers].sum() / squares.sum():.0%} of that. Try --robust (robust=True)."
        )
    factor = f"{math.sqrt(chi2):.{2 + (chi2 < 2)}g}"
    remedy = "larger errors" if is_robust else "a robust fit or larger errors"
    return (
        f"{finding} Errors {factor} times as large would explain that, and so might "
        f"outliers or an earth that the cells cannot hold. Look at the misfit, and try {remedy}."
    )
