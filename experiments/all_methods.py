import jax
import optax
from common import run
from matplotlib.figure import Figure

import jaxinv as ji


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
        methods = {name: methods[name] for name in ("SAA, L-BFGS", "SA, Adam")}
    comparison = ji.compare(
        example.problem,
        example.start,
        methods,
        runs=1 if quick else 5,
        model_error=example.model_error,
        max_steps=3 if quick else 10_000,
        max_solves=20_000,
    )
    print(comparison)
    return comparison.table, comparison.plot()[0].figure


if __name__ == "__main__":
    run(experiment, __file__)
