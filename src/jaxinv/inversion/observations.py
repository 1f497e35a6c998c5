"""Observed data with their weights, and the samples of them that a misfit is taken over."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.operator import matmul
from jaxinv.physics.forward import AbstractForwardModel
from jaxinv.physics.simulation import Equations
from jaxinv.sketch.compression import source_basis
from jaxinv.validation import is_traced, require, require_shape


class Sample(eqx.Module):
    """A mix of sources to simulate, and what to compare the outcome with."""

    mix: Array | None  # None stands for each source on its own.
    observed: Array
    weights: Array
    offset: Array  # the squared residual that no model can change, which the mix leaves out
    expand: Array | None = None  # turns the mix's data into every source's
    observe: Callable[[Array], Array] | None = None

    def size(self, equations: Equations) -> int:
        return equations.sources.shape[0] if self.mix is None else self.mix.shape[1]

    def residual(self, simulated: Array) -> Array:
        """Normalized residuals as one real vector."""
        predicted = simulated if self.expand is None else matmul(simulated, self.expand)
        if self.observe is not None:
            predicted = self.observe(predicted)
        residual = jnp.where(self.weights > 0, self.weights * (predicted - self.observed), 0)
        if jnp.iscomplexobj(residual):
            residual = jnp.stack([residual.real, residual.imag])
        return residual.ravel()

    def squared_residual(self, simulated: Array) -> Array:
        return jnp.sum(self.residual(simulated) ** 2) + self.offset


class Observations(eqx.Module):
    """The data, and whether and how their sources can be mixed and compressed."""

    data: Array
    weights: Array  # 1/noise, and zero where masked
    source_weights: Array | None  # With these, `weights` holds only the receivers' factor.
    exact: Sample
    count: Array

    def __init__(
        self,
        forward: AbstractForwardModel,
        data: ArrayLike,
        noise: ArrayLike,
        mask: ArrayLike | None,
        observe: Callable[[Array], Array] | None,
        compress: bool,
    ) -> None:
        shape, meaning = forward.data_shape, "receivers by sources"
        if observe is not None:
            simulated = jax.ShapeDtypeStruct(shape, jnp.result_type(data, float))
            shape = jax.eval_shape(lambda data: observe(data), simulated).shape
            meaning = "that of observe's result"
        require_shape("data", data, shape, meaning)
        if isinstance(data, np.ma.MaskedArray):
            data, mask = data.data, ~np.ma.getmaskarray(data) * (True if mask is None else mask)
        self.data, weights = _weighted(data, noise, mask)
        self.count = jnp.broadcast_to(weights > 0, shape).sum()
        factors = None if observe is not None else _factored(weights, forward.source_count)
        self.weights, self.source_weights = factors or (weights, None)

        basis = _basis(forward, self.source_weights) if compress else None
        zero = jnp.zeros((), weights.dtype)
        if basis is None:
            self.exact = Sample(None, self.data, weights, zero, observe=observe)
        elif self.source_weights is None:
            self.exact = Sample(basis, self.data, weights, zero, basis.conj().T, observe)
        else:
            # ‖F − D‖² = ‖(F − D) V‖² + ‖D − D V Vᴴ‖², since F = F V Vᴴ.
            scaled = self.data * self.source_weights
            inside = matmul(scaled, basis)
            outside = self.weights * (scaled - matmul(inside, basis.conj().T))
            mix = self.source_weights[:, None] * basis
            self.exact = Sample(mix, inside, self.weights, jnp.sum(jnp.abs(outside) ** 2))

    def mixed(self, mix: Array) -> Sample:
        """The sample whose residual is the normalized residual matrix times `mix`."""
        if self.source_weights is None:
            mix = self._require_subset(mix)
            weights = jnp.broadcast_to(self.weights, self.data.shape)[..., jnp.abs(mix).argmax(0)]
        else:
            mix, weights = self.source_weights[:, None] * mix, self.weights
        return Sample(mix, matmul(self.data, mix), weights, jnp.zeros_like(self.exact.offset))

    def mixed_inside(self, mix: Array) -> Sample:
        """Like `mixed`, for a mix of the compressed sources, with the exact offset."""
        if self.exact.mix is None or not self.mixable:
            return self.mixed(mix)
        inside, observed = matmul(self.exact.mix, mix), matmul(self.exact.observed, mix)
        return Sample(inside, observed, self.weights, self.exact.offset)

    @property
    def mixable(self) -> bool:
        return self.source_weights is not None

    def _require_subset(self, mix: Array) -> Array:
        refusal = "This problem's sources cannot be mixed, because"
        remedy = "all the data, with ji.GaussNewton() or by leaving out W."
        if self.exact.observe is not None:
            raise ValueError(f"{refusal} observe= makes its data depend on several. Use {remedy}")
        message = (
            f"{refusal} the noise or the mask differs from source to source, and a mix would bias "
            f"the misfit. Use the sketch ji.Subset(size), or {remedy}"
        )
        mixes = (jnp.count_nonzero(mix, axis=0) > 1).any()
        if is_traced(mixes):
            return eqx.error_if(mix, mixes, message)
        if mixes:
            raise ValueError(message)
        return mix


def _weighted(data: ArrayLike, noise: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """The data with zeros where they are masked, and the weights."""
    for name, values in (("noise", noise), ("mask", True if mask is None else mask)):
        pairs = zip(np.shape(values)[::-1], np.shape(data)[::-1], strict=False)
        if np.ndim(values) > np.ndim(data) or any(own not in (1, full) for own, full in pairs):
            raise ValueError(
                f"{name} must broadcast to the data's shape {np.shape(data)}, "
                f"but has shape {np.shape(values)}."
            )
    used: Any = True
    if mask is not None:
        require("mask", mask, lambda mask: (mask == 0) | (mask == 1), "be true or false")
        used = mask != 0
    if not is_traced(used):
        hidden = ~np.asarray(used)
        if hidden.all():
            raise ValueError("mask hides all the data. It must be true for the entries to fit.")
        require("data", data, lambda d: np.isfinite(d) | hidden, "be finite where it is not masked")
        positive = "be positive and finite"
        require(
            "noise", noise, lambda n: np.isreal(n) & np.isfinite(n) & (n > 0) | hidden, positive
        )
    data = jnp.where(used, jnp.asarray(data, jnp.result_type(data, float)), 0)
    return data, jnp.where(used, 1 / jnp.where(used, jnp.real(noise), 1.0), 0)


def _factored(weights: Array, sources: int) -> tuple[Array, Array] | None:
    """`weights` as a receivers' factor times a sources' factor, if they are such a product."""
    if not weights.ndim or weights.shape[-1] == 1:
        return weights, jnp.ones(sources, weights.dtype)
    if is_traced(weights):
        return None
    values = np.asarray(weights)
    per_source = values.reshape(-1, sources).max(axis=0) / values.max()
    per_receiver = values.max(axis=-1, keepdims=True)
    rounding = 16 * np.finfo(values.dtype).eps
    if not np.allclose(per_receiver * per_source, values, rtol=rounding, atol=0):
        return None
    return jnp.asarray(per_receiver), jnp.asarray(per_source)


def _basis(forward: AbstractForwardModel, source_weights: Array | None) -> Array | None:
    probes = forward.equations.sources
    if is_traced((probes, source_weights)):
        return None
    sources = probes.to_scipy().T
    if source_weights is not None:
        sources = sources.multiply(np.asarray(source_weights))
    basis = source_basis(scipy.sparse.csr_array(sources))
    return None if basis is None else jnp.asarray(basis)
