"""A Gaussian posterior: the prior, less what the data teach along a few directions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.linalg.operator import matmul
from jaxinv.posterior.flat_prior import FlatPrior, Vector
from jaxinv.problem.matern_roots import probed_variances
from jaxinv.trees import Jittable, as_arrays, flatten, is_traced, to_device
from jaxinv.validation import require_count, require_key, require_like

BATCH = 32  # of eigenvectors that are mapped at a time


class Posterior(Jittable):
    """A Gaussian posterior N(mean, C_post), as a low-rank update of the prior. `laplace` makes it.

        C_post = S (I + Σᵢ λᵢ vᵢ vᵢᵀ)⁻¹ Sᵀ,

    where C = S Sᵀ is the prior covariance, and λᵢ and vᵢ are the leading eigenpairs of Sᵀ H S, for
    the Gauss-Newton Hessian H of the negative log likelihood. It describes the parameters p, before
    the transform: under `Log()`, a `std` of 0.1 is about 10% of the model. No method solves a PDE.

    Attributes:
        mean: the parameters at which the problem was linearized.
        std: their pointwise standard deviations, in the same structure.
        resolution: the diagonal of the model resolution matrix I − C_post C⁻¹, in that structure.
            It sums to Σ λ/(1 + λ), the number of parameters that the data determine.
    """

    mean: PyTree
    std: PyTree
    resolution: PyTree
    values: Array  # Λ and V, filled up with zeros so that similar ranks share their programs
    vectors: Array
    prior: FlatPrior
    work: np.ndarray

    def __init__(
        self,
        prior: FlatPrior,
        values: Float[np.ndarray, " rank"],
        vectors: Float[np.ndarray, "rank params"],
        solves: int,
    ) -> None:
        filling = 0, -len(values) % BATCH
        self.values = to_device(np.pad(values, filling), prior.dtype)
        self.vectors = to_device(np.pad(vectors, (filling, (0, 0))), prior.dtype)
        self.prior, self.mean, self.work = prior, prior.like, np.array(solves)
        self.std, self.resolution = _diagonals(prior, self.values, self.vectors)

    @property
    def eigenvalues(self) -> Float[np.ndarray, " rank"]:
        """λ, of shape (rank,) and falling: the data's precision over the prior's along each vᵢ."""
        return np.trim_zeros(np.asarray(self.values), "b")

    @property
    def rank(self) -> int:
        """The number of eigenvalues."""
        return len(self.eigenvalues)

    @property
    def solves(self) -> int:
        """The PDE solves that `laplace` took."""
        return int(self.work)

    def sample(self, key: PRNGKeyArray, count: int) -> PyTree:
        """`count` independent draws, seeded by `key`, along a new first axis of each array in p."""
        require_key(key)
        require_count("count", count)
        return _samples(self, key, count)

    def covariance(self, vector: PyTree) -> PyTree:
        """C_post v, for a pytree v like the parameters. The variance of vᵀp is vᵀ C_post v."""
        return _covariance(self, self._checked("vector", vector))

    def unwhiten(self, white: PyTree) -> PyTree:
        """The parameters mean + L z, where L Lᵀ = C_post and `white` is z, a pytree like them.

        The map is affine, so `log_density(problem)(unwhiten(z))` is the log density of z, which is
        nearly standard normal. That preconditions a sampler.
        """
        return _unwhitened(self, self._checked("white", white))

    def whiten(self, params: PyTree) -> PyTree:
        """The whitened parameters z = L⁻¹ (p − mean): the inverse of `unwhiten`."""
        return _whitened(self, self._checked("params", params))

    def power(self, exponent: float, white: Vector) -> Vector:
        """(I + V Λ Vᵀ) to that power, times a vector."""
        white, gains = white.astype(self.vectors.dtype), (1 + self.values) ** exponent - 1
        return white + matmul(gains * matmul(self.vectors, white), self.vectors)

    def _checked(self, name: str, tree: PyTree) -> PyTree:
        tree = jax.tree.map(lambda x: 1.0 * x if eqx.is_array(x) else x, tree)  # It may be a mask.
        require_like(name, tree := as_arrays(tree), self.mean)
        return tree

    def __repr__(self) -> str:
        if is_traced(self):
            return "Posterior(traced)"
        size, determined = self.vectors.shape[1], self.eigenvalues / (1 + self.eigenvalues)
        return (
            f"Posterior({size:,} parameters, of which the data determine {determined.sum():.1f}; "
            f"rank {self.rank:,}, {self.solves:,} solves)"
        )


@filter_jit
def _diagonals(prior: FlatPrior, values: Array, vectors: Array) -> tuple[PyTree, PyTree]:
    def add(totals: Array, batch: tuple[Array, Array]) -> tuple[Array, None]:
        values, vectors = batch
        modes, duals = (
            jax.vmap(prior.root)(vectors),
            jax.vmap(prior.inverse_root_transpose)(vectors),
        )
        left = 1 / (1 + values[:, None])
        terms = modes**2, left * modes**2, (1 - left) * modes * duals
        return totals + jnp.stack([term.sum(axis=0) for term in terms]), None

    point, unflatten = flatten(prior.like)
    batches = values.reshape(-1, BATCH), vectors.reshape(-1, BATCH, len(point))
    zeros = jnp.zeros((3, len(point)), point.dtype)
    before, after, resolution = jax.lax.scan(add, zeros, batches)[0]
    if (order := prior.probe_order) is None:
        rest = jnp.maximum(prior.std**2 - before, 0)
    else:  # A difference would magnify the error of the prior's own deviations.
        rest = probed_variances(prior.root, order, vectors)
    return unflatten(jnp.sqrt(after + rest)), unflatten(resolution)


@filter_jit
def _unwhitened(posterior: Posterior, white: PyTree) -> PyTree:
    point, unflatten = flatten(posterior.mean)
    return unflatten(point + posterior.prior.root(posterior.power(-0.5, flatten(white)[0])))


@filter_jit
def _whitened(posterior: Posterior, params: PyTree) -> PyTree:
    point, unflatten = flatten(posterior.mean)
    offset = (flatten(params)[0] - point).astype(point.dtype)
    return unflatten(posterior.power(0.5, posterior.prior.inverse_root(offset)))


@filter_jit
def _covariance(posterior: Posterior, vector: PyTree) -> PyTree:
    (point, unflatten), prior = flatten(posterior.mean), posterior.prior
    white = prior.root_transpose(flatten(vector)[0].astype(point.dtype))
    # As a square it stays positive definite, whatever the rounding.
    return unflatten(prior.root(posterior.power(-0.5, posterior.power(-0.5, white))))


@filter_jit
def _samples(posterior: Posterior, key: PRNGKeyArray, count: int) -> PyTree:
    point, unflatten = flatten(posterior.mean)
    white = jax.random.normal(key, (count, len(point)), point.dtype)
    return eqx.filter_vmap(lambda z: _unwhitened(posterior, unflatten(z)))(white)
