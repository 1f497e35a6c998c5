"""The data that a misfit is taken over: all of them, or those of a mix of the sources."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from jaxinv.forward.cost import Cost
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.linalg.segments import take
from jaxinv.problem.losses import (
    OUTLIER,
    AbstractLoss,
    LeastSquares,
    robust_mean_weights,
    robust_spread,
)
from jaxinv.trees import is_traced

Simulated = Inexact[Array, "*frequencies receivers columns"]
Residual = Float[Array, " residuals"]  # Imaginary parts follow the real ones.

SPECTRUM_REWEIGHTINGS = 20


class Weighted(NamedTuple):
    """A residual r with its weights. IRLS holds those of the loss fixed during a step."""

    residual: Residual
    loss_weights: Array  # The misfit changes like ½ Σ w r².
    chi2_weights: Array  # The chi² is Σ q r² above its floor.


class ReceiverMix(NamedTuple):
    mix: Inexact[Array, "receivers mixes"]
    size: np.ndarray | Array  # Later columns are zero.
    leading: np.ndarray | Array  # the columns that give way to the residual's leading directions


class SketchedData(eqx.Module):
    """A mix of sources to simulate, and what to compare the outcome with."""

    mix: Array | None  # None stands for each source on its own.
    observed: Array
    weights: Array
    offset: Array  # the squared residual that no model can change, which the mix leaves out
    count: Array  # of all the problem's data
    observe: Callable[[Array], Array] | None = None
    loss: AbstractLoss = LeastSquares()
    estimates_spectrum: bool = eqx.field(static=True, default=False)
    expand: Array | None = None  # turns the mix's data into every source's
    multiplicity: Array | None = None  # in a subset, the data that each datum stands for
    receivers: ReceiverMix | None = None  # what Gauss-Newton steps project the data on
    is_tile: bool = eqx.field(static=True, default=False)  # It shares its chi² with the others.
    # The rest are arrays so that they are no part of a program's identity.
    padding: np.ndarray | Array = eqx.field(default_factory=lambda: np.array(0))  # zero columns
    is_exact: np.ndarray | Array = eqx.field(default_factory=lambda: np.array(False))
    scale: np.ndarray | Array = eqx.field(default_factory=lambda: np.array(1.0))  # s² ψ(r / s)

    @property
    def is_robust(self) -> bool:
        return not isinstance(self.loss, LeastSquares)

    @property
    def one_sided(self) -> "SketchedData":
        return self if self.receivers is None else dataclasses.replace(self, receivers=None)

    def width(self, cost: Cost) -> int:
        return cost.sources if self.mix is None else self.mix.shape[1]

    def size(self, cost: Cost) -> int:
        """The columns that take a solve. Under `jit`, only `width` is known."""
        return self.width(cost) - (0 if is_traced(self.padding) else int(self.padding))

    def solves(self, cost: Cost) -> int:
        """Those that simulate it once."""
        return cost.solves(self.size(cost), self.mix)

    def predicted(self, simulated: Simulated) -> Array:
        """What to compare `observed` with."""
        predicted = self._recorded(simulated)
        if self.estimates_spectrum:
            return self.spectrum(simulated)[..., None, None] * predicted
        return predicted

    def spectrum(self, simulated: Simulated) -> Array:
        """For each frequency, the factor on all the sources that fits the sample best."""
        predicted, observed = self.weights * self._recorded(simulated), self.weights * self.observed
        # Scaled first, as squares of small amplitudes would underflow in float32.
        size = jax.lax.stop_gradient(jnp.abs(predicted).max(axis=(-2, -1), keepdims=True))
        unit = divide(predicted, size).conj()

        def fitted(weights: Array) -> Array:
            overlap, power = (jnp.sum(weights * unit * x, (-2, -1)) for x in (observed, predicted))
            return divide(overlap, power.real)

        def reweighted(_: Array, weights: Array) -> Array:
            squares = jnp.abs(fitted(weights)[..., None, None] * predicted - observed) ** 2
            return jax.lax.stop_gradient(self._loss_weights(squares)).astype(weights.dtype)

        if not self.is_robust:
            return fitted(self._counted(jnp.ones((), size.dtype)))
        ones = jnp.ones(unit.shape, size.dtype)
        return fitted(jax.lax.fori_loop(0, SPECTRUM_REWEIGHTINGS, reweighted, ones))

    def residual(self, simulated: Simulated) -> Residual:
        """Normalized residuals as one real vector."""
        difference = self.predicted(simulated) - self.observed
        residual = jnp.where(self.weights > 0, self.weights * difference, 0)
        if jnp.iscomplexobj(residual):
            residual = jnp.stack([residual.real, residual.imag])
        return residual.ravel()

    def losses(self, residual: Residual) -> Array:
        """Each datum's share of the misfit, in the shape of `observed`."""
        squares = self._squares(residual)
        if not self.is_robust:
            return self._counted(squares / 2)
        scale = jnp.asarray(self.scale, squares.dtype) ** 2
        return self._counted(scale * self.loss.of_squares(squares / scale))

    def misfit(self, simulated: Simulated) -> Float[Array, ""]:
        return self.losses(self.residual(simulated)).sum() + self.offset / 2

    def weighted(self, residual: Residual, spread: float | None = None) -> Weighted:
        """A `spread` spares the median that a robust χ² takes."""
        squares = self._squares(residual)

        def flat(weights: Array) -> Array:
            if not weights.ndim:
                return weights.astype(residual.dtype)
            return jnp.broadcast_to(weights, self._parts(residual).shape).ravel()

        counts = self._counted(jnp.ones((), residual.dtype))
        if not self.is_robust:
            return Weighted(residual, flat(counts), flat(counts / self.count))
        # While most residuals are large, only those that stand out count as outliers.
        typical = self._typical(spread or self._spread(squares))
        counts = jnp.broadcast_to(counts * (self.weights > 0), squares.shape)
        means = robust_mean_weights(
            squares, counts, self.observed.imag == 0, typical.astype(squares.dtype)
        )
        return Weighted(residual, flat(self._loss_weights(squares)), flat(means))

    def quadratic_model(self, simulated: Simulated) -> tuple[Array, Array]:
        """Each datum's weight under IRLS, and the misfit's gradient in the simulated datum."""
        gain = self.spectrum(simulated)[..., None, None] if self.estimates_spectrum else 1
        difference = gain * self._recorded(simulated) - self.observed
        weights = self.weights**2 * self._loss_weights(jnp.abs(self.weights * difference) ** 2)
        gradient = weights * jnp.conj(gain) * difference
        weights = jnp.broadcast_to(weights * jnp.abs(gain) ** 2, gradient.shape)
        return weights, gradient if jnp.iscomplexobj(simulated) else gradient.real

    def summary(self, simulated: Simulated) -> Float[Array, " figures"]:
        """This sample's entry in each field of a `Misfit`."""
        residual, floor = self.residual(simulated), self.offset / self.count
        chi2 = jnp.sum(self.weighted(residual).chi2_weights * residual**2) + floor
        squares, spread, outliers = self._squares(residual), 1, 0
        if self.is_robust:
            spread = self._spread(squares)
            outliers = self._counted(squares > (OUTLIER * self._typical(spread)) ** 2).sum()
        return jnp.array([self.losses(residual).sum(), chi2, floor, spread, outliers, self.count])

    def _recorded(self, simulated: Simulated) -> Array:
        if self.observe is not None and self.multiplicity is not None:
            # The map may hold a value for each source, so it gets the columns in their places.
            assert self.mix is not None
            is_drawn, columns = self.mix.any(axis=1), self.mix.argmax(axis=1)
            return self.observe(jnp.where(is_drawn, take(simulated, columns, -1), 1))
        recorded = simulated if self.expand is None else matmul(simulated, self.expand)
        return recorded if self.observe is None else self.observe(recorded)

    def _parts(self, residual: Residual) -> Array:
        return residual.reshape(-1, *self.observed.shape)

    def _squares(self, residual: Residual) -> Array:
        return jnp.sum(self._parts(residual) ** 2, axis=0)

    def _counted(self, values: Array) -> Array:
        return values if self.multiplicity is None else self.multiplicity * values

    def _loss_weights(self, squares: Array) -> Array:
        return self._counted(self.loss.weights(squares / self.scale.astype(squares.dtype) ** 2))

    def _typical(self, spread: Array | float) -> Array:
        # A scale below 1 is that of an unknown noise.
        return jnp.maximum(spread, jnp.where(self.scale < 1, self.scale / 2, 1))

    def _spread(self, squares: Array) -> Array:
        used = jnp.broadcast_to(self.weights > 0, squares.shape)
        return robust_spread(squares, used, self.observed.imag == 0)


