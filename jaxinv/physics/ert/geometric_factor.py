"""Apparent resistivity over resistance: a formula under a level surface, a solve under terrain."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv.linalg.segments import take
from jaxinv.physics.ert.site import Site, pairwise_distances
from jaxinv.physics.ert.terrain import terrain_potentials
from jaxinv.trees import array_module

Potentials = TypeVar("Potentials", np.ndarray, Array)
Readings = Int[np.ndarray, "readings 4"]

# The last site's potentials. A reader may build its survey twice, and a series once for each time.
_LATEST: dict[tuple, np.ndarray] = {}


def four_point(potentials: Potentials, readings: np.ndarray | Array) -> Potentials:
    """u_M − u_N for current from A to B, from the potentials between electrodes on the last axes.

    A remote electrode is -1.
    """
    u = _pole_pairs(potentials, readings)
    return (u[..., 0, 0] - u[..., 0, 1]) - (u[..., 1, 0] - u[..., 1, 1])


def flat_factor(
    positions: Float[np.ndarray, "electrodes ndim"], readings: Readings
) -> Float[np.ndarray, " readings"]:
    """2π / (1/AM − 1/BM − 1/AN + 1/BN), or NaN where that measures nothing."""
    with np.errstate(divide="ignore"):
        return _factor(1 / (2 * np.pi * pairwise_distances(positions, positions)), readings)


def site_factor(site: Site, readings: Readings) -> Float[np.ndarray, " readings"]:
    """For a uniform earth that includes any water."""
    if not site.has_terrain and not site.cover.any():
        return flat_factor(site.electrodes, readings)
    if site.has_terrain:
        key = site.electrodes.tobytes(), site.ground.tobytes(), site.water_level, site.is_plain
        key = *key, readings.tobytes() * (site.ndim == 3)
        if (potentials := _LATEST.get(key)) is None:
            _LATEST.clear()
            potentials = _LATEST[key] = terrain_potentials(site, readings)
    else:
        places = np.column_stack([site.electrodes[:, :-1], site.cover])
        images = np.column_stack([site.electrodes[:, :-1], -site.cover])
        with np.errstate(divide="ignore"):
            potentials = sum(
                1 / (4 * np.pi * pairwise_distances(places, x)) for x in (places, images)
            )
    return _factor(np.where(np.eye(len(site.depths), dtype=bool), np.inf, potentials), readings)


def median_depths(x: Float[np.ndarray, "readings 4 axes"]) -> Float[np.ndarray, " readings"]:
    """Edwards's, above which a uniform earth gives half of the signal. NaN is remote."""
    distances = np.linalg.norm(x[:, 2:, None] - x[:, None, :2], axis=-1)
    signs = np.array([[1, -1], [-1, 1]])

    def from_below(depth: np.ndarray) -> np.ndarray:
        return np.nansum(signs / np.hypot(distances, 2 * depth[:, None, None]), axis=(1, 2))

    low, high = np.zeros(len(x)), np.nanmax(distances, axis=(1, 2))
    whole = from_below(low)
    for _ in range(30):
        middle = (low + high) / 2
        deeper = np.sign(whole) * from_below(middle) > np.abs(whole) / 2
        low, high = np.where(deeper, middle, low), np.where(deeper, high, middle)
    return high


def _pole_pairs(potentials: Potentials, readings: np.ndarray | Array) -> Potentials:
    """(M, N) by (A, B). Padding for remote electrodes would copy the matrix for each parameter."""
    rows, columns = readings[:, 2:, None], readings[:, None, :2]
    module = array_module(potentials, readings)
    flat = potentials.reshape(*potentials.shape[:-2], -1)
    is_remote = (rows < 0) | (columns < 0)
    places = module.where(is_remote, 0, rows * potentials.shape[-1] + columns)
    return module.where(is_remote, 0, flat[..., places] if module is np else take(flat, places, -1))


def _factor(potentials: np.ndarray, readings: np.ndarray) -> np.ndarray:
    largest = np.abs(_pole_pairs(potentials, readings)).max(axis=(1, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        voltage = four_point(potentials, readings)
        return np.where(np.abs(voltage) > 1e-10 * largest, 1 / voltage, np.nan)
