"""Gaussian priors, which serve as regularizers and as preconditioners."""

import math
from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.unstructured import Domain, require_domain
from jaxinv.problem.matern_roots import AbstractRoot, FactorizedRoot, SpectralRoot
from jaxinv.problem.penalty import AbstractFieldRegularizer
from jaxinv.trees import array_module, canonical, is_traced, map_arrays, to_device
from jaxinv.validation import (
    HostArray,
    require,
    require_broadcast,
    require_count,
    require_finite,
    require_key,
    require_positive,
    require_shape,
    warn,
)


class AbstractPrior(AbstractFieldRegularizer):
    """N(mean, S Sᵀ) for one real array. Its value is ½ ‖S⁻¹ (params − mean)‖²."""

    mean: Array
    std: Array
    is_prior: ClassVar[bool] = True

    @abstractmethod
    def root(self, amplitudes: Array) -> Array:
        """S z."""

    @abstractmethod
    def inverse_root(self, offset: Array) -> Array: ...

    @abstractmethod
    def checked(self, field: ArrayLike) -> Array: ...

    def shares(self, field: Array) -> Array:
        """What each entry counts in a mean over the array."""
        return jnp.ones(field.shape)

    @property
    def probe_order(self) -> Array | None:
        return None

    def of_field(self, field: Array) -> Float[Array, ""]:
        return jnp.sum(self.inverse_root(self.checked(field) - self.mean) ** 2) / 2

    def covariance(self, vector: PyTree) -> PyTree:
        """C v, for the prior covariance C. v and the result have the parameters' shape."""
        return map_arrays(lambda field: _covariance(self, self.checked(field)), vector)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count ..."]:
        """`count` independent draws from the prior, of shape (count, *shape), seeded by `key`."""
        require_key(key)
        require_count("count", count)
        return _samples(self, key, count)


class NormalPrior(AbstractPrior):
    """A Gaussian prior with independent entries: R(p) = ½ Σ ((p − mean)/std)².

    It suits parameters that lie on no grid. As a regularizer it needs no weight. Draws have the
    shape to which `std` and `mean` broadcast.

    Args:
        std: the standard deviation, in the parameters' unit: one number, or any shape that
            broadcasts to the parameters'.
        mean: in the parameters' unit: one number, or any shape that broadcasts to theirs.

    Examples:
        >>> prior = ji.NormalPrior(std=np.array([1.0, 2.0]))
        >>> float(prior(np.array([1.0, 4.0]))), prior.sample(jax.random.key(0), 5).shape
        (2.5, (5, 2))
    """

    def __init__(self, *, std: ArrayLike, mean: ArrayLike = 0.0) -> None:
        require_positive("std", std)
        _require_real("mean", mean)
        self.std, self.mean = to_device(std, float), to_device(mean, float)

    def root(self, amplitudes: Array) -> Array:
        return self.std * amplitudes

    def inverse_root(self, offset: Array) -> Array:
        return offset / self.std

    def checked(self, field: ArrayLike) -> Array:
        for name, values in ("std", self.std), ("mean", self.mean):
            require_broadcast(f"The prior's {name}", values, np.shape(field), "the parameters'")
        return _real_field(field)