# One for each part of a problem.
Sample = tuple[SketchedData, ...]


def is_exact(sample: Sample) -> bool:
    return all(bool(part.is_exact) for part in sample)


def is_whole(sample: Sample) -> bool:
    """Whether neither the sources nor the receivers are sketched."""
    return is_exact(sample) and all(part.receivers is None for part in sample)


def pooled(chi2s: np.ndarray, counts: np.ndarray, sample: Sample) -> np.ndarray:
    """The parts' own, on the first axis, or for tiles their common mean."""
    if not sample[0].is_tile:
        return chi2s
    return np.broadcast_to(np.average(chi2s, 0, counts), chi2s.shape)


class Misfit(NamedTuple):
    """How well a sample is fitted, with an entry for each part of the problem."""

    values: np.ndarray  # of the loss, above the floor
    chi2s: np.ndarray
    floors: np.ndarray  # the part of each chi² that no model can change
    spreads: np.ndarray  # robust standard deviations of the normalized residuals
    outliers: np.ndarray  # under a robust loss, the data that lie far beyond that
    counts: np.ndarray

    @staticmethod
    def of(summaries: Sequence[Array | np.ndarray], sample: Sample) -> "Misfit":
        misfit = Misfit(*np.array([np.asarray(each) for each in summaries], float).T)
        return misfit._replace(chi2s=pooled(misfit.chi2s, misfit.counts, sample))

    @property
    def value(self) -> float:
        return float(self.values.sum())

    @property
    def size(self) -> float:
        """What a gain is compared with. It is `value`, but for the share of outliers."""
        return float(self.counts @ (self.chi2s - self.floors)) / 2

    @property
    def chi2(self) -> float:
        """The worst part's, since each must reach the target."""
        return float(self.chi2s.max())

    def figures(self) -> dict[str, PyTree]:
        """Those that a `Report` holds."""
        share = float(self.outliers.sum() / self.counts.sum())
        return {"chi2": self.chi2, "part_chi2": tuple(self.chi2s.tolist()), "outliers": share}

    def above_floor(self, target: float) -> tuple[float, float]:
        """The worst part's χ² and its target, both less its floor."""
        floor = float(self.floors[self.chi2s.argmax()])
        return self.chi2 - floor, target - floor
