"""The cells that a profile is inverted for, and the readings that it is fitted to."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv.mesh.grid import Grid
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.model import ERT
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.trees import array_module, canonical, to_device

# As shares of the longest array: the depth of the section, and that of the cells inverted for.
SHOWN_DEPTH, INVERTED_DEPTH = 0.35, 0.5
LEAST_RATIO = 1e-3  # of predicted to observed, below which the logarithm goes on as a line


class Conductivity(eqx.Module):
    """Maps log resistivities to the mesh's conductivity. The outer cells fill its padding."""

    groups: tuple[np.ndarray, np.ndarray]  # of each column of the mesh's cells, and of each row

    def __call__(self, params: ArrayLike) -> Array:
        conductivity = array_module(params, self.groups).exp(-canonical(params))
        return to_device(conductivity[self.groups[0]][:, self.groups[1]])

    def touched_rows(self) -> Bool[np.ndarray, "slices nodes"]:
        """For each column of the parameters and then each row, the nodes of its cells."""
        cells = (group == np.arange(group[-1] + 1)[:, None] for group in self.groups)
        across, down = (np.pad(c, ((0, 0), (0, 1))) | np.pad(c, ((0, 0), (1, 0))) for c in cells)
        return np.vstack([across.repeat(down.shape[1], axis=1), np.tile(down, across.shape[1])])


class LogReadings(eqx.Module):
    """Maps the potentials between electrodes to ln ρₐ, which stays finite if a trial's ρₐ ≤ 0."""

    readings: np.ndarray | Array
    factors: np.ndarray | Array
    observed: np.ndarray | Array

    @jax.jit  # Four programs hold it, and so trace it only once.
    def __call__(self, potentials: Array) -> Float[Array, " readings"]:
        least = LEAST_RATIO * self.observed
        predicted = self.factors * four_point(jnp.pad(potentials, (0, 1)), self.readings)
        return jnp.log(jnp.maximum(predicted, least)) + jnp.minimum(predicted / least - 1, 0)


class Cells:
    """Those of a forward model's cells that a survey can resolve.

    Attributes:
        grid: the cells.
        transform: from their log resistivities to the model.
        shown: the columns and rows of `grid` that a section shows.
        nodes: the corners of those cells.
        spacing: the electrodes' median one.
    """

    def __init__(self, survey: ERTSurvey, forward: ERT) -> None:
        readings = survey.readings[survey.valid]
        x = np.where(readings < 0, np.nan, survey.electrodes[readings, 0])
        longest = np.max(np.nanmax(x, axis=1) - np.nanmin(x, axis=1))
        across, depths = forward.nodes[:, 0, 0], forward.grid.nodes[1]
        left, right = (int(np.abs(across - end).argmin()) for end in (np.nanmin(x), np.nanmax(x)))
        first = min(int(np.searchsorted(across, across[left] - longest / 8)), left - 1)
        last = max(int(np.searchsorted(across, across[right] + longest / 8)), right + 1)
        rows = int(np.searchsorted(depths, INVERTED_DEPTH * longest)) + 1
        widths = forward.grid.widths[0][first:last], forward.grid.widths[1][:rows]
        self.grid = Grid((last - first, rows), widths)
        groups = (
            np.clip(np.arange(len(across) - 1) - first, 0, last - first - 1),
            np.minimum(np.arange(len(depths) - 1), rows - 1),
        )
        self.transform, depth = (
            Conductivity(groups),
            int(np.searchsorted(depths, SHOWN_DEPTH * longest)),
        )
        self.shown = slice(left - first, right - first), slice(depth)
        self.nodes = forward.nodes[left : right + 1, : depth + 1]
        self.spacing = float(np.median(np.diff(np.sort(survey.electrodes[:, 0]))))

    def coverage(self, sensitivity: np.ndarray) -> np.ndarray:
        """From each cell's sensitivity, that of a block of half its depth or one spacing."""
        block = np.maximum(self.grid.centers[1] / 2, self.spacing) ** 2
        return (sensitivity.reshape(self.grid.shape) * block / self.grid.volumes)[self.shown]
