"""DC surveys of full rank: dipoles and receivers at random points of the unit square or cube."""

import time
from typing import NamedTuple

import jax
import numpy as np

import jaxinv as ji


class Survey(NamedTuple):
    problem: ji.Problem
    grid: ji.Grid
    truth: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.grid.shape)

    def model_error(self, model: jax.Array) -> float:
        """In log conductivity, relative to the uniform start's."""
        error = np.log(np.asarray(model) / self.truth)
        return float(np.linalg.norm(error) / np.linalg.norm(np.log(self.truth)))


def scattered(
    cells: int,
    sources: int,
    receivers: int | None = None,
    *,
    ndim: int = 2,
    missing: float = 0,
    relative: float = 0,
    solver: ji.AbstractSolver | None = None,
    **options: object,
) -> Survey:
    """A ball of 10 and a box of 0.1 in 1. The noise is 2% of the data's standard deviation.

    Args:
        missing: the share of the entries that are masked, at random.
        relative: a share of each datum that adds to its noise.
        options: passed to `Problem`.
    """
    rng, grid = np.random.default_rng(0), ji.Grid((cells,) * ndim, 1 / cells)
    centers = np.stack(np.broadcast_arrays(*grid.centers), axis=-1)
    ball = np.linalg.norm(centers - 0.33, axis=-1) < 0.2
    truth = np.select([ball, np.abs(centers - 0.7).max(axis=-1) < 0.15], [10, 0.1], 1.0)
    a, b = rng.uniform(size=(2, sources, ndim))
    points = rng.uniform(size=(receivers or sources, ndim))
    forward = ji.DCResistivity(grid, (a, b), points, solver=solver)
    clean = np.asarray(forward(truth))
    noise = 0.02 * clean.std() + (relative * np.abs(clean) if relative else 0)
    data = clean + noise * rng.normal(size=clean.shape)
    mask = rng.uniform(size=clean.shape) >= missing if missing else None
    problem = ji.Problem(forward, data, noise=noise, transform=ji.Log(), mask=mask, **options)
    return Survey(problem, grid, truth)


def race(
    survey: Survey, name: str, method: ji.AbstractMethod | None, seeds: int, **budget: int
) -> tuple[dict[str, object], list[ji.Result]]:
    """Print and return a row: medians and worst cases over the seeds."""
    runs, results = [], []
    if seeds == 1:  # No median would hide its compilation.
        ji.invert(survey.problem, survey.start, method, max_steps=1)
    for seed in range(seeds):
        begun, key = time.process_time(), jax.random.key(seed)
        results.append(result := ji.invert(survey.problem, survey.start, method, key=key, **budget))
        seconds = time.process_time() - begun
        chi2 = result.chi2 if result.history[-1].exact else survey.problem.chi2(result.params)
        runs.append([result.solves, seconds, float(chi2), survey.model_error(result.model)])
    row: dict[str, object] = {"run": name, "method": results[0].method, "seeds": seeds}
    row["at the target"] = sum(chi2 <= 1.2 for _, _, chi2, _ in runs)
    for column, values in zip(
        ("solves", "CPU seconds", "chi2", "model error"), np.transpose(runs), strict=True
    ):
        row[column], row[f"worst {column}"] = float(np.median(values)), float(values.max())
    shown = (f"{k}: {v:.5g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items())
    print(*shown, sep=", ", flush=True)
    return row | {"each seed": runs}, results
