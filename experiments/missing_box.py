from common import Row, fit_waves, noisy_stages, relative_error, run, velocity_panels
from matplotlib.figure import Figure

import jaxinv as ji

NOISE = 0.01
# For each share of missing entries: one column, and the thesis's other sizes.
COLUMNS = {0.25: [1], 0.5: [1, 10], 0.75: [1, 20, 50], 0.85: [1, 10], 0.9: [1, 60]}
SHOWN = {
    "all sources, default CG": "all sources",
    "coupled, 1": "1 column",
    "raw data": "1 column, raw data",
}


def experiment(quick: bool) -> tuple[list[Row], Figure]:
    """Liu's Tables 5.1 to 5.5: the box model with entries or whole sources missing."""
    size = {"coarsening": 4, "sources": 12, "layer": 4} if quick else {}
    example = ji.examples.wave_box(refinement=2, **size)
    seeds, budget = range(1 if quick else 5), {"target": 1.2, "max_steps": 2 if quick else 40}
    steps, midpoint = ji.GaussNewton(cg_steps=5), ji.completion.MidpointOffset()
    # The first is the thesis's baseline, with the sampled runs' optimizer. The second is cheapest.
    exact = {"all sources": steps, "all sources, default CG": ji.GaussNewton()}

    def coupled(columns: int = 1, **options: object) -> ji.Coupled:
        return ji.Coupled(ji.Rademacher(columns), steps, **options)

    tables = {
        ("entries", share): {f"coupled, {count}": coupled(count) for count in counts}
        for share, counts in COLUMNS.items()
    }
    tables["entries", 0.75] |= {
        "complete, then invert": coupled(coupling=0),
        "factored": coupled(completion=ji.completion.Factored()),
        "factored, with slack": coupled(completion=ji.completion.Factored(slack=0.01)),
        "midpoint-offset": coupled(completion=midpoint),
        "raw data": coupled(scattered=False),
    }
    tables["sources", 0.75] = {
        "dropped": ji.SA(ji.Rademacher(1), steps),
        "filled": coupled(drop_empty=False),
        "filled, midpoint-offset": coupled(drop_empty=False, completion=midpoint),
    }
    if quick:
        tables = {
            ("entries", 0.75): {"coupled, 1": coupled(), "raw data": coupled(scattered=False)}
        }

    data, start = example.data[0], example.transform(example.start)
    direct, modelled = map(example.forwards[0], (start, example.truth))
    print(f"Raw data: {ji.completion.diagnose(data)}")
    print(f"Scattered data: {ji.completion.diagnose(data - direct)}")
    print(f"Their size is {relative_error(direct, data):.1%} of the raw data's.")
    print(f"The two grids' data differ by {relative_error(modelled, data):.2%}.")

    table, shown = [], {}
    for (what, share), methods in tables.items():
        print(f"{share:.0%} of the {what} missing")
        surveys = [noisy_stages(example, NOISE, seed, share, what) for seed in seeds]
        baselines = None
        for name, method in (exact | methods).items():
            row, models = fit_waves(example, name, method, surveys, baselines, **budget)
            table.append({"missing": what, "share": share} | row)
            baselines = baselines or models
            if (what, share) == ("entries", 0.75) and name in SHOWN:
                shown[f"75% missing: {SHOWN[name]}"] = models[0]
        print(f"The start's difference is {relative_error(start, baselines[0]):.1%}.")
    return table, velocity_panels(example, shown, columns=2)


if __name__ == "__main__":
    run(experiment, __file__)
