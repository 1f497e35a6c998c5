from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import fit_waves, marine_models, relative_error, run, velocity_panels
from matplotlib.figure import Figure

import jaxinv as ji


def experiment(quick: bool, velocity: Path | None) -> tuple[Any, Figure]:
    """Liu's Table 5.6: Marmousi at 40 m and five frequencies, complete and with 30% missing."""
    stride, frequencies = (12, [0.8]) if quick else (2, [2, 2.7, 3.5, 4.5, 5.5])
    truth, start = marine_models(velocity, stride)
    survey = {"start": start} | ({"sources": 8, "receivers": 12, "layer": 4} if quick else {})
    example, reciprocal = (
        ji.examples.marine_survey(truth, 20.0 * stride, frequencies, reciprocity=route, **survey)
        for route in (False, True)
    )
    speeds = map(ji.velocity, (example.transform(example.start), example.truth))
    print(f"The start's velocity is {relative_error(*speeds):.1%} off.")
    steps = ji.GaussNewton(cg_steps=5, preconditioner=ji.DepthWeighting(example.grid))
    few, many = (1, 2) if quick else (6, 20)
    mask = ji.examples.missing_at_random(jax.random.key(1), example.data.shape, 0.3)
    # Of the data that a user would have: with zeros where they are missing.
    strongest = ji.TruncatedSVD(4, np.where(mask, example.data, 0))
    complete = {
        "reciprocity": (reciprocal, steps, few),
        "4 columns": (example, ji.SA(ji.Rademacher(4), steps), many),
        "1 column": (example, ji.SA(ji.Rademacher(1), steps), many),
    }
    missing = {
        "25 columns": (example, ji.Coupled(ji.Rademacher(25), steps), few),
        "4 columns": (example, ji.Coupled(ji.Rademacher(4), steps), 18),
        "4 columns, no coupling": (example, ji.Coupled(ji.Rademacher(4), steps, coupling=0), 18),
        "1 column": (example, ji.Coupled(ji.Rademacher(1), steps), many),
        "truncated SVD": (example, ji.Coupled(strongest, steps), few),
    }

    table, models = [], {"start": example.transform(example.start)}
    for data, seen, runs in (("complete", None, complete), ("30% missing", mask, missing)):
        print(data)
        row, baseline = fit_waves(example, "all sources", steps, few, seen)
        table.append({"data": data} | row)
        models[f"{data}: all sources"] = baseline.model
        for name in ["4 columns"] if quick else runs:
            source, method, count = runs[name]
            row, result = fit_waves(source, name, method, min(count, many), seen, baseline)
            table.append({"data": data} | row)
            if name == "4 columns":
                models[f"{data}: {name}"] = result.model
    return table, velocity_panels(example, models, columns=2)


if __name__ == "__main__":
    run(experiment, __file__)
