from collections import defaultdict
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import relative_error, run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

SIDE, NOISE, OUTLIERS = 1000.0, 0.01, 0.02


def blocks(grid: ji.Grid) -> np.ndarray:
    x, z = (axis / SIDE for axis in grid.centers)
    return 1.0 * ((abs(x - 0.375) < 0.25) & (abs(z - 0.25) < 0.125)) - (
        np.hypot(x - 0.6, z - 0.72) < 0.17
    )


def slowness(params: jax.Array) -> jax.Array:
    return jnp.exp(0.2 * params) / 2000.0**2


def physics(
    name: str, grid: ji.Grid, places: np.ndarray
) -> tuple[ji.DCResistivity | ji.Helmholtz, Callable[[jax.Array], jax.Array]]:
    a, b, receivers = SIDE * places
    if name == "DC":
        return ji.DCResistivity(grid, (a, b), receivers), ji.Log()
    return ji.Helmholtz(grid, 4.0, a, receivers, layer=8), slowness


def problems(
    name: str, grid: ji.Grid, fine: ji.Grid, places: np.ndarray, seed: int
) -> Callable[..., ji.Problem]:
    """A function from options to a problem on `grid`, whose data come from `fine`."""
    rng = np.random.default_rng(seed)
    forward, transform = physics(name, fine, places)
    clean = np.asarray(forward(transform(blocks(fine))))
    white = rng.normal(size=(2, *clean.shape))
    white = (white[0] + 1j * white[1]) / 2**0.5 if name == "waves" else white[0]
    noise, is_bad = NOISE * clean.std(), rng.uniform(size=clean.shape) < OUTLIERS
    errors = is_bad * 5 * clean.std() * rng.normal(size=clean.shape)
    forward = physics(name, grid, places)[0]

    def problem(outliers: bool = False, knows_noise: bool = True, **options: object) -> ji.Problem:
        options |= {"noise": noise} if knows_noise else {}
        data = clean + noise * white + outliers * errors
        return ji.Problem(forward, data, transform=transform, **options)

    return problem


def experiment(quick: bool) -> tuple[object, Figure]:
    """Outliers, an unknown noise, total variation and joint data, for DC and for waves."""
    # With 16 cells, the wave at one cell from a source is too far off to fit a finer grid's data.
    cells, count, seeds, max_steps = ((16, 16), 12, 1, 8) if quick else ((32, 64), 24, 5, 30)
    grid, fine = (ji.Grid((each, each), SIDE / each) for each in cells)
    exact, occam = ji.GaussNewton(), ji.Occam()
    rows = {
        "Gauss-Newton": (exact, {}),
        "outliers, least squares": (exact, {"outliers": True}),
        "outliers, Huber": (exact, {"outliers": True, "loss": ji.Huber()}),
        "outliers, Student's t": (exact, {"outliers": True, "loss": ji.StudentT()}),
        "Occam": (occam, {}),
        "unknown noise, GCV": (occam, {"knows_noise": False}),
        "smoothness": (exact, {"regularizer": ji.Smoothness(grid)}),
        "total variation": (exact, {"regularizer": ji.TotalVariation(grid)}),
    }
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + np.array([[0], [2.0], [0.13]])
    ring = np.stack([np.cos(angles), np.sin(angles)], -1)
    ring = 0.5 + 0.47 * ring / np.abs(ring).max(axis=-1, keepdims=True)
    # For the joint case, electrodes lie near the top, and waves cross the lower half.
    along = np.linspace(0.03, 0.97, count)
    top, left = np.column_stack([along, 0 * along]), np.column_stack([0 * along, 0.5 + along / 2])
    halves = {
        "DC": np.stack([top, np.roll(top, count // 3, 0), top + np.array([0, 0.1])]),
        "waves": np.stack([left, left, left + np.array([1, 0])]),
    }

    truth, results = blocks(grid), defaultdict(list)
    for seed in range(seeds):
        parts = {name: problems(name, grid, fine, at, seed)() for name, at in halves.items()}
        runs = {("halves", name): (part, exact) for name, part in parts.items()}
        runs["halves", "joint"] = ji.Joint(list(parts.values())), exact
        for name in halves:
            problem = problems(name, grid, fine, ring, seed)
            runs |= {(name, row): (problem(**o), method) for row, (method, o) in rows.items()}
        for case, (problem, method) in runs.items():
            results[case].append(ji.invert(problem, 0 * truth, method, max_steps=max_steps))

    table = {}
    for case, runs in results.items():
        errors = [relative_error(result.params, truth) for result in runs]
        table[": ".join(case)] = row = {
            "converged": sum(result.converged for result in runs),
            "error": float(np.median(errors)),
            "worst": max(errors),
            "solves": float(np.median([result.solves for result in runs])),
        }
        print(*case, *(f"{name} {value:.4g}" for name, value in row.items()), sep=", ", flush=True)

    shown = [row for row in rows if row not in ("Gauss-Newton", "Occam", "outliers, Huber")]
    panels = [(name, row) for name in halves for row in shown]
    panels += [("halves", name) for name in ("DC", "waves", "joint")]
    images = {": ".join(case): results[case][0].params for case in panels} | {"truth": truth}
    figure, axes = pyplot.subplots(3, 5, figsize=(12, 7.4), layout="constrained")
    for ax, (title, params) in zip(axes.flat, images.items(), strict=False):
        image = ax.imshow(np.transpose(params), vmin=-1.3, vmax=1.3, cmap="RdBu_r")
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, fontsize=10)
    axes[-1, -1].axis("off")
    figure.colorbar(
        image, cax=axes[-1, -1].inset_axes((0.1, 0, 0.08, 1)), label="ln σ, or 10 ln(v₀ / v)"
    )
    return table, figure


if __name__ == "__main__":
    run(experiment, __file__)
