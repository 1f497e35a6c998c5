"""How good a survey is, as a function that can be differentiated."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.posterior.flat_prior import FlatPrior, Vector, checked_params
from jaxinv.posterior.hessian import WhitenedHessian
from jaxinv.problem.linearization import traced_linearization
from jaxinv.problem.objective import AbstractProblem, likelihood_factor
from jaxinv.sketch.mixes import AbstractSketch, Rademacher
from jaxinv.solvers.definite import solve_definite
from jaxinv.trace.estimators import Estimate, estimate
from jaxinv.trees import flat_size
from jaxinv.validation import key_or_default, require_function

PRODUCTS = 10_000  # So many tangents and adjoints repay the receivers' fields.
FAILURE = (
    "The posterior's Hessian could not be inverted. Check that the sources and receivers lie in "
    "the grid, and that the forward model solves at these parameters. Very exact data need float64."
)


def a_optimality(
    problem: AbstractProblem,
    params: PyTree,
    probes: AbstractSketch | int | None = None,
    *,
    key: PRNGKeyArray | None = None,
    estimator: Callable[..., Estimate] = estimate,
) -> Estimate:
    """The A-optimal design criterion: the mean posterior variance of the linearized problem.

    It is tr(M C_post)/tr(M), where C_post is the posterior covariance of `laplace`, and the
    diagonal matrix M holds the cells' volumes. A good survey has a low value. It runs under `jit`,
    and is differentiable with respect to the positions of the sources and receivers, the noise and
    the prior. Under least squares the data do not matter, so zeros will do. It solves once for each
    source and each receiver, and each probe takes a CG run that needs no further PDE solve.

    Args:
        problem: with `noise`, and a `MaternPrior` or a `NormalPrior` on each of the parameters.
        params: the parameters p at which to linearize, such as the prior's mean.
        probes: the number of products for the trace estimator, by default 32. `ji.trace.estimate`
            then draws Rademacher probes, or takes a sketch instead.
        key: seeds the probes; by default `jax.random.key(0)`. With the same key, the estimate is a
            smooth function of the design.
        estimator: `ji.trace.estimate`, `ji.trace.hutch_plus_plus` or `ji.trace.xtrace`.

    Returns:
        A `ji.trace.Estimate`: the value and its standard error, in the parameters' unit squared.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.2, length=0.3)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
        >>> variance = ji.a_optimality(example.problem, example.start).value
        >>> bool(0 < variance < 0.2**2)  # below the prior's
        True
    """
    require_function("estimator", estimator, "ji.trace.xtrace")
    prior = FlatPrior(problem, checked_params(problem, params))
    probes = 32 if probes is None else probes
    if estimator is estimate and not isinstance(probes, AbstractSketch):
        probes = Rademacher(probes)
    factor = likelihood_factor(problem.parts)
    return _mean_variance(problem, prior, factor, estimator, probes, key_or_default(key))


@filter_jit
def _mean_variance(
    problem: AbstractProblem,
    prior: FlatPrior,
    factor: int,
    estimator: Callable[..., Estimate],
    probes: AbstractSketch | int,
    key: PRNGKeyArray,
) -> Estimate:
    point = traced_linearization(problem, prior.like, problem.exact, PRODUCTS)
    linearized = point.jacobians, point.sample, point.simulated
    product = WhitenedHessian(prior, problem.maps, *linearized, factor).product()
    roots = jnp.sqrt(prior.shares)

    def covariance(vector: Vector) -> Vector:
        white = prior.root_transpose(roots * vector.astype(roots.dtype))
        return roots * prior.root(solve_definite(lambda z: z + product(z), white, None, FAILURE))

    return estimator(covariance, flat_size(prior.like), probes, key=key)
