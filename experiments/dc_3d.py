import time
from typing import Any

import jax
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji


def experiment(quick: bool) -> tuple[Any, Figure]:
    """A 3-D DC inversion on multigrid: 48³ cells and 1,296 sources."""
    cells, electrodes = (8, 3) if quick else (48, 6)
    example = ji.examples.dc_cube(jax.random.key(0), cells=cells, electrodes=electrodes)
    problem, started = example.problem, time.perf_counter()
    method, steps = ji.AdaptiveGaussNewton(), 4 if quick else 100
    result = ji.invert(problem, example.start, method, max_steps=steps, progress=not quick)
    figures = {
        "cells": cells**3,
        "sources": problem.forward.source_count,
        "status": result.status,
        "solves": result.solves,
        "seconds": time.perf_counter() - started,
        "chi2": float(problem.chi2(result.params)),
        "model error": example.model_error(result.model),
    }
    print(figures)

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    plane = ji.Grid((cells, cells), 1 / cells)
    for ax, (title, model) in zip(
        axes, {"True": example.truth, "Recovered": result.model}.items(), strict=False
    ):
        ji.plot.model(
            plane, model[:, cells // 2], ax=ax, log=True, limits=(0.01, 1), label="conductivity"
        )
        ax.set_title(f"{title}, at y = 0.5")
    ji.plot.history(result, ax=axes[2])
    return figures, figure


if __name__ == "__main__":
    run(experiment, __file__)
