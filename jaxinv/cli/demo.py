"""`jaxinv demo`: the reference DC problem, by the method that `invert` chooses."""

import time
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

from jaxinv import plot
from jaxinv.cli.output import SUMMARY, claimed_folder, finish, new_results
from jaxinv.examples.dc import CONDUCTOR, RESISTOR, DCExample, dc_square
from jaxinv.run.driver import invert
from jaxinv.run.result import Result


def run(out: Path, overwrite: bool, quiet: bool, seed: int) -> int:
    # An earlier demo's results can be made again, so they need no protection.
    with claimed_folder(out, [SUMMARY, "models.npz"], overwrite or (out / "demo.png").exists()):
        return _run(out, quiet, seed)


def _run(out: Path, quiet: bool, seed: int) -> int:
    noise_key, sample_key = jax.random.split(jax.random.key(seed))
    if not quiet:
        print("Simulating the data on a finer grid, then inverting them.", flush=True)
    example = dc_square(noise_key)
    problem, started = example.problem, time.perf_counter()
    result = invert(problem, example.start, key=sample_key, progress=not quiet)
    seconds = time.perf_counter() - started

    sources = problem.forward.source_count
    ratio = result.chi2 if result.history[-1].exact else float(problem.chi2(result.params))
    print(f"{result.status}: chi2 {ratio:.3f} for {sources:,} sources in {result.solves:,} solves")
    figures = {
        "sources": sources,
        "misfit_ratio": ratio,
        "model_error": example.model_error(result.model),
        "seed": seed,
        "seconds": round(seconds, 1),
    }
    with new_results(out) as folder:
        np.savez(folder / "models.npz", true=example.truth, recovered=result.model)
        _draw(example, result, folder / "demo.png")
        return finish(folder, result, figures)


def _draw(example: DCExample, result: Result, path: Path) -> None:
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for ax, values in zip(axes, (example.truth, result.model), strict=False):
        limits = RESISTOR, CONDUCTOR
        plot.model(
            example.grid,
            values,
            ax=ax,
            log=True,
            limits=limits,
            label="conductivity (S/m)",
            unit="m",
        )
    plot.history(result, ax=axes[2])
    recovered = f"Recovered from {example.problem.forward.source_count:,} sources"
    for ax, title in zip(axes, ("True model", recovered, f"{result.solves:,} solves"), strict=True):
        ax.set_title(title)
    figure.savefig(path, dpi=120)
    pyplot.close(figure)
