"""Products with the data's Gauss-Newton Hessian, in the prior's whitened variables."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.compilation import filter_jit
from jaxinv.forward.prepared import AbstractDerivative
from jaxinv.posterior.flat_prior import FlatPrior, Vector
from jaxinv.problem.linearization import Jacobian, linear_model
from jaxinv.problem.objective import Maps
from jaxinv.problem.sample import Sample


class WhitenedHessian(eqx.Module):
    """H = Sᵀ Jᵀ Γ⁻¹ J S. The posterior's covariance is S (I + H)⁻¹ Sᵀ."""

    prior: FlatPrior
    maps: Maps
    jacobians: Sequence[Jacobian]
    sample: Sample
    simulated: Sequence[Array]
    factor: int = eqx.field(static=True)  # the negative log likelihood over the misfit

    def product(self) -> Callable[[Vector], Vector]:
        _, push, pull = self._linear_model()
        return lambda vector: pull(push(self.prior.root(vector)))

    @filter_jit
    def products(self, rows: Float[Array, "block params"]) -> Float[Array, "block params"]:
        # A matrix is read once for all. Through the fields, each vector takes a copy of those.
        if any(isinstance(each, AbstractDerivative) for each in self.jacobians):
            return jax.lax.map(self.product(), rows)
        return jax.vmap(self.product())(rows)

    @filter_jit
    def gradient(self) -> Vector:
        """Of the negative log posterior."""
        (residuals, _, pull), prior = self._linear_model(), self.prior
        return pull(residuals) + prior.inverse_root(prior.point - prior.mean)

    def _linear_model(self) -> tuple[list[Array], Callable, Callable]:
        prior = self.prior
        parts, push = linear_model(
            self.maps, prior.like, self.jacobians, self.sample, self.simulated
        )

        def pull(residuals: list[Array]) -> Vector:
            weighted = [p.loss_weights * r for p, r in zip(parts, residuals, strict=True)]
            (gradient,) = jax.linear_transpose(push, jnp.zeros_like(prior.point))(weighted)
            return self.factor * prior.root_transpose(gradient)

        return [part.residual for part in parts], push, pull
