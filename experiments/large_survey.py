import numpy as np
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure
from surveys import race, scattered

import jaxinv as ji


def experiment(quick: bool) -> tuple[object, Figure]:
    """2,000 sources and receivers, complete and with gaps: the default beside the exact route."""
    cells, count = (16, 150) if quick else (96, 2000)
    sampled = ji.Adaptive(ji.TwoSided(ji.Gaussian(8))) if quick else None
    complete, masked = scattered(cells, count), scattered(cells, count, missing=0.5)
    fresh = ji.Adaptive(ji.TwoSided(ji.Gaussian(8)), keep=False)
    rows = {
        "default": (complete, sampled, 10),
        "exact": (complete, ji.GaussNewton(), 1),
        "new samples at every step": (complete, fresh, 5),
        "half missing, default": (masked, None, 5),
        "half missing, exact": (masked, ji.GaussNewton(), 1),
    }
    table, first = [], {}
    for name, (survey, method, seeds) in list(rows.items())[: 2 if quick else None]:
        row, (first[name], *_) = race(survey, name, method, 1 if quick else seeds)
        table.append(row)

    figure, axes = pyplot.subplots(2, 2, figsize=(9.5, 7.8), layout="constrained")
    models = {"True": complete.truth} | {
        f"{name.capitalize()}: {first[name].solves:,} solves": first[name].model
        for name in ("default", "exact")
    }
    for ax, (title, model) in zip(axes.flat, models.items(), strict=False):
        ji.plot.model(
            complete.grid, model, ax=ax, log=True, limits=(0.1, 10), label="σ (S/m)", unit="m"
        )
        ax.set_title(title)
    for name, result in first.items():
        axes[1, 1].loglog(
            *np.transpose([(each.solves, each.chi2) for each in result.history]), label=name
        )
    axes[1, 1].set(xlabel="solves", ylabel="estimated χ²")
    figure.legend(loc="outside lower right", ncols=3, frameon=False)
    return table, figure


if __name__ == "__main__":
    run(experiment, __file__)
