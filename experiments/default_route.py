import math
import time
from collections.abc import Callable

import jax
import numpy as np
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure
from surveys import scattered

import jaxinv as ji

Posed = tuple[ji.Problem, np.ndarray | jax.Array]


def dc(*sizes: int, **options: object) -> Posed:
    survey = scattered(*sizes, **options)
    return survey.problem, survey.start


def demo() -> Posed:
    example = ji.examples.dc_square(jax.random.key(0))
    return example.problem, example.start


def waves(count: int) -> Posed:
    rng, grid = np.random.default_rng(0), ji.Grid((48, 48), 25.0)
    forward = ji.Helmholtz(grid, 5.0, *rng.uniform(50, 1150, (2, count, 2)))
    x, z = grid.centers
    velocity = 2000 + 200 * (np.hypot(x - 500, z - 700) < 250)
    clean = np.asarray(forward(ji.squared_slowness(velocity)))
    noise = 0.01 * clean.std()
    data = clean + noise * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j]) / 2**0.5
    bounds = ji.VelocityBounds(1500, 3000)
    start = bounds.inverse(ji.squared_slowness(np.full(grid.shape, 2000.0)))
    return ji.Problem(forward, data, noise=noise, transform=bounds), start


PROBLEMS: dict[str, Callable[[], Posed]] = {
    "the demo": demo,
    "DC, 40 × 40": lambda: dc(64, 40),
    "DC, 400 × 400": lambda: dc(64, 400),
    "DC, 1,500 sources × 30": lambda: dc(48, 1500, 30),
    "DC, 30 sources × 1,500": lambda: dc(48, 30, 1500),
    "DC, 400 × 400, half missing": lambda: dc(48, 400, missing=0.5),
    "DC in 3-D, multigrid, 100 × 100": lambda: dc(
        20, 100, ndim=3, solver=ji.CG(preconditioner=ji.Multigrid())
    ),
    "waves, 30 × 30": lambda: waves(30),
    "waves, 300 × 300": lambda: waves(300),
}


def rivals(problem: ji.Problem) -> dict[str, ji.AbstractMethod]:
    sketch = ji.Gaussian if problem.observations.mixable else ji.Subset
    return {
        "GaussNewton": ji.GaussNewton(),
        "Adaptive": ji.Adaptive(sketch(4)),
        "two-sided": ji.Adaptive(ji.TwoSided(sketch(8))),
        "SAA": ji.SAA(sketch(24)),
        "LBFGS": ji.LBFGS(),
    }


def timed(
    posed: Posed, method: ji.AbstractMethod | None, seed: int, limit: float
) -> tuple[float, float]:
    """Seconds and solves. They are infinite for a miss, or after `limit` seconds."""

    def watch(record: ji.Record, params: object) -> None:
        if time.perf_counter() > begun + limit:
            raise TimeoutError

    begun, key = time.perf_counter(), jax.random.key(seed)
    try:
        result = ji.invert(*posed, method, key=key, callback=watch, max_steps=1000)
    except TimeoutError:
        return math.inf, math.inf
    return (time.perf_counter() - begun, result.solves) if result.converged else (math.inf,) * 2


def race(posed: Posed, methods: dict[str, ji.AbstractMethod], seeds: int) -> dict[str, object]:
    """Medians once compiled. The methods take turns, so that a slow spell hits them all."""
    chosen = ji.invert(*posed, key=jax.random.key(0)).method
    warm_up, _ = timed(posed, None, 0, math.inf)
    for method in methods.values():
        timed(posed, method, 0, 1.5 * warm_up + 10)
    runs = {name: [] for name in ["default", *methods]}
    for seed in range(seeds):
        runs["default"].append(timed(posed, None, seed, math.inf))
        # A rival that takes this long has lost, and need not finish.
        limit = 1.5 * runs["default"][-1][0] + 0.5
        for name, method in methods.items():
            if sum(math.isinf(seconds) for seconds, _ in runs[name]) <= seeds / 2:
                runs[name].append(timed(posed, method, seed, limit))
    medians = {name: np.median(own, axis=0).tolist() for name, own in runs.items()}
    best = min(methods, key=lambda name: medians[name][0])
    ratio = medians["default"][0] / min(medians[best][0], 1.5 * medians["default"][0])
    return {"method": chosen, "best": best, "ratio": ratio} | {
        name: {"seconds": seconds, "solves": solves} for name, (seconds, solves) in medians.items()
    }


def experiment(quick: bool) -> tuple[object, Figure]:
    """The time that `invert`'s own choice takes, over that of the best of five other methods."""
    problems, seeds = ({"DC": lambda: dc(10, 12)}, 1) if quick else (PROBLEMS, 5)
    table = []
    for name, make in problems.items():
        posed = make()
        methods = dict(list(rivals(posed[0]).items())[: 1 if quick else None])
        table.append({"problem": name} | race(posed, methods, seeds))
        print(table[-1], flush=True)
        jax.clear_caches()

    figure, ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
    ax.barh(list(problems), [row["ratio"] for row in table])
    ax.set(xlabel="the default's time over the best other method's")
    return table, figure


if __name__ == "__main__":
    run(experiment, __file__)
