"""From a resistivity survey to a section."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.inversion.driver import invert
from jaxinv.inversion.methods.gauss_newton import GaussNewton
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.regularizers import Smoothness
from jaxinv.inversion.result import Result
from jaxinv.inversion.transforms import Log
from jaxinv.physics.ert import ERT
from jaxinv.physics.simulation import SetUp
from jaxinv.physics.survey import ERTSurvey
from jaxinv.validation import HostArray, require, require_shape

DEFAULT_ERROR = 0.03


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Section:
    """A resistivity section: the cells between the end electrodes, without the mesh's padding.

    Attributes:
        resistivity: in Ωm, of shape (cells along the profile, cells down).
        nodes: the cells' corners as (x, elevation), one more along each axis.
        predicted: the apparent resistivity of each reading.
        error: the relative error that each reading was given.
        result: the inversion, whose model is conductivity on the whole mesh.
    """

    resistivity: np.ndarray
    nodes: np.ndarray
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
    def chi2(self) -> float:
        """The mean of (ln(observed / predicted) / error)² over the valid readings."""
        return self.result.misfit

    def __repr__(self) -> str:
        span = f"{self.resistivity.min():.3g} to {self.resistivity.max():.3g} Ωm"
        return f"Section({self.resistivity.shape} cells, {span}, {self.result})"


def invert_ert(
    survey: ERTSurvey, *, error: HostArray | None = None, target: float = 1.0, **options: Any
) -> Section:
    """A smooth section that fits a survey's apparent resistivities to their errors.

    It starts from a uniform earth, fits logarithms of the data with a smoothness penalty on log
    conductivity, and lowers the penalty's weight until chi² meets the target.

    Args:
        error: relative standard deviations (0.03 is 3%). By default the survey's own, or else 3%.
        target: the chi² at which to stop.
        options: passed to `invert`.
    """
    if survey.apparent_resistivity is None or not survey.valid.any():
        raise ValueError("The survey has no valid apparent resistivity to invert.")
    errors = _errors(survey, error)
    log_observed = np.log(np.where(survey.valid, survey.apparent_resistivity, np.nan))
    forward = ERT(survey.electrodes)
    problem = Problem(
        forward,
        log_observed,
        noise=errors,
        mask=survey.valid,
        transform=Log(),
        regularizer=Smoothness(forward.grid),
        observe=_LogReadings(survey),
    )
    start = np.full(forward.grid.shape, -np.nanmedian(log_observed))
    result = invert(problem, start, GaussNewton(cg_steps=30), target=target, **options)

    nodes, (along, down) = np.asarray(forward.nodes), _window(survey, forward)
    potentials = SetUp(forward.equations, result.model, raises=False).simulate(None).data
    return Section(
        1 / np.asarray(result.model)[along, down],
        nodes[along.start : along.stop + 1, : down.stop + 1],
        np.asarray(survey.predict(potentials)),
        errors,
        survey,
        result,
    )


class _LogReadings(eqx.Module):
    survey: ERTSurvey

    def __call__(self, potentials: Array) -> Array:
        return jnp.log(jnp.where(self.survey.valid, self.survey.predict(potentials), 1))


def _errors(survey: ERTSurvey, error: HostArray | None) -> np.ndarray:
    if error is None:
        error = DEFAULT_ERROR if survey.error is None else survey.error
    if np.ndim(error):
        require_shape("error", error, survey.valid.shape, "one value a reading")
    unused = ~survey.valid if np.ndim(error) else False
    require("error", error, lambda e: np.isfinite(e) & (e > 0) | unused, "be positive and finite")
    errors = np.full(survey.valid.shape, error, float)
    if (typical := np.median(errors[survey.valid])) >= 1:
        raise ValueError(
            f"Errors are fractions (0.03 is 3%), but the typical one is {typical:g}. If a file's "
            "errors are percentages, name their column err/%."
        )
    return errors


def _window(survey: ERTSurvey, forward: ERT) -> tuple[slice, slice]:
    """The cells between the end electrodes, down to where the longest array still sees."""
    readings = survey.readings[survey.valid]
    x = np.where(readings < 0, np.nan, survey.electrodes[readings, 0])
    longest = np.max(np.nanmax(x, axis=1) - np.nanmin(x, axis=1))
    across = np.asarray(forward.nodes[:, 0, 0])
    first, last = (int(np.abs(across - end).argmin()) for end in (np.nanmin(x), np.nanmax(x)))
    return slice(first, last), slice(0, int(np.searchsorted(forward.grid.nodes[1], 0.35 * longest)))
