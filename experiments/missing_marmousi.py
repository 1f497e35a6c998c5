from pathlib import Path

from common import (
    Row,
    fit_waves,
    marine_models,
    noisy_stages,
    relative_error,
    run,
    velocity_panels,
)
from matplotlib.figure import Figure

import jaxinv as ji

NOISE, MISSING = 0.02, 0.3
# The solves of each frequency, which buy five, two and one of the exact route's steps.
BUDGETS = {
    960: ["all sources", "25 columns", "4 columns"],
    420: ["all sources", "4 columns", "truncated SVD"],
    240: ["all sources", "all sources, 20 CG", "4 columns", "1 column"],
}


def experiment(quick: bool, velocity: Path | None) -> tuple[list[Row], Figure]:
    """Liu's Table 5.6: Marmousi at 40 m and five frequencies, with 30% of the entries missing."""
    stride, frequencies = (6, [0.8]) if quick else (1, [2, 2.7, 3.5, 4.5, 5.5])
    truth, start = marine_models(velocity, stride)
    even = tuple(slice(count - count % 2) for count in truth.shape)
    survey = {"start": None if start is None else start[even], "refinement": 2}
    survey |= {"sources": 8, "receivers": 12, "layer": 4} if quick else {}
    example = ji.examples.marine_survey(truth[even], 20.0 * stride, frequencies, **survey)
    speeds = map(ji.velocity, (example.transform(example.start), example.truth))
    print(f"The start's velocity is {relative_error(*speeds):.1%} off.")
    for forward, data in zip(example.forwards, example.data, strict=True):
        error = relative_error(forward(example.truth), data)
        print(f"At {forward.frequency:g} Hz the two grids' data differ by {error:.1%}.", flush=True)

    surveys = [noisy_stages(example, NOISE, seed, MISSING) for seed in range(1 if quick else 5)]
    depth = ji.DepthWeighting(example.grid)
    steps = ji.GaussNewton(cg_steps=5, preconditioner=depth)
    methods = {
        "all sources": steps,
        "all sources, 20 CG": ji.GaussNewton(cg_steps=20, preconditioner=depth),
        "25 columns": ji.Coupled(ji.Rademacher(25), steps),
        "4 columns": ji.Coupled(ji.Rademacher(4), steps),
        "1 column": ji.Coupled(ji.Rademacher(1), steps),
        "truncated SVD": ji.Coupled(ji.TruncatedSVD(4, None), steps),
    }

    table, shown, baselines = [], {}, None
    first_row = {"start": example.transform(example.start)}
    budgets = {48: ["all sources", "4 columns"]} if quick else BUDGETS
    for budget, names in budgets.items():
        for name in names:
            row, models = fit_waves(
                example, name, methods[name], surveys, baselines, target=0, max_solves=budget
            )
            table.append({"budget": budget} | row)
            baselines = baselines or models
            title = f"{name}: {row['solves']:,.0f} solves"
            if name == "truncated SVD":
                first_row[title] = models[0]
            elif name in ("all sources", "4 columns") and budget in (min(budgets), max(budgets)):
                shown[title] = models[0]
    return table, velocity_panels(
        example, first_row | shown, columns=3 if quick else 2, truth=False
    )


if __name__ == "__main__":
    run(experiment, __file__)
