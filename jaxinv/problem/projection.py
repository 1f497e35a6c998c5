"""A sample's Gauss-Newton model, projected on a few mixes V of the receivers.

With ω each datum's weight in the misfit, a² its mean over a receiver's data and G the misfit's
gradient in the data, the model is ⟨VᴴG/a, Vᴴ a dF⟩ + ½ Σ ω′ |Vᴴ a dF|². Here ω′ is the mean of ω/a²
over the receivers that a column of V mixes. The gradient is unbiased, as E[V Vᴴ] = I. So is the
curvature, if the weights factor or V takes single receivers.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxinv.compilation import filter_jit
from jaxinv.forward.prepared import AbstractDerivative, AbstractPrepared, Simulation
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.problem.losses import LeastSquares
from jaxinv.problem.sample import Simulated, SketchedData, Weighted


class Projection(NamedTuple):
    of_gradient: Inexact[Array, "*frequencies mixes receivers"]  # Vᴴ / a
    weights: Float[Array, "*frequencies mixes columns"]  # √ω′


@filter_jit
def project(
    prepared: AbstractPrepared, sample: SketchedData, simulation: Simulation
) -> tuple[Projection, AbstractDerivative]:
    """With the derivative of Vᴴ a F, for one solve a column of V."""
    weights, gradient = sample.quadratic_model(simulation.data)
    factors = jnp.sqrt(weights.mean(axis=-1, keepdims=True))
    mix = _deflated(sample, divide(gradient, factors))
    shares = jnp.abs(mix.mT) ** 2
    means = divide(matmul(shares, divide(weights, factors**2)), shares.sum(axis=-1, keepdims=True))
    projection = Projection(divide(mix.conj(), factors).mT, jnp.sqrt(means))
    return projection, prepared.mixed_derivative(simulation, factors * mix.conj())


@filter_jit
def projected(
    projection: Projection, sample: SketchedData, simulated: Simulated
) -> tuple[SketchedData, Array, Weighted, Array]:
    """A sample of the projected data, with their values, residual and summary.

    Its floor holds the χ² that the projection misses, so the two samples agree on the χ².
    """
    gradient = matmul(projection.of_gradient, sample.quadratic_model(simulated)[1])
    narrow = dataclasses.replace(
        sample.one_sided,
        observed=-divide(gradient, projection.weights**2),
        weights=projection.weights,
        loss=LeastSquares(),
        estimates_spectrum=False,
        multiplicity=None,
    )
    data = jnp.zeros((*gradient.shape[:-1], simulated.shape[-1]), simulated.dtype)
    residual = narrow.residual(data)
    offset = sample.count * sample.summary(simulated)[1] - jnp.sum(residual**2)
    narrow = dataclasses.replace(narrow, offset=offset.astype(sample.offset.dtype))
    return narrow, data, narrow.weighted(residual), narrow.summary(data)


def _deflated(sample: SketchedData, residual: Array) -> Array:
    """V, whose first columns span the residual's leading directions Q, as in Hutch++.

    The others are random and orthogonal to Q, so E[V Vᴴ] = I still. If Q spans the whole residual,
    the gradient is exact.
    """
    assert sample.receivers is not None
    mix, size, leading = sample.receivers
    is_leading = np.arange(mix.shape[1]) < leading
    residual = divide(residual, jnp.abs(residual).max(axis=(-2, -1), keepdims=True))
    basis = jnp.linalg.qr(matmul(residual, matmul(residual.conj().mT, mix * is_leading)))[0]
    basis = basis * is_leading
    rest = mix * ~is_leading * jnp.sqrt(size / (size - leading)).astype(basis.real.dtype)
    return basis + rest - matmul(basis, matmul(basis.conj().mT, rest))
