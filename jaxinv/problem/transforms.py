"""Maps from unconstrained parameters to a model."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.problem.entries import PerEntry, entry, fields_in
from jaxinv.trees import Jittable, array_module, canonical, is_traced, map_arrays, to_device
from jaxinv.validation import (
    HostArray,
    require,
    require_broadcast,
    require_finite,
    require_positive,
)

SATURATED = 5.0  # At this parameter, `Bounded` has 0.02% of its greatest slope.


class Log(eqx.Module):
    """The logarithmic parametrization m = exp(p), which keeps the model positive.

    On a pytree it acts on every leaf, as `Bounded` does.

    Examples:
        >>> params = ji.Log().inverse(np.array([1.0, 100.0]))
        >>> np.round(params, 2).tolist(), np.round(ji.Log()(params), 2).tolist()
        ([0.0, 4.61], [1.0, 100.0])
    """

    def __call__(self, params: PyTree) -> PyTree:
        return map_arrays(jnp.exp, params)

    def inverse(self, model: PyTree) -> PyTree:
        """The parameters p = ln m of a positive model, in its structure."""
        map_arrays(lambda values: require_positive("model", values), model)
        return map_arrays(jnp.log, model)


class Bounded(Jittable):
    """A parametrization that keeps the model in bounds: m = lower + (upper − lower)(1 + tanh p)/2.

    Args:
        lower: the lower bound, in the model's unit: a scalar, or an array that broadcasts to the
            model.
        upper: the upper bound, a scalar or an array, which must exceed `lower`.
        log: apply the formula to the logarithms of the model and the bounds, for a positive model
            that spans decades.

    Examples:
        >>> transform = ji.Bounded(0.01, 1.0, log=True)
        >>> [round(float(m), 3) for m in transform(np.array([-20.0, 0.0, 20.0]))]
        [0.01, 0.1, 1.0]
    """

    lower: Array
    upper: Array
    log: bool = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, log: bool = False) -> None:
        (require_positive if log else require_finite)("lower", lower)
        require_finite("upper", upper)
        if not is_traced(lower):
            require("upper", upper, lambda upper: upper > np.asarray(lower), "exceed lower")
        self.lower, self.upper, self.log = to_device(lower, float), to_device(upper, float), log

    def __call__(self, params: PyTree) -> PyTree:
        return map_arrays(lambda values: _bounded(self, to_device(values)), params)

    def inverse(self, model: PyTree) -> PyTree:
        """The parameters p of a model m, which must lie strictly between the bounds."""
        return map_arrays(self._params, model)

    def _params(self, model: ArrayLike) -> Array:
        if not is_traced(self):
            lower, upper = np.asarray(self.lower), np.asarray(self.upper)
            bounds = "its bounds" if lower.ndim or upper.ndim else f"{lower:g} and {upper:g}"
            rule = f"lie strictly between {bounds}"
            require("model", model, lambda model: (lower < model) & (model < upper), rule)
        lower, upper, scaled = map(self._scaled, (self.lower, self.upper, model))
        return to_device(_logarithm((scaled - lower) / (upper - scaled)) / 2)

    def _scaled(self, values: ArrayLike) -> Array | np.ndarray:
        return _logarithm(values) if self.log else canonical(values)


@filter_jit
def _bounded(bounds: Bounded, params: Array) -> Array:
    lower, upper = bounds._scaled(bounds.lower), bounds._scaled(bounds.upper)
    scaled = lower + (upper - lower) * (1 + jnp.tanh(params)) / 2
    return jnp.exp(scaled) if bounds.log else jnp.asarray(scaled)


def bounded_fields(transform: object, params: PyTree) -> Iterator[tuple[Bounded, Array]]:
    """The arrays of `params` that a `Bounded` acts on, alone or inside another transform."""
    if isinstance(transform, PerEntry):
        for path, function in zip(transform.paths, transform.functions, strict=True):
            yield from bounded_fields(function, entry("transform", params, path))
        return
    parts = jax.tree.leaves(transform, is_leaf=lambda part: isinstance(part, Bounded))
    if bounds := next((part for part in parts if isinstance(part, Bounded)), None):
        yield from ((bounds, field) for _, field in fields_in(params))


def overshoots_bounds(transform: object, old: PyTree, new: PyTree) -> bool:
    """Whether a parameter goes from well inside its bounds to where it no longer responds."""
    starts, ends = ((np.asarray(x) for _, x in bounded_fields(transform, p)) for p in (old, new))
    return any(
        ((np.abs(end) > SATURATED) & (start * np.sign(end) < SATURATED / 2)).any()
        for start, end in zip(starts, ends, strict=True)
    )


def share_at_bounds(transform: object, params: PyTree) -> float:
    """Of the bounded parameters, those within 2% of a bound, or that no longer respond."""
    verdicts = [np.zeros(0, bool)]
    for bounds, field in bounded_fields(transform, params):
        values, model = np.asarray(field), np.asarray(bounds(field))
        nearest = np.where(values < 0, np.asarray(bounds.lower), np.asarray(bounds.upper))
        is_near = (np.abs(values) > 2) & (np.abs(model - nearest) <= 0.02 * np.abs(nearest))
        verdicts.append(np.ravel(is_near | (np.abs(values) > 2 * SATURATED)))
    at_bounds = np.concatenate(verdicts)
    return float(at_bounds.sum()) / max(at_bounds.size, 1)


def _logarithm(values: ArrayLike) -> Array | np.ndarray:
    return canonical(array_module(values).log(canonical(values, least=float)))


class Fixed(Jittable):
    """A parametrization that holds some cells at known values, such as those of a water layer.

    The model m is `values` in the fixed cells, and transform(p) in the others. The parameters p
    keep the model's shape, and have no effect in the fixed cells.

    Args:
        cells: booleans that are true where the model is known. They broadcast to the model.
        values: the known values, in the model's unit: a scalar, or a model whose other cells are
            ignored. They need not lie within the bounds of `transform`.
        transform: for the other cells; by default their parameters are the model.

    Examples:
        >>> transform = ji.Fixed(np.array([True, False, False]), 5.0, ji.Log())
        >>> transform(np.zeros(3)).tolist()
        [5.0, 1.0, 1.0]
    """

    cells: Array
    values: Array
    transform: Callable[[PyTree], PyTree] | None

    def __init__(
        self,
        cells: ArrayLike | HostArray,
        values: ArrayLike | HostArray,
        transform: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        require("cells", cells, lambda cells: (cells == 0) | (cells == 1), "be true or false")
        if np.ndim(values):
            self._require_fit(cells, "values", values)
        self.cells, self.transform = to_device(cells, bool), transform
        cells, values = canonical(cells, bool), canonical(values, float)
        self.values = to_device(array_module(cells, values).where(cells, values, 0))
        require_finite("values", self.values)
        if not is_traced(cells) and np.all(cells):
            raise ValueError(
                "cells fixes the whole model. It must be true only where that is known."
            )

    def __call__(self, params: ArrayLike) -> Array:
        free = params if self.transform is None else self.transform(params)
        self._require_fit(self.cells, "model", free)
        return jnp.where(self.cells, self.values, free)

    def inverse(self, model: ArrayLike) -> Array:
        """The parameters p of a model m. A fixed cell gets those of the nearest free one."""
        self._require_fit(self.cells, "model", model)
        import scipy.ndimage  # It takes a while, and few runs need it.

        nearest = scipy.ndimage.distance_transform_edt(
            np.broadcast_to(self.cells, np.shape(model)),
            return_distances=False,
            return_indices=True,
        )
        free = to_device(canonical(model)[tuple(np.asarray(nearest))])
        return free if self.transform is None else self.transform.inverse(free)  # pyright: ignore

    @staticmethod
    def _require_fit(cells: ArrayLike | HostArray, name: str, model: PyTree) -> None:
        require_broadcast("cells", cells, np.shape(model), f"the shape of the {name},")
