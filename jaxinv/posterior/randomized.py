"""Samples as the minima of randomly perturbed problems."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.posterior.flat_prior import FlatPrior, checked_params, prior_terms
from jaxinv.posterior.gaussian import Posterior
from jaxinv.problem.joint import Joint
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Sum, Term
from jaxinv.run.driver import invert
from jaxinv.stochastic.sampling import fold_in
from jaxinv.trees import flatten, replaced, to_device
from jaxinv.validation import key_or_default, require_count, require_instance, warn


class Samples(NamedTuple):
    """The outcome of `randomize_then_optimize`.

    Attributes:
        params: the samples: a pytree like the parameters, with a first axis of length `count`.
        converged: whether each sample's run reached its minimum, of shape (count,).
        solves: the PDE solves of all the runs.
    """

    params: PyTree
    converged: Bool[np.ndarray, " count"]
    solves: int

    def __repr__(self) -> str:
        count = len(self.converged)
        return f"Samples({self.converged.sum()} of {count} converged, {self.solves:,} solves)"


def randomize_then_optimize(
    problem: AbstractProblem,
    posterior: Posterior,
    count: int,
    *,
    key: PRNGKeyArray | None = None,
    max_steps: int = 100,
) -> Samples:
    """Approximate posterior samples by randomize-then-optimize (randomized maximum likelihood).

    Each sample minimizes ½ ‖(F(m) − D − e)/s‖² + ½ (p − p₀)ᵀ C⁻¹ (p − p₀), for a draw e of the
    noise and a draw p₀ from the prior, and so costs one Gauss-Newton inversion. The samples are
    exact for a linear problem. Otherwise they are approximate, since no Metropolis step corrects
    them, but unlike `posterior.sample` they fit the data.

    Args:
        problem: under least squares, with `noise`, and a prior on each of the parameters.
        posterior: from `laplace`. The runs start at its mean, preconditioned by its covariance.
        count: the number of samples.
        key: seeds the perturbations; by default `jax.random.key(0)`.
        max_steps: the most steps of each run. Runs that end short of the minimum warn.

    Returns:
        `Samples`, whose `params` have a first axis of length `count`.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.2, length=0.3)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
        >>> result = ji.invert(example.problem, example.start)
        >>> posterior = ji.laplace(example.problem, result.params)
        >>> ji.randomize_then_optimize(example.problem, posterior, 2).params.shape
        (2, 12, 12)
    """
    require_instance("posterior", posterior, Posterior, "the result of ji.laplace")
    require_count("count", count)
    params, key = checked_params(problem, posterior.mean), key_or_default(key)
    prior, terms = FlatPrior(problem, params), prior_terms(problem, params)
    if any(part.is_robust for part in problem.exact):
        raise ValueError(
            "Perturbed data give samples only under least squares. For a robust loss, run a "
            "sampler on ji.log_density(problem)."
        )
    method, results = GaussNewton(preconditioner=eqx.Partial(Posterior.covariance, posterior)), []
    for number in range(count):
        means, data = _perturbed(problem, prior, fold_in(key, number))
        parts = [
            replaced(part, observations=part.observations.with_data(own))
            for part, own in zip(problem.parts, data, strict=True)
        ]
        shifted = [
            Term(eqx.tree_at(lambda prior: prior.mean, t.function, t.of(means)), t.path, t.weight)
            for t in terms
        ]
        own = replaced(problem, problems=tuple(parts)) if isinstance(problem, Joint) else parts[0]
        own = replaced(own, regularizer=Sum(tuple(shifted)))
        results.append(invert(own, params, method, target=0, max_steps=max_steps, progress=False))

    if failed := [result for result in results if not result.converged]:
        warn(
            f"{len(failed)} of {count} samples ended short of their minimum, the first as "
            f"{failed[0].status}. `converged` marks the others."
        )
    stacked = jax.tree.map(
        lambda *leaves: to_device(np.stack(leaves)) if eqx.is_array(leaves[0]) else leaves[0],
        *(result.params for result in results),
    )
    converged = np.array([result.converged for result in results])
    return Samples(stacked, converged, sum(result.solves for result in results))


@filter_jit
def _perturbed(
    problem: AbstractProblem, prior: FlatPrior, key: PRNGKeyArray
) -> tuple[PyTree, list[Array]]:
    (point, unflatten), data = flatten(prior.like), []
    key, *keys = jax.random.split(key, 1 + len(problem.parts))
    for part, own in zip(problem.parts, keys, strict=True):
        values = part.observations.data
        errors = jax.random.normal(own, values.shape, values.dtype)
        data.append(values + divide(errors, jnp.asarray(part.observations.entry_weights)))
    return unflatten(
        prior.mean + prior.root(jax.random.normal(key, point.shape, point.dtype))
    ), data
