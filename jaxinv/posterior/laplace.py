"""The Laplace approximation, with a Hessian of low rank."""

import math

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.compilation import jit
from jaxinv.linalg.devices import device_memory
from jaxinv.linalg.nystrom import nystrom
from jaxinv.posterior.flat_prior import FlatPrior, checked_params
from jaxinv.posterior.gaussian import Posterior
from jaxinv.posterior.hessian import WhitenedHessian
from jaxinv.problem.iterate import Iterate, cost, evaluate
from jaxinv.problem.linearization import ROUTES, Linearization
from jaxinv.problem.objective import AbstractProblem, likelihood_factor
from jaxinv.problem.sample import is_whole
from jaxinv.solvers.solver import FLOAT64_ADVICE
from jaxinv.stochastic.sampling import Sketches, checked_sketches, draw_sample, fold_in, split
from jaxinv.trees import flat_size, is_traced, to_device
from jaxinv.validation import (
    key_or_default,
    require_choice,
    require_count,
    require_fraction,
    warn,
)

BLOCK = 32
TOLERANCE = 0.1
LIKELY_PRODUCTS = 512  # tangents and adjoints, for the choice of the Jacobian's route
FAR = 2.0  # in posterior deviations

FAILED = (
    "A linear solve failed at these parameters, or the predicted data are not finite. Call the "
    "forward model on them to see the solver's message."
)


def laplace(
    problem: AbstractProblem,
    params: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    tolerance: float = TOLERANCE,
    max_rank: int | None = None,
    sketch: Sketches | None = None,
    jacobian: str = "auto",
) -> Posterior:
    """The Laplace approximation: a Gaussian posterior about the maximum a posteriori (MAP) point.

    Its covariance is C_post = (H + C⁻¹)⁻¹. Here C is the prior covariance, and H = JᵀJ for the
    Jacobian J of the normalized residual, or 2 Re(JᴴJ) for complex data. Under a robust loss the
    rows of J have the IRLS weights. A randomized Nyström eigensolver finds the directions in which
    H outweighs C⁻¹, and their number. For k source columns it costs k solves and one for each
    receiver by reciprocity, and otherwise about 2 k for each of the eigenvalues.

    Args:
        problem: with `noise`, and a `MaternPrior` or a `NormalPrior` on each of the parameters.
        params: the MAP point, as `invert` or `minimize` finds it. One that is far from it warns.
        key: seeds the eigensolver and the sketch; by default `jax.random.key(0)`.
        tolerance: the relative error by which dropping small eigenvalues may overstate a variance.
        max_rank: the most eigenvalues. By default, as many as a tenth of the memory holds.
        sketch: estimate H from one sample of the sources, or with `TwoSided` of the receivers too.
            A small one overstates the deviations, and cannot check that `params` is a minimum.
        jacobian: "explicit", "implicit" or "auto": whether J is formed, as in `GaussNewton`.

    Returns:
        A `Posterior`, with standard deviations, samples and products with the covariance.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.2, length=0.3)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
        >>> result = ji.invert(example.problem, example.start)
        >>> posterior = ji.laplace(example.problem, result.params)
        >>> posterior.std.shape, bool(posterior.std.max() < 0.2)  # below the prior's
        ((12, 12), True)
    """
    if is_traced((problem, params, key, to_device(0))):
        raise TypeError(
            "ji.laplace chooses its rank as it goes, so it cannot run under jit, vmap or grad. Its "
            "result's methods can, and so can ji.a_optimality."
        )
    require_fraction("tolerance", tolerance)
    require_choice("jacobian", jacobian, ROUTES)
    if max_rank is not None:
        require_count("max_rank", max_rank)
    prior = FlatPrior(problem, params := checked_params(problem, params))
    sample_key, key = split(key_or_default(key))
    sample = problem.exact
    if sketch is not None:
        sample = draw_sample(problem, checked_sketches(sketch), sample_key)
    here = evaluate(Iterate(problem, params), sample)
    if not math.isfinite(here.misfit.value):
        raise RuntimeError(FAILED)
    linearization = Linearization(problem, here, LIKELY_PRODUCTS, jacobian)
    linearization.solves += cost(problem, sample)
    return low_rank_posterior(linearization, prior, key, tolerance, max_rank, is_whole(sample))


def low_rank_posterior(
    linearization: Linearization,
    prior: FlatPrior,
    key: PRNGKeyArray,
    tolerance: float = TOLERANCE,
    max_rank: int | None = None,
    checks_minimum: bool = False,
) -> Posterior:
    problem, here, size = linearization.problem, linearization.modelled, flat_size(prior.like)
    point = problem.maps, linearization.jacobians, here.sample, here.simulated
    hessian, dtype = WhitenedHessian(prior, *point, likelihood_factor(problem.parts)), prior.dtype
    block = min(BLOCK, size)
    spectrum = nystrom(
        lambda rows: np.asarray(hessian.products(to_device(rows, dtype))),
        lambda number: np.asarray(_normal(fold_in(key, number), (block, size), dtype)),
        tolerance,
        most := max_rank or max(int(device_memory() / 80 / size), BLOCK),
    )
    if math.isnan(spectrum.error):
        raise RuntimeError(FAILED)
    values, vectors = spectrum.values, spectrum.vectors
    if spectrum.error > tolerance:
        warn(
            f"The spectrum is cut off at a rank of {most:,}, before it has fallen to the tolerance "
            f"of {tolerance:g}. Variances may be up to {1 + spectrum.error:.3g} times too large. "
            "Raise max_rank."
        )
    elif spectrum.floor > tolerance:
        advice = FLOAT64_ADVICE if dtype == np.float32 else "Give the solver a smaller rtol."
        warn(
            f"The data are so exact that rounding hides the spectrum's tail, and the deviations "
            f"may be too large. Its eigenvalues reach {values.max(initial=0):.1g}. {advice}"
        )
    elif checks_minimum:
        gradient = np.asarray(hessian.gradient(), float)
        inside = vectors @ gradient
        rest = np.linalg.norm(gradient - inside @ vectors)
        if (distance := math.hypot(rest, np.linalg.norm(inside / np.sqrt(1 + values)))) > FAR:
            warn(
                f"params are far from a minimum: a Gauss-Newton step would move them by "
                f"{distance:.3g} posterior deviations. Run ji.invert(problem, params, target=0) "
                "first."
            )
        linearization.solves += linearization.product_solves
    solves = linearization.solves + 2 * spectrum.products * linearization.product_solves
    return Posterior(prior, values, vectors, solves)


_normal = jit(jax.random.normal, static_argnums=(1, 2))
