from typing import Any

import jax
from common import fit_waves, relative_error, run, velocity_panels
from matplotlib.figure import Figure

import jaxinv as ji


def experiment(quick: bool) -> tuple[Any, Figure]:
    """Liu's Tables 5.1 to 5.5: the box model with entries or whole sources missing."""
    size = {"coarsening": 4, "sources": 12, "layer": 4} if quick else {}
    example = ji.examples.wave_box(reciprocity=False, **size)
    reciprocal = ji.examples.wave_box(reciprocity=True, **size)
    steps, one = ji.GaussNewton(cg_steps=5), ji.Rademacher(1)
    few, many = (1, 2) if quick else (15, 40)
    midpoint = ji.completion.MidpointOffset()
    methods = {
        "entries": {
            "coupled": ji.Coupled(one, steps),
            "complete, then invert": ji.Coupled(one, steps, coupling=0),
            "coupled, raw data": ji.Coupled(one, steps, scattered=False),
            "coupled, factored": ji.Coupled(one, steps, completion=ji.completion.Factored()),
            "coupled, midpoint-offset": ji.Coupled(one, steps, completion=midpoint),
        },
        "sources": {
            "dropped": ji.SA(one, steps),
            "filled": ji.Coupled(one, steps, drop_empty=False),
            "filled, midpoint-offset": ji.Coupled(
                one, steps, drop_empty=False, completion=midpoint
            ),
        },
    }

    data, start = example.data[0], example.transform(example.start)
    direct = example.forwards[0](start)
    print(f"Raw data: {ji.completion.diagnose(data)}")
    print(f"Scattered data: {ji.completion.diagnose(data - direct)}")
    print(f"Their size is {relative_error(direct, data):.1%} of the raw data's.")

    table, models = [], {}
    for what in ("entries",) if quick else methods:
        for share in (0.75,) if quick else (0.25, 0.5, 0.75, 0.85, 0.9):
            print(f"{share:.0%} of the {what} missing")
            mask = ji.examples.missing_at_random(jax.random.key(1), example.data.shape, share, what)
            row, baseline = fit_waves(example, "all sources", steps, few, mask)
            print(f"The start's difference is {relative_error(start, baseline.model):.1%}.")
            rows = [row]
            if not quick:
                rows.append(fit_waves(reciprocal, "reciprocity", steps, few, mask, baseline)[0])
            results = {"all sources": baseline}
            for name, method in list(methods[what].items())[: 3 if quick else None]:
                row, results[name] = fit_waves(example, name, method, many, mask, baseline)
                rows.append(row)
            table += [{"missing": what, "share": share} | row for row in rows]
            if (what, share) == ("entries", 0.75):
                shown = "all sources", "coupled", "coupled, raw data"
                models = {f"75% missing: {name}": results[name].model for name in shown}
    return table, velocity_panels(example, models, columns=2)


if __name__ == "__main__":
    run(experiment, __file__)
