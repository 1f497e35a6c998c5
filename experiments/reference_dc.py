import jax
import numpy as np
from common import run
from matplotlib.figure import Figure

import jaxinv as ji


def experiment(quick: bool) -> tuple[object, Figure]:
    """The demo's problem over ten seeds for noise and samples, by the cheapest routes."""
    methods = {
        "compression and reciprocity": ji.GaussNewton(),
        "adaptive": ji.AdaptiveGaussNewton(),
        "two-sided": ji.Adaptive(ji.TwoSided(ji.Gaussian(8))),
        "SAA": ji.SAA(ji.Rademacher(4 if quick else 24)),
    }
    runs: dict[str, list] = {name: [] for name in methods}
    for seed in range(1 if quick else 10):
        noise_key, key = jax.random.split(jax.random.key(seed))
        example = ji.examples.dc_square(noise_key, cells=12 if quick else 64)
        options = {"key": key, "runs": 1, "model_error": example.model_error}
        once = ji.compare(example.problem, example.start, methods, **options)
        for name in methods:
            runs[name] += once.runs[name]

    comparison = ji.Comparison(runs)
    print(comparison)
    table = comparison.table
    for row, seeds in zip(table, runs.values(), strict=True):
        row["worst chi2"] = np.max([run.chi2[-1] for run in seeds])
        row["worst model error"] = np.max([run.model_error[-1] for run in seeds])
        row["most solves"] = max(run.result.solves for run in seeds)
        row["first seconds"] = seeds[0].seconds
    return table, comparison.plot()[0].figure


if __name__ == "__main__":
    run(experiment, __file__)
