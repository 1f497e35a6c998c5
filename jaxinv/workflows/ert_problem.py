"""A resistivity survey as a problem of the shared core."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PyTree

from jaxinv.linalg.devices import Devices, device_memory
from jaxinv.optimizers.occam import Occam
from jaxinv.optimizers.second_order import State
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.maps import Conductivity, LogReadings, earth_of
from jaxinv.physics.ert.memory import require_room
from jaxinv.physics.ert.model import MeshERT
from jaxinv.physics.ert.survey import ERTSurvey, site_of
from jaxinv.physics.ert.tiles import tiled
from jaxinv.problem.losses import AbstractLoss
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import Damping, Smoothness, TotalVariation
from jaxinv.problem.tiles import Restricted, Tiles
from jaxinv.trees import as_arrays, replaced, to_device
from jaxinv.workflows.ert_fit import Settings

BLOCK_EDGE = 0.01  # Jumps in ln ρ beyond this cost their size, and not its square.
# The top of the bed can stand in for the water, so its value is held about as firmly as this many
# cells' would be.
WATER_WEIGHT = 100.0
# A factor on the least weight. Roughness beside buried electrodes explains their holes' filling.
BURIED_WEIGHT = 4.0


class Discretization:
    """Some readings between a survey's electrodes, with their meshes, cells and forward models."""

    def __init__(
        self,
        survey: ERTSurvey,
        readings: np.ndarray,
        devices: Devices,
        fit_water: bool,
    ) -> None:
        self.cells, self.tiles = tiled(site_of(survey), readings)
        self.mesh = self.cells.mesh
        self.factors = np.ones(len(readings))  # until `calibrated_start`
        require_room([tile.mesh for tile in self.tiles], 8 if survey.phase is None else 16)
        self.forwards = [MeshERT(tile.mesh, devices=devices) for tile in self.tiles]
        self.readings, given = readings, survey.water_resistivity
        self._given_water = None if given is None else float(np.log(given))
        self.fits_water = survey.water_level is not None and (fit_water or given is None)
        self.water = None if self.fits_water else self._given_water
        # Two Jacobians may be held at once, in float32, and the fields need room too.
        values = sum(
            len(t.members) * math.prod(int(g[-1]) + 1 for g in t.groups) for t in self.tiles
        )
        self.jacobian = "explicit" if 4 * values <= device_memory() / 6 else "implicit"

    def suited(self, method: Occam) -> Occam:
        least = method.min_weight
        if self.mesh.site.depths.max() > 0:
            least = max(
                least, min(BURIED_WEIGHT * least, method.soft_min_weight, method.max_weight)
            )
        return replaced(method, jacobian=self.jacobian, min_weight=least)

    def conductivity(self, groups: tuple[np.ndarray, ...], water: float | None) -> Conductivity:
        return Conductivity(
            groups, self.mesh.water_rows, None if water is None else np.array(water)
        )

    def penalty(self, reference: np.ndarray | float, blocky: bool) -> Smoothness | TotalVariation:
        grid = self.cells.grid
        if not blocky:
            return Smoothness(grid, reference=reference, length=max(grid.extent) / np.pi)
        # Cells grow with depth as resolution falls, and a jump costs less there.
        weights, reference = BLOCK_EDGE / grid.widths[-1], reference if np.ndim(reference) else 0.0
        return TotalVariation(
            grid, reference=reference, smoothing=BLOCK_EDGE, isotropic=False, weights=weights
        )

    def problem(
        self,
        data: np.ndarray,
        errors: np.ndarray,
        maps: Sequence[tuple[Callable, Callable]],
        penalty: PyTree,
        loss: AbstractLoss | None,
    ) -> AbstractProblem:
        """From each tile's transform and data map. Data that are NaN are left out."""
        parts = []
        for tile, forward, (transform, observe) in zip(
            self.tiles, self.forwards, maps, strict=True
        ):
            mask = np.isfinite(data[tile.members]) & (np.arange(len(tile.members)) < tile.size)
            transform = Restricted(tile.restrict, transform) if tile.restrict else transform
            if mask.any():
                parts.append(
                    Problem(
                        forward,
                        data[tile.members],
                        noise=np.where(mask, errors[tile.members], 1),
                        transform=transform,
                        mask=None if mask.all() else mask,
                        regularizer=None if tile.restrict else penalty,
                        observe=observe,
                        loss=loss,
                        compress=False,
                    )
                )
        return Tiles(parts, regularizer=penalty) if self.tiles[0].restrict else parts[0]

    def members(self, data: np.ndarray) -> np.ndarray:
        """The reading of each residual in a `problem` of these data, or -1 for a repeat."""
        tiles = (tile for tile in self.tiles if np.isfinite(data[tile.members]).any())
        return np.concatenate(
            [np.where(np.arange(len(t.members)) < t.size, t.members, -1) for t in tiles]
        )

    def resistivity_problem(
        self, observed: np.ndarray, errors: np.ndarray, reference: PyTree, settings: Settings
    ) -> AbstractProblem:
        """With a penalty on the departure from those parameters."""
        maps = self._maps(np.nan_to_num(observed, nan=1.0), self.water)
        penalty = self._penalties(reference, settings.blocky)
        return self.problem(np.log(observed), errors, maps, penalty, settings.loss)

    def calibrated_start(
        self, observed: np.ndarray, errors: np.ndarray, settings: Settings
    ) -> tuple[AbstractProblem, PyTree, State]:
        """The problem of these data, with a uniform start and the state there.

        From here on the geometric factors are the meshes' own, which cancel most of their error.
        """
        level, method = float(np.nanmedian(np.log(observed))), settings.method
        ones, earth = np.ones(len(observed)), np.full(self.cells.grid.shape, level)

        def with_water(earth: PyTree, water: float) -> PyTree:
            return {"earth": earth, "water": np.array(water)} if self.fits_water else earth

        maps = self._maps(ones, None if self.fits_water else level)
        penalty = self._penalties(with_water(level, level), settings.blocky)
        uniform = self.problem(ones, ones, maps, penalty, settings.loss)
        start = as_arrays(with_water(earth, level))
        state = method.evaluate(method.begin(uniform, start), uniform.exact)
        self.factors = np.empty(len(observed))
        for tile, potentials in zip(self.tiles, method.simulated(state), strict=True):
            resistances = four_point(np.asarray(potentials), tile.readings)
            self.factors[tile.members] = np.exp(level) / resistances

        water = self._likely_water(observed)
        problem = self.resistivity_problem(observed, errors, with_water(level, water), settings)
        if self.mesh.water_rows or len(problem.parts) < len(uniform.parts):
            solves, start = state.solves, as_arrays(with_water(earth, water))
            state = method.begin(problem, start)  # This frees the first fields.
            state = method.evaluate(state, problem.exact)
            state = state.replace(solves=solves + state.solves)
        return problem, start, state

    def _likely_water(self, observed: np.ndarray) -> float:
        """Its log resistivity. Water conducts better than most beds."""
        if self._given_water is not None:
            return self._given_water
        site = self.mesh.site
        ground = site.elevation(site.electrodes[:, :-1])
        is_wet = (site.under_air(ground) > ground)[self.readings[:, ::2]].all(axis=1)
        wet = observed[is_wet & np.isfinite(observed)]
        return float(np.log(np.nanquantile(wet if len(wet) else observed, 0.1)))

    def _penalties(self, reference: PyTree, blocky: bool) -> PyTree:
        earth = self.penalty(earth_of(reference), blocky)
        if not self.fits_water:
            return earth
        return {"earth": earth, "water": WATER_WEIGHT * Damping(to_device(reference["water"]))}

    def whole_model(self, params: PyTree) -> np.ndarray:
        """The conductivity on the whole mesh, of which tiles see only their part."""
        return np.asarray(self.conductivity(self.cells.groups, self.water)(params))

    def _maps(self, observed: np.ndarray, water: float | None) -> list[tuple[Callable, Callable]]:
        return [
            (
                self.conductivity(tile.groups, water),
                LogReadings(tile.readings, self.factors[tile.members], observed[tile.members]),
            )
            for tile in self.tiles
        ]
