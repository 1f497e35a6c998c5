import jax
import optax
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

# The panels, and how their methods' names begin.
FAMILIES = {
    "All the data at each step": ("Gauss", "L-BFGS", "steepest"),
    "Passes over all the data": ("Kaczmarz", "SVRG", "importance"),
    "A fixed sample": ("SAA", "truncated"),
    "Fresh samples": ("SA,", "adaptive"),
}


def experiment(quick: bool) -> tuple[object, Figure]:
    """Every method on the demo's problem, with compression but without reciprocity."""
    example = ji.examples.dc_square(jax.random.key(0), cells=12 if quick else 64, reciprocity=False)
    few, groups = ji.Rademacher(4), 30 if quick else 441
    fixed = few if quick else ji.Rademacher(16)
    methods = {
        "Gauss-Newton": ji.GaussNewton(),
        "L-BFGS": ji.LBFGS(),
        "steepest descent": ji.SteepestDescent(),
        "Kaczmarz, random": ji.Kaczmarz(groups),
        "Kaczmarz, contiguous": ji.Kaczmarz(groups, shuffle=False),
        "SAA, Gauss-Newton": ji.SAA(fixed),
        "SAA, L-BFGS": ji.SAA(fixed, ji.LBFGS()),
        "truncated SVD": ji.SAA(ji.TruncatedSVD(4, example.data)),
        "SA, Gauss-Newton": ji.SA(few),
        "SA, Adam": ji.SA(few, optax.adam(0.03)),
        "SVRG, L-BFGS": ji.SVRG(few),
        "importance sampling, Gauss-Newton": ji.ImportanceSampling(16),
        "adaptive": ji.AdaptiveGaussNewton(),
        "adaptive, theorem checks": ji.AdaptiveGaussNewton(checks="theorem"),
    }
    if quick:
        methods = {name: methods[name] for name in ("Gauss-Newton", "SAA, L-BFGS", "SA, Adam")}
    comparison = ji.compare(
        example.problem,
        example.start,
        methods,
        runs=1 if quick else 5,
        model_error=example.model_error,
        max_steps=60 if quick else 10_000,
        max_solves=20_000,
    )
    print(comparison)
    figure, axes = pyplot.subplots(
        2, 2, figsize=(11, 7), layout="constrained", sharex=True, sharey=True
    )
    for ax, (title, words) in zip(axes.flat, FAMILIES.items(), strict=True):
        ax.axhline(1.2, color="0.4", linestyle="--", linewidth=1)
        for name, (first, *_) in comparison.runs.items():
            if name.startswith(words):
                ax.loglog(first.solves[1:], first.chi2[1:], "o-", markevery=[-1], label=name)
        ax.set(title=title, xlabel="solves", ylabel="exact χ²", ylim=(0.9, 5000))
        ax.label_outer()
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper left")
    return comparison.table, figure


if __name__ == "__main__":
    run(experiment, __file__)
