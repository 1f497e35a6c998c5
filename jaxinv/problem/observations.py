"""Observed data with their weights, and the samples of them that a misfit is taken over."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.problem.weights import factored, weighted
from jaxinv.sketch.compression import source_basis
from jaxinv.trees import array_module, canonical, is_traced, to_device
from jaxinv.validation import require_array, require_shape, result_shape, warn

_JOIN = " Join several kinds of data into one vector, and let observe= join their predictions."


class SketchedData(eqx.Module):
    """A mix of sources to simulate, and what to compare the outcome with."""

    mix: Array | None  # None stands for each source on its own.
    observed: Array
    weights: Array
    offset: Array  # the squared residual that no model can change, which the mix leaves out
    expand: Array | None = None  # turns the mix's data into every source's
    observe: Callable[[Array], Array] | None = None
    estimates_spectrum: bool = eqx.field(static=True, default=False)
    # The zero columns that end the mix. As an array, it is no part of a program's identity.
    padding: np.ndarray | Array = eqx.field(default_factory=lambda: np.array(0))

    def width(self, equations: Equations) -> int:
        return equations.sources.shape[0] if self.mix is None else self.mix.shape[1]

    def size(self, equations: Equations) -> int:
        """The columns that take a solve. Under `jit`, only `width` is known."""
        return self.width(equations) - int(self.padding)

    def predicted(self, simulated: Array) -> Array:
        """What to compare `observed` with."""
        predicted = self._recorded(simulated)
        if self.estimates_spectrum:
            return self.spectrum(simulated)[..., None, None] * predicted
        return predicted

    def spectrum(self, simulated: Array) -> Array:
        """For each frequency, the factor on all the sources that fits the sample best."""
        predicted = self.weights * self._recorded(simulated)
        # Scaled first, as squares of small amplitudes would underflow in float32.
        scale = jax.lax.stop_gradient(jnp.abs(predicted).max(axis=(-2, -1), keepdims=True))
        unit = divide(predicted, scale).conj()
        overlap, power = (
            jnp.sum(unit * part, axis=(-2, -1))
            for part in (self.weights * self.observed, predicted)
        )
        return divide(overlap, power.real)

    def differences(self, simulated: Array) -> Array:
        """Normalized residuals, in the shape of `observed`."""
        difference = self.predicted(simulated) - self.observed
        return jnp.where(self.weights > 0, self.weights * difference, 0)

    def residual(self, simulated: Array) -> Array:
        """Normalized residuals as one real vector."""
        residual = self.differences(simulated)
        if jnp.iscomplexobj(residual):
            residual = jnp.stack([residual.real, residual.imag])
        return residual.ravel()

    def squared_residual(self, simulated: Array) -> Array:
        return jnp.sum(self.residual(simulated) ** 2) + self.offset

    def _recorded(self, simulated: Array) -> Array:
        recorded = simulated if self.expand is None else matmul(simulated, self.expand)
        return recorded if self.observe is None else self.observe(recorded)


class Observations(eqx.Module):
    """The data, and whether and how their sources can be mixed and compressed."""

    data: Array
    weights: Array  # 1/noise, and zero where masked
    source_weights: Array | None  # With these, `weights` holds only the receivers' factor.
    basis: Array | None  # of the weighted sources, if they are linearly dependent
    exact: SketchedData
    count: Array
    compress: bool = eqx.field(static=True)
    matrix_shape: tuple[int, ...] = eqx.field(static=True)  # of the data before `observe`

    def __init__(
        self,
        forward: AbstractForwardModel,
        data: ArrayLike,
        noise: ArrayLike,
        mask: ArrayLike | None,
        observe: Callable[[Array], Array] | None,
        compress: bool,
        estimates_spectrum: bool,
    ) -> None:
        require_array("data", data, _JOIN * isinstance(data, dict | list | tuple))
        data = np.array(data) if isinstance(data, list | tuple) else data
        shape, meaning = forward.data_shape, "receivers by sources"
        if len(shape) == 3:
            meaning = f"frequencies by {meaning}"
        if observe is not None and estimates_spectrum:
            raise ValueError("estimate_spectrum scales the data matrix, so it excludes observe=.")
        if observe is not None:
            simulated = jax.ShapeDtypeStruct(shape, jnp.result_type(data, float))
            recorded = result_shape("observe", observe, simulated)
            if not isinstance(recorded, jax.ShapeDtypeStruct):
                kind = type(recorded).__name__
                raise TypeError(f"observe must return one array, but returns a {kind}.{_JOIN}")
            shape, meaning = recorded.shape, "that of observe's result"
        require_shape("data", data, shape, meaning)
        self.data, weights = weighted(data, noise, mask, observe is None)
        used = canonical(weights) > 0
        self.count = to_device(array_module(used).broadcast_to(used, shape).sum())
        factors = None if observe is not None else factored(weights, forward.source_count)
        self.weights, self.source_weights = factors or (weights, None)
        self.compress, self.matrix_shape = compress, forward.data_shape
        self.basis = _basis(forward, self.source_weights) if compress else None
        zero = to_device(0, weights.dtype)
        plain = SketchedData(None, self.data, weights, zero, None, observe, estimates_spectrum)
        self.exact = _compressed(plain, self.basis, factors)

    @property
    def entry_weights(self) -> Array:
        """One for each datum."""
        per_source = 1 if self.source_weights is None else self.source_weights
        weights = canonical(self.weights) * canonical(per_source, self.weights.dtype)
        return to_device(array_module(weights).broadcast_to(weights, self.data.shape))

    def warn_if_real(self, physics_is_complex: Callable[[], bool]) -> None:
        if jnp.iscomplexobj(self.data) or not physics_is_complex():
            return
        observe = self.exact.observe
        probe = jax.ShapeDtypeStruct(self.matrix_shape, jnp.result_type(self.data, 1j))
        if observe is None or jax.eval_shape(lambda data: observe(data), probe).dtype.kind == "c":
            warn(
                "The data are real, but their predictions are complex, whose imaginary part is "
                "then fitted to zero. For amplitudes pass observe=jnp.abs, and for real parts "
                "observe=jnp.real."
            )

    def each_source(self) -> SketchedData:
        """All the data, without compression."""
        zero = to_device(0, self.exact.offset.dtype)
        return dataclasses.replace(
            self.exact,
            mix=None,
            observed=self.data,
            weights=self.entry_weights,
            offset=zero,
            expand=None,
        )

    def unmixed(self, sample: SketchedData, simulated: Array) -> Array:
        """The predicted data matrix, from a simulation of `exact` or of `each_source()`."""
        predicted = sample.predicted(simulated)
        if sample.mix is None or self.basis is None or self.source_weights is None:
            return predicted
        return divide(matmul(predicted, self.basis.conj().T), self.source_weights)

    def with_data(self, data: Array) -> "Observations":
        """Other values under the same weights."""
        data = jnp.where(self.entry_weights > 0, data, 0)
        plain = dataclasses.replace(self.each_source(), observed=data)
        factors = None if self.source_weights is None else (self.weights, self.source_weights)
        exact = _compressed(plain, self.basis, factors)
        return eqx.tree_at(lambda self: (self.data, self.exact), self, (data, exact))

    def mixed(self, mix: Array) -> SketchedData:
        """The sample whose residual is the normalized residual matrix times `mix`.

        The mix must have passed `checked_subset`.
        """
        if self.source_weights is None:
            weights = jnp.broadcast_to(self.weights, self.data.shape)[..., jnp.abs(mix).argmax(0)]
        else:
            mix, weights = self.source_weights[:, None] * mix, self.weights
        return dataclasses.replace(
            self.each_source(), mix=mix, observed=matmul(self.data, mix), weights=weights
        )

    def mixed_inside(self, mix: Array) -> SketchedData:
        """Like `mixed`, for a mix of the compressed sources, with the exact offset."""
        if self.exact.mix is None or not self.mixable:
            return self.mixed(mix)
        inside, observed = matmul(self.exact.mix, mix), matmul(self.exact.observed, mix)
        return dataclasses.replace(self.exact, mix=inside, observed=observed)

    @property
    def mixable(self) -> bool:
        return self.source_weights is not None

    def checked_subset(self, mix: Array) -> Array:
        """`mix`, unless it mixes sources that cannot be mixed."""
        if self.mixable:
            return mix
        refusal = "This problem's sources cannot be mixed, because"
        remedy = "all the data, with ji.GaussNewton() or by leaving out W."
        if self.exact.observe is not None:
            raise ValueError(f"{refusal} observe= makes its data depend on several. Use {remedy}")
        message = (
            f"{refusal} the noise or the mask differs from source to source, and a mix would bias "
            f"the misfit. Use the sketch ji.Subset(size), the method ji.Coupled(sketch) for "
            f"missing data, or {remedy}"
        )
        mixes = ((canonical(mix) != 0).sum(axis=0) > 1).any()
        if is_traced(mixes):
            return eqx.error_if(mix, mixes, message)
        if mixes:
            raise ValueError(message)
        return mix


def _compressed(
    plain: SketchedData, basis: Array | None, factors: tuple[Array, Array] | None
) -> SketchedData:
    if basis is None:
        return plain
    if factors is None:
        return dataclasses.replace(plain, mix=basis, expand=to_device(canonical(basis).conj().T))
    # ‖F − D‖² = ‖(F − D) V‖² + ‖D − D V Vᴴ‖², since F = F V Vᴴ.
    observed, weights, source_weights, columns = map(canonical, (plain.observed, *factors, basis))
    scaled = observed * source_weights
    product = matmul if is_traced(scaled) else np.matmul
    inside = product(scaled, columns)
    offset = (abs(weights * (scaled - product(inside, columns.conj().T))) ** 2).sum()
    mix, inside, offset = map(to_device, (source_weights[:, None] * columns, inside, offset))
    return dataclasses.replace(plain, mix=mix, observed=inside, weights=factors[0], offset=offset)


def _basis(forward: AbstractForwardModel, source_weights: Array | None) -> Array | None:
    probes = forward.equations.sources
    if is_traced((probes, source_weights)):
        return None
    sources = probes.to_scipy().T
    if source_weights is not None:
        sources = sources.multiply(np.asarray(source_weights))
    basis = source_basis(scipy.sparse.csr_array(sources))
    return None if basis is None else to_device(basis)