class MaternPrior(AbstractPrior):
    """A Gaussian prior with a Matérn covariance C: R(p) = ½ (p − mean)ᵀ C⁻¹ (p − mean).

    C is (1 − ∇ · Θ ∇)⁻², as in the SPDE construction, where the tensor Θ has the eigenvalues
    length²/(16 − 4 ndim). It is scaled so that every cell has the deviation `std`, also at the
    boundary. That gives the Matérn correlation of smoothness 2 − ndim/2: in 2-D κd K₁(κd) at the
    distance d, with κ = √8/length. As a regularizer it needs no weight, and `invert` then finds
    the maximum a posteriori (MAP) estimate. `std`, `length`, `angle` and `mean` may be traced.

    On a `Grid` without an `angle`, C is applied through the eigenvectors along each axis. Otherwise
    it takes one sparse factorization.

    Args:
        grid: the `Grid` or `Mesh` on whose cells the parameters lie.
        std: the standard deviation, in the parameters' unit: one number, or of shape `grid.shape`.
        length: the range, at which the correlation has fallen to 0.14, in the grid's unit of
            length: one number, or one for each axis.
        mean: in the parameters' unit: one number, or of shape `grid.shape`.
        angle: in 2-D, the degrees by which the axes of `length` are turned, from the first toward
            the second. In any dimension it may be a matrix with those axes as its rows.

    Attributes:
        mean: the prior mean, of shape `grid.shape`.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.5, length=0.3)
        >>> prior.sample(jax.random.key(0), 3).shape
        (3, 12, 12)
        >>> corner = jnp.zeros((12, 12)).at[0, 0].set(1)
        >>> round(float(prior.covariance(corner)[0, 0]), 3)  # std²
        0.25
    """

    operator: AbstractRoot
    scale: Array
    volumes: Array

    def __init__(
        self,
        grid: Domain,
        *,
        std: ArrayLike,
        length: HostArray,
        mean: ArrayLike = 0.0,
        angle: HostArray | None = None,
    ) -> None:
        require_domain(grid)
        if grid.ndim > 3:
            raise ValueError(f"grid must have at most three axes, but has shape {grid.shape}.")
        require_positive("std", std)
        _require_real("mean", mean)
        self.std, self.mean = _on_cells("std", std, grid), _on_cells("mean", mean, grid)
        diagonal = _checked_lengths(grid, length) ** 2 / (16 - 4 * grid.ndim)
        if isinstance(grid, Grid) and angle is None:
            self.operator = SpectralRoot(grid, to_device(diagonal))
        else:
            axes = _checked_axes(grid.ndim, angle)
            self.operator = FactorizedRoot(grid, to_device(axes.T * diagonal @ axes))
        self.scale, self.volumes = _scale(self.operator, self.std), to_device(grid.volumes)

    def root(self, amplitudes: Array) -> Array:
        return self.scale * self.operator(amplitudes.astype(self.scale.dtype))

    def inverse_root(self, offset: Array) -> Array:
        return self.operator.inverse(offset / self.scale)

    def checked(self, field: ArrayLike) -> Array:
        require_shape("params", field, self.mean.shape, "the prior's grid")
        return _real_field(field)

    def shares(self, field: Array) -> Array:
        return self.volumes / self.volumes.mean()

    @property
    def probe_order(self) -> Array | None:
        return self.operator.probe_order

    def __repr__(self) -> str:
        return f"MaternPrior(on {math.prod(self.mean.shape):,} cells)"


@filter_jit
def _scale(operator: AbstractRoot, std: Array) -> Array:
    return std / jnp.sqrt(operator.variances())


@filter_jit
def _covariance(prior: AbstractPrior, field: Array) -> Array:
    field = field.astype(prior.std.dtype)
    return prior.root(jax.linear_transpose(prior.root, field)(field)[0])


@filter_jit
def _samples(prior: AbstractPrior, key: PRNGKeyArray, count: int) -> Array:
    shape = jnp.broadcast_shapes(prior.mean.shape, prior.std.shape)
    return prior.mean + jax.vmap(prior.root)(jax.random.normal(key, (count, *shape)))


def _real_field(field: ArrayLike) -> Array:
    if np.iscomplexobj(field):
        raise TypeError(
            "A prior takes real parameters. Make the real and the imaginary part two entries, each "
            "with its prior, and join them in the transform."
        )
    return to_device(field, least=float)


def _require_real(name: str, values: HostArray | ArrayLike) -> None:
    require(name, values, lambda v: np.isreal(v) & np.isfinite(v), "be real and finite")


def _on_cells(name: str, values: ArrayLike, grid: Domain) -> Array:
    if np.ndim(values):
        require_shape(name, values, grid.shape, "one value a cell")
    return to_device(canonical(values, float) + np.zeros(grid.shape), float)


def _checked_lengths(grid: Domain, length: HostArray) -> np.ndarray | Array:
    length = array_module(length).asarray(length) if isinstance(length, list | tuple) else length
    require_positive("length", length)
    if np.ndim(length):
        require_shape("length", length, (grid.ndim,), "one range an axis")
    lengths = canonical(length, float) * np.ones(grid.ndim)
    cell = float(grid.volumes.min()) ** (1 / grid.ndim)
    if not is_traced(lengths) and lengths.max() < cell:
        warn(
            f"The prior's length of {lengths.max():.3g} is below the size of its smallest cell, "
            f"{cell:.3g}, so the cells are all but independent. It is in the grid's unit of length."
        )
    return lengths


def _checked_axes(ndim: int, angle: HostArray | None) -> np.ndarray | Array:
    if angle is None:
        return np.eye(ndim)
    require_finite("angle", angle)
    xp, angle = array_module(angle), canonical(angle, float)
    if ndim == 2 and not angle.ndim:
        cosine, sine = xp.cos(xp.radians(angle)), xp.sin(xp.radians(angle))
        return xp.array([[cosine, sine], [-sine, cosine]])
    require_shape("angle", angle, (ndim, ndim), "a row for each axis of length")
    if not is_traced(angle) and not np.allclose(angle @ angle.T, np.eye(ndim), atol=1e-3):
        raise ValueError("The rows of angle must be unit vectors at right angles.")
    return angle
