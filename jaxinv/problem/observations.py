"""Observed data with their weights, and which samples of them leave the misfit unbiased."""

import dataclasses
import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxinv.forward.contract import NOT_LINEAR, AbstractForward, require_single_sources
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.problem.data_maps import mapped_data, source_of_each_datum
from jaxinv.problem.losses import AbstractLoss
from jaxinv.problem.sample import Simulated, SketchedData
from jaxinv.problem.weights import factored, unevenness, weighted
from jaxinv.trees import Jittable, array_module, canonical, is_traced, to_device
from jaxinv.validation import require_array, require_shape, warn

Mix = Inexact[Array, "sources columns"]


# Found on demand, since that compiles a program which most runs do not need.
_SOURCES: weakref.WeakKeyDictionary["Observations", Array | None] = weakref.WeakKeyDictionary()
_UNEVENNESS: weakref.WeakKeyDictionary["Observations", float] = weakref.WeakKeyDictionary()
MOST_UNEVENNESS = 0.25  # of the weights, under which receivers may be mixed


class Observations(Jittable):
    """The data, and whether and how their sources can be mixed and compressed."""

    data: Array
    weights: Array  # 1/noise, and zero where masked
    source_weights: Array | None  # With these, `weights` holds only the receivers' factor.
    basis: Array | None  # of the weighted sources, if they are linearly dependent
    exact: SketchedData
    compress: bool = eqx.field(static=True)
    is_linear: bool = eqx.field(static=True)  # whether the forward model is, in its sources
    matrix_shape: tuple[int, ...] = eqx.field(static=True)  # of the data before `observe`

    def __init__(
        self,
        forward: AbstractForward,
        data: PyTree,
        noise: PyTree,
        mask: PyTree,
        observe: Callable[[Array], PyTree] | None,
        loss: AbstractLoss,
        compress: bool,
        estimates_spectrum: bool,
    ) -> None:
        shape = self.matrix_shape = forward.data_shape
        if observe is None:
            require_array("data", data, " For several kinds of data, let observe= return them.")
            meaning = "frequencies by " * (len(shape) == 3) + "receivers by sources"
            require_shape("data", data, shape, meaning)
            self.data, weights = weighted(data, noise, mask, True)
        elif estimates_spectrum:
            raise ValueError("estimate_spectrum scales the data matrix, so it excludes observe=.")
        else:
            observe, self.data, weights = mapped_data(observe, shape, data, noise, mask)
        used = canonical(weights) > 0
        count = to_device(array_module(used).broadcast_to(used, self.data.shape).sum())
        zero = to_device(0, weights.dtype)
        plain = SketchedData(
            None, self.data, weights, zero, count, observe, loss, estimates_spectrum
        )
        is_quadratic = observe is None and not plain.is_robust and forward.is_linear
        factors = factored(weights, forward.source_count) if is_quadratic else None
        self.weights, self.source_weights = factors or (weights, None)
        self.compress = compress
        basis = forward.source_basis(self.source_weights) if compress else None
        self.basis, self.is_linear = None if basis is None else to_device(basis), forward.is_linear
        self.exact = _exact(plain, self.basis, factors)

    @property
    def entry_weights(self) -> Array:
        """One for each datum."""
        per_source = 1 if self.source_weights is None else self.source_weights
        weights = canonical(self.weights) * canonical(per_source, self.weights.dtype)
        return to_device(array_module(weights).broadcast_to(weights, self.data.shape))

    @property
    def mixable(self) -> bool:
        return self.source_weights is not None

    @property
    def sources(self) -> Array | None:
        """Of each datum, if there is a data map that acts source by source."""
        if self.exact.observe is not None and self not in _SOURCES:
            _SOURCES[self] = source_of_each_datum(self.exact.observe, self.matrix_shape)
        return _SOURCES.get(self)

    @property
    def mixable_receivers(self) -> bool:
        """Whether the weights factor, or depart from that only at scattered entries."""
        if self.mixable or self.exact.observe is not None:
            return self.mixable
        if self not in _UNEVENNESS:
            _UNEVENNESS[self] = unevenness(np.asarray(self.entry_weights))
        return _UNEVENNESS[self] <= MOST_UNEVENNESS

    def require_projectable(self, mixes: bool) -> None:
        """Raise if a sketch of the receivers, which `mixes` them or not, would be biased."""
        if self.exact.observe is not None:
            raise ValueError(
                "This problem's receivers cannot be sketched, because observe= hides them. Use "
                "the sketch of the sources on its own, or ji.GaussNewton()."
            )
        if mixes and not self.mixable_receivers:
            raise ValueError(
                "This problem's receivers cannot be mixed, because its mask or its noise is no "
                "receiver's factor times a source's, even on average, and a mix would bias the "
                "steps. Use ji.TwoSided(ji.Subset(k), ji.Subset(l)), or ji.GaussNewton()."
            )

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
        return dataclasses.replace(
            self.exact,
            mix=None,
            observed=self.data,
            weights=self.entry_weights,
            offset=to_device(0, self.exact.offset.dtype),
            expand=None,
            is_exact=np.array(False),
        )

    def unmixed(self, sample: SketchedData, simulated: Simulated) -> Array:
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
        exact = _exact(plain, self.basis, factors)
        return eqx.tree_at(lambda self: (self.data, self.exact), self, (data, exact))

    def mixed(self, mix: Mix, sources: Array | None = None) -> SketchedData:
        """The sample that estimates the misfit from `mix`, which has passed `checked_mix`.

        Under a data map it needs `self.sources`, which cannot be found under `jit`.
        """
        plain = self.each_source()
        if self.source_weights is not None:
            mix = self.source_weights[:, None] * mix
            return dataclasses.replace(
                plain, mix=mix, observed=matmul(self.data, mix), weights=self.weights
            )
        # A column's scale must not pass through a data map or a loss, so it counts data instead.
        shares, units = jnp.abs(mix) ** 2, (mix != 0).astype(plain.weights.dtype)
        if sources is not None:
            counts, observed, weights = shares.sum(axis=1)[sources], self.data, plain.weights
        else:
            chosen = shares.argmax(axis=0)
            counts, observed = shares.sum(axis=0), self.data[..., chosen]
            weights = plain.weights[..., chosen]
        weights = jnp.where(counts > 0, weights, 0)
        return dataclasses.replace(
            plain, mix=units, observed=observed, weights=weights, multiplicity=counts
        )

    def mixed_inside(self, mix: Mix) -> SketchedData:
        """Like `mixed`, for a mix of the compressed sources, with the exact offset."""
        if self.exact.mix is None or not self.mixable:
            return self.mixed(mix)
        inside, observed = matmul(self.exact.mix, mix), matmul(self.exact.observed, mix)
        return dataclasses.replace(
            self.exact, mix=inside, observed=observed, is_exact=np.array(False)
        )

    def checked_mix(self, mix: Mix) -> Mix:
        """`mix`, unless it would bias the misfit."""
        if self.mixable:
            return mix
        cause, subsets = "the noise or the mask differs from source to source", "ji.Subset(size), "
        if not self.is_linear:
            cause = NOT_LINEAR.lower()
        elif self.exact.is_robust:
            cause = f"the loss {type(self.exact.loss).__name__} must see each datum on its own"
        elif self.exact.observe is not None:
            cause = "observe= must see each source on its own"
        else:
            subsets += "the method ji.Coupled(sketch), "
        refusal = "This problem's sources cannot be mixed, because"
        remedy = "all the data, with ji.GaussNewton() or by leaving out W."
        if self.exact.observe is not None and self.sources is None:
            raise ValueError(f"{refusal} observe= makes its data depend on several. Use {remedy}")
        remedy = f"the sketch {subsets}or {remedy}"
        message = f"{refusal} {cause}, and a mix would bias the misfit. Use {remedy}"
        return require_single_sources(mix, message)


def _exact(
    plain: SketchedData, basis: Array | None, factors: tuple[Array, Array] | None
) -> SketchedData:
    plain = dataclasses.replace(plain, is_exact=np.array(True))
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
