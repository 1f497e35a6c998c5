"""Chargeability or phase, over the resistivities that were found."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from jaxinv.physics.ert.maps import ComplexConductivity, Phases
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.linearized import linearized
from jaxinv.problem.problem import Problem
from jaxinv.problem.transforms import Log
from jaxinv.trees import replaced, to_device
from jaxinv.workflows.ert_fit import Fit, Settings, fit
from jaxinv.workflows.ert_problem import Discretization
from jaxinv.workflows.section import Polarization


def fit_polarization(
    discrete: Discretization,
    resistivity: list[Fit],
    survey: ERTSurvey,
    given: tuple[np.ndarray, np.ndarray],
    places: np.ndarray,
    shown: tuple[slice, ...],
    settings: Settings,
) -> Polarization:
    """The chargeabilities or the phases, from the `given` values and errors of each reading.

    Args:
        resistivity: holds that fit. It is emptied, since complex fields need the real ones' room.
        places: each reading's place among those of `discrete`, or -1.
    """
    data, errors = fitted = np.full((2, len(discrete.readings)), np.nan)
    fitted[:, places[places >= 0]] = np.array(given)[:, places >= 0]
    if survey.phase is None:
        found = _fit_chargeability(discrete, resistivity.pop(), data, errors, settings)
    else:
        found = _fit_phase(discrete, resistivity.pop().result.params, data, errors, settings)
    observed, predicted = (np.append(each, np.nan)[places] for each in (data, found.predicted))
    values = np.exp(found.result.params)[shown]
    return Polarization(values, observed, predicted, given[1], found.result)


def _fit_chargeability(
    discrete: Discretization,
    resistivity: Fit,
    data: np.ndarray,
    errors: np.ndarray,
    settings: Settings,
) -> Fit:
    """By Seigel's ηₐ = Σ η ∂ln ρₐ/∂ln ρ, which takes no solve of the PDE."""
    state, (start, penalty) = resistivity.state, _start(discrete, data, errors, settings)
    linearization = Linearization(state.problem, state.memory.here, 0, discrete.jacobian)
    forward, product = linearized(linearization, to_device(start))
    members = discrete.members(resistivity.predicted)
    mask = (members >= 0) & np.isfinite(data[members])
    problem = Problem(
        forward,
        data[members],
        noise=np.where(mask, errors[members], 1),
        transform=Log(),
        mask=mask,
        regularizer=penalty,
        observe=product,
        loss=settings.loss,
        compress=False,
    )
    settings = settings._replace(method=replaced(settings.method, jacobian="implicit"))
    return fit(problem, start, data, errors, members, settings._replace(max_solves=None))


def _fit_phase(
    discrete: Discretization,
    resistivity: PyTree,
    data: np.ndarray,
    errors: np.ndarray,
    settings: Settings,
) -> Fit:
    """By complex conductivities of the magnitudes that those parameters give."""
    maps = []
    for tile in discrete.tiles:
        cells = discrete.conductivity(tile.groups, discrete.water)
        magnitude = cells(tile.restrict(resistivity) if tile.restrict else resistivity)
        maps.append((ComplexConductivity(cells, magnitude), Phases(tile.readings)))
    start, penalty = _start(discrete, data, errors, settings)
    problem = discrete.problem(data, errors, maps, penalty, settings.loss)
    found = fit(problem, start, data, errors, discrete.members(data), settings)
    phases = np.exp(jax.device_get(found.result.params))
    return found._replace(result=dataclasses.replace(found.result, model=phases))


def _start(
    discrete: Discretization, data: np.ndarray, errors: np.ndarray, settings: Settings
) -> tuple[np.ndarray, PyTree]:
    """Uniform, with its penalty. Both kinds are positive, so their logarithms are fitted."""
    level = float(np.log(max(np.nanmedian(data), np.median(errors[np.isfinite(data)]) / 10)))
    return np.full(discrete.cells.grid.shape, level), discrete.penalty(level, settings.blocky)
