"""The deviations of a section: the Laplace approximation, and the blur of sharp contacts."""

import math

import numpy as np
import scipy

from jaxinv.physics.ert.cells import RESOLVED, Cells
from jaxinv.physics.ert.maps import earth_of
from jaxinv.posterior.flat_prior import FlatPrior
from jaxinv.posterior.laplace import low_rank_posterior
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.penalty import as_regularizer
from jaxinv.problem.priors import MaternPrior, NormalPrior
from jaxinv.trees import replaced, to_device
from jaxinv.validation import key_or_default
from jaxinv.workflows.ert_fit import Fit
from jaxinv.workflows.ert_problem import Discretization
from jaxinv.workflows.section import Section, Uncertainty

LEAST_STD = math.log(2)  # A uniform section does not show that the depths are uniform too.
# A contact is blurred over about this share of its distance from the electrodes, and at least over
# this share of their spacing.
BLUR, LEAST_BLUR = 1 / 3, 1 / 4


def section_uncertainty(
    discrete: Discretization, found: Fit, section: Section, shown: tuple[slice, ...]
) -> Uncertainty:
    """Under a Matérn prior with the section's own spread, and half its depth for a range.

    The inversion's penalty would not do. Its weight is high if the data need little structure,
    which says nothing of what they cannot see.
    """
    state, cells = found.state, discrete.cells
    seen = section.coverage >= min(RESOLVED, section.coverage.max())
    std = max(float(np.log(section.resistivity[seen]).std()), LEAST_STD)
    rows = section.resistivity.shape[-1]
    # Errors that are s times as large act like a prior that is s times as narrow, and scale all.
    factor = math.sqrt(max(found.result.chi2, 1))
    prior = MaternPrior(cells.grid, std=std / factor, length=cells.grid.nodes[-1][rows] / 2)
    if discrete.fits_water:
        prior = {"earth": prior, "water": NormalPrior(std=std / factor)}
    weighted = {"regularizer": as_regularizer(prior), "regularization_weight": to_device(1.0)}
    flat = FlatPrior(replaced(state.problem, **weighted), state.iterate.params)
    linearization = Linearization(state.problem, state.memory.here, 0, discrete.jacobian)
    posterior = low_rank_posterior(linearization, flat, key_or_default(None))
    smooth = factor * np.asarray(earth_of(posterior.std))[shown]
    sharp = _contact_deviations(cells, earth_of(found.result.params), shown)
    return Uncertainty(np.hypot(smooth, sharp), std, float(cells.nodes[-1][rows] / 2), factor)


def _contact_deviations(cells: Cells, earth: np.ndarray, shown: tuple[slice, ...]) -> np.ndarray:
    """How far ln ρ departs from each cell's value within the blur, as a root mean square.

    A Gaussian prior knows no sharp contacts. Where the section changes, the earth may do so in one
    step anywhere within the blur, and the cell then has a value like that of its neighbours.
    """
    site, centers = cells.mesh.site, [(x[1:] + x[:-1]) / 2 for x in cells.nodes]
    places = np.meshgrid(*(x[part] for x, part in zip(centers, shown, strict=True)), indexing="ij")
    distances = scipy.spatial.KDTree(site.coordinates).query(np.stack(places, axis=-1))[0]
    earth = earth - earth.mean()
    variances = np.empty(distances.shape)
    for row in range(distances.shape[-1]):
        blur = max(BLUR * np.median(distances[..., row]), LEAST_BLUR * site.spacing)
        moments = np.stack([earth, earth**2])
        for x, nodes, part in zip(centers, cells.nodes, (*shown[:-1], [row]), strict=True):
            weights = np.diff(scipy.special.ndtr((nodes - x[part, None]) / blur))
            moments = np.tensordot(moments, weights / weights.sum(axis=1, keepdims=True), (1, 1))
        (mean, square), own = moments[..., 0], earth[shown][..., row]
        variances[..., row] = square - 2 * mean * own + own**2
    return np.sqrt(np.maximum(variances, 0))
