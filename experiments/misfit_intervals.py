import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from common import noisy_stages, run
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxinv as ji

NOISE, STEPS = 0.01, ji.GaussNewton(cg_steps=5)


class Case(NamedTuple):
    """A model to assess, and what `optimality_gap` needs to know of its run."""

    problem: ji.Problem
    params: jax.Array
    optimizer: ji.GaussNewton | ji.Coupled = STEPS
    completed_data: jax.Array | None = None
    start: jax.Array | None = None


def cases(example: ji.examples.WaveExample, seed: int, steps: int) -> Iterator[tuple[str, Case]]:
    (whole,), (masked,) = (noisy_stages(example, NOISE, seed, missing) for missing in (0, 0.5))
    one, fit = ji.Rademacher(1), {"key": jax.random.key(seed), "target": 0, "max_steps": steps}
    yield "start", Case(whole, example.start)
    yield "fitted", Case(whole, ji.invert(whole, example.start, ji.SA(one, STEPS), **fit).params)
    method = ji.Coupled(one, STEPS)
    result = ji.invert(masked, example.start, method, **fit)
    yield "coupled", Case(masked, result.params, method, result.completed_data, example.start)


def assessed(case: Case, key: jax.Array, quick: bool) -> tuple[dict[str, float], np.ndarray]:
    """The figures of one case, and many one-column estimates over the exact misfit."""
    sources = case.problem.forward.source_count
    gap_key, *keys = jax.random.split(key, 5 if quick else 81)

    def interval(columns: int, key: jax.Array) -> ji.trace.Interval:
        sketch = ji.Rademacher(columns)
        return ji.misfit_interval(*case[:2], sketch, key=key, completed_data=case.completed_data)

    def gap(columns: int, runs: int) -> tuple[ji.OptimalityGap, float]:
        begun, budget = time.process_time(), {"runs": runs, "max_steps": 1 if quick else 10}
        found = ji.optimality_gap(
            sketch=ji.Rademacher(columns), key=gap_key, **case._asdict(), **budget
        )
        return found, time.process_time() - begun

    # Columns are independent, so one pool of them serves trials of any size.
    samples = np.concatenate([interval(10 if quick else 50, key).samples for key in keys])
    # A sketch as wide as the survey is exact, so its two runs are the same.
    misfit, (exact, exact_seconds) = interval(sources, key).value, gap(sources, 2)
    sampled, seconds = gap(10, 2 if quick else 8)
    figures = {
        "exact misfit": misfit,
        "exact objective": exact.objective.value,
        "exact gap": exact.gap.value,
        "solves of one exact run": exact.gap.solves / 2,
        "CPU seconds of one exact run": exact_seconds / 2,
        "gap, lower": sampled.gap.lower,
        "gap, upper": sampled.gap.upper,
        "upper over exact": sampled.gap.upper / exact.gap.value,
        "solves": sampled.gap.solves,
        "CPU seconds": seconds,
    }
    return figures, samples / misfit


def nested_intervals(ax: Axes, samples: np.ndarray) -> None:
    """Figure 4.3: intervals from more and more columns, each from columns of its own."""
    sizes = 5 * 4 ** np.arange(6)
    sizes = sizes[np.cumsum(sizes) <= len(samples)]
    parts = np.split(samples, np.cumsum(sizes))[:-1]
    for index, (confidence, width) in enumerate(((0.99, 1.5), (0.95, 4), (0.68, 8))):
        found = [ji.trace.interval(part, confidence=confidence) for part in parts]
        bounds = [each.lower for each in found], [each.upper for each in found]
        ax.vlines(sizes, *bounds, color=f"C{index}", lw=width, label=f"{confidence:.0%}")
    ax.axhline(1, color="0.2", linestyle="--", lw=1)
    ax.set(xscale="log", xlabel="columns", ylabel="interval over the exact misfit")
    ax.legend(title="confidence")


def experiment(quick: bool) -> tuple[dict[str, dict[str, float]], Figure]:
    """Liu's section 4.3 on the box model: how often 95% intervals cover the misfit, and the gap."""
    size = {"coarsening": 4, "sources": 12, "layer": 4} if quick else {}
    example, found = ji.examples.wave_box(refinement=2, **size), {}
    for seed in range(1 if quick else 5):
        for name, case in cases(example, seed, 2 if quick else 40):
            found.setdefault(name, []).append(assessed(case, jax.random.key(200 + seed), quick))

    table, pools = {}, {}
    for name, results in found.items():
        runs, pools[name] = [each[0] for each in results], np.hstack([each[1] for each in results])
        table[name] = {key: float(np.median([each[key] for each in runs])) for key in runs[0]}
        table[name]["least upper over exact"] = min(each["upper over exact"] for each in runs)
        for columns in (5, 16, 40)[: 1 if quick else None]:
            covered = [1 in ji.trace.interval(each) for each in pools[name].reshape(-1, columns)]
            table[name][f"coverage, {columns} columns"] = float(np.mean(covered))
        print(name, *(f"{key}: {value:.4g}" for key, value in table[name].items()), sep=", ")

    picture, axes = pyplot.subplot_mosaic("abc;ade", figsize=(12, 6), layout="constrained")
    nested_intervals(axes["a"], pools["coupled"])
    for columns, row in zip((5, 10 if quick else 40), ("bc", "de"), strict=True):
        estimates = pools["coupled"].reshape(-1, columns).mean(axis=1)
        ji.plot.normality(estimates, axes=[axes[name] for name in row])
        axes[row[0]].set_title(f"{columns} columns an estimate")
    return table, picture


if __name__ == "__main__":
    run(experiment, __file__)
