"""The command line and the output that all experiments share."""

import argparse
import inspect
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji


def run(experiment: Callable[..., tuple[Any, Figure]], script: str) -> None:
    """Call `experiment(quick)`, and write its figures and picture under the script's name.

    An experiment that also takes `velocity` gets the folder of the Marmousi2 files, or None.
    """
    parser = argparse.ArgumentParser(description=experiment.__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny version, to see that it runs")
    parser.add_argument("--out", type=Path, default="results/experiments")
    if "velocity" in inspect.signature(experiment).parameters:
        where = "the folder of the Marmousi2 files; by default a generated model takes their place"
        parser.add_argument("--velocity", type=Path, metavar="DIR", help=where)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")

    figures, picture = experiment(**{k: v for k, v in vars(options).items() if k != "out"})
    path = options.out / Path(script).name
    path.with_suffix(".json").write_text(json.dumps(figures, indent=2) + "\n")
    picture.savefig(path.with_suffix(".png"), dpi=90)
    print(f"Wrote {path.with_suffix('')}.json and .png")


def marine_models(folder: Path | None, stride: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The true velocity and a smooth start, if there is one, on cells of 20 m times `stride`."""
    if folder is None:
        return ji.examples.faulted_layers((500 // stride, 174 // stride)), None
    truth, start = (
        ji.io.read_velocity(folder / name, depth_axis="first")[::stride, ::stride]
        for name in ("marmousi2_vp_20m.npy", "marmousi2_vp_smooth_start_20m.npy")
    )
    return truth, start


def fit_waves(
    example: ji.examples.WaveExample,
    name: str,
    method: ji.AbstractMethod,
    steps: int,
    mask: np.ndarray | None = None,
    baseline: ji.Result | None = None,
) -> tuple[dict[str, Any], ji.Result]:
    """Run and print one row of a table. `baseline` is the all-source run to compare with."""
    begun = time.perf_counter()
    result = ji.invert(example.stages(mask), example.start, method, target=0, max_steps=steps)
    seconds, baseline = time.perf_counter() - begun, baseline or result
    error = example.model_error(result.model)
    row = {
        "run": name,
        "solves": result.solves,
        "seconds": seconds,
        "model error": error,
        "share of the reduction": (1 - error) / (1 - example.model_error(baseline.model)),
        "model difference": relative_error(result.model, baseline.model),
    }
    if result.completed_data is not None and np.isfinite(result.completed_data).all():
        row["data error"] = relative_error(result.completed_data, example.data[-1])
    print(
        *(f"{k}: {v:.4g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()),
        sep=", ",
        flush=True,
    )
    return row, result


def relative_error(values: jax.Array | np.ndarray, truth: jax.Array | np.ndarray) -> float:
    return float(np.linalg.norm(values - truth) / np.linalg.norm(truth))


def velocity_panels(
    example: ji.examples.WaveExample, models: dict[str, Any], columns: int
) -> Figure:
    """The true model and others, on one colour scale."""
    models, (width, depth) = {"true": example.truth} | models, example.grid.extent
    rows, speeds = -(-len(models) // columns), ji.velocity(example.truth)
    size = 12, rows * (9.5 / columns * depth / width + 0.75)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    for ax, (title, model) in zip(axes.flat, models.items(), strict=True):
        limits = float(speeds.min()), float(speeds.max())
        ji.plot.model(example.grid, ji.velocity(model), ax=ax, limits=limits, label="m/s", unit="m")
        ax.set_title(title)
    return figure
