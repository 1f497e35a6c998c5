"""Penalties on parameters on a grid or a mesh. Any function to a scalar can serve as well."""

import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxinv.mesh.unstructured import Domain
from jaxinv.problem.differences import AbstractDifferences, Gradients, differences
from jaxinv.problem.entries import entry, fields_in
from jaxinv.problem.penalty import (
    AbstractFieldRegularizer,
    AbstractRegularizer,
    Regularizer,
)
from jaxinv.trees import as_arrays, to_device
from jaxinv.validation import require_broadcast, require_finite, require_positive, require_shape

# A dual of length 1 leaves no curvature across an edge, and the trust region then cuts every step.
LONGEST_DUAL = 0.85


class Damping(AbstractFieldRegularizer):
    """½ ‖params − reference‖², for parameters that lie on no grid."""

    reference: Array

    def of_field(self, field: Array) -> Float[Array, ""]:
        return jnp.sum(jnp.abs(field - self.reference) ** 2) / 2


class Smoothness(AbstractFieldRegularizer):
    """First-order Tikhonov regularization: R(p) = ½ ∫ |∇(p − reference)|².

    It favours smooth models. Regularizers can be added and scaled, as in `first + 0.1 * second`.

    Args:
        grid: the `Grid` or `Mesh` on whose cells the parameters p lie.
        reference: the reference parameters: one number, or of shape `grid.shape`.
        length: in the grid's unit of length. It adds the zeroth-order (smallness) term
            ½ ∫ (p − reference)²/length², which pulls toward the reference.

    Examples:
        >>> penalty = ji.Smoothness(ji.Grid((4,), 0.25))
        >>> ramp, step = np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 0.0, 3.0, 3.0])
        >>> round(float(penalty(ramp)), 1), round(float(penalty(step)), 1)
        (6.0, 18.0)
    """

    cells: AbstractDifferences
    reference: Array
    length: Array | None

    def __init__(
        self, grid: Domain, *, reference: ArrayLike = 0.0, length: ArrayLike | None = None
    ) -> None:
        if length is not None:
            require_positive("length", length)
        self.cells, self.reference = differences(grid), _checked_reference(grid, reference)
        self.length = None if length is None else to_device(length, float)

    def of_field(self, field: Array) -> Float[Array, ""]:
        offset = self.cells.offset(field, self.reference)
        squares = self.cells.squares(offset)
        if self.length is not None:
            squares += self.cells.volumes * (offset / self.length) ** 2
        return jnp.sum(squares) / 2

    @property
    def smoothed_on(self) -> Domain:
        return self.cells.grid

    def preconditioner(
        self, params: Array, dual: Array | None, leak: Array | float = 0.0
    ) -> Callable[[Array], Array]:
        cells = self.cells
        weights = jnp.broadcast_to(cells.shares(False), cells.gradients_shape(False))
        length = cells.longest_side / np.pi if self.length is None else self.length
        return cells.inverse(weights, False, leak + cells.volumes / length**2)


class TotalVariation(AbstractFieldRegularizer):
    """Total variation (TV) regularization: R(p) = ∫ weights · |∇(p − reference)|.

    It favours blocks with sharp edges. `GaussNewton` and `Occam` treat it by the primal-dual Newton
    method of Chan, Golub and Mulet. Edges form over several steps, so runs take longer than with
    `Smoothness`.

    Args:
        grid: the `Grid` or `Mesh` on whose cells the parameters p lie.
        reference: the reference parameters: one number, or of shape `grid.shape`.
        smoothing: in the parameters' unit. Smaller jumps between neighbouring cells are penalized
            quadratically, which makes R differentiable: |∇p| becomes √(|∇p|² + c²) − c, where c is
            `smoothing` over the cell's size.
        isotropic: take the gradient's Euclidean length. Otherwise the jumps across the faces are
            summed, which gives the sharpest edges, and on a grid favours those along the axes.
        weights: positive numbers that broadcast to `grid.shape`, such as ones that fall with depth
            as sensitivity does.

    Examples:
        >>> penalty = ji.TotalVariation(ji.Grid((4,), 0.25))
        >>> ramp, step = np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 0.0, 3.0, 3.0])
        >>> round(float(penalty(ramp)), 1), round(float(penalty(step)), 1)
        (3.0, 3.0)
    """

    cells: AbstractDifferences
    reference: Array
    smoothing: Array
    weights: Array
    isotropic: bool = eqx.field(static=True)
    has_edges: ClassVar[bool] = True

    def __init__(
        self,
        grid: Domain,
        *,
        reference: ArrayLike = 0.0,
        smoothing: ArrayLike = 0.002,
        isotropic: bool = True,
        weights: ArrayLike = 1.0,
    ) -> None:
        require_positive("smoothing", smoothing)
        self.cells = differences(grid, inverts=True)
        self.reference = _checked_reference(grid, reference)
        self.smoothing, self.isotropic = to_device(smoothing, float), bool(isotropic)
        require_positive("weights", weights)
        require_broadcast("weights", weights, grid.shape, "the grid's shape")
        self.weights = to_device(weights, float)

    def of_field(self, field: Array) -> Float[Array, ""]:
        return jnp.sum(self._shares() * (self._normals(field)[1] - self._least_slope()))

    def surrogate(self, params: PyTree, dual: Array | None) -> Regularizer:
        """With the normals as `dual` it is Newton's, and overshoots. Zero is IRLS, and creeps."""
        normals, sizes = self._normals(params)

        def quadratic(field: Array) -> Array:
            vectors = self._gradients(field)
            along = 0 if dual is None else _inner(dual, vectors) * _inner(normals, vectors)
            return jnp.sum(self._shares() / sizes * (_inner(vectors, vectors) - along)) / 2

        return quadratic

    @property
    def smoothed_on(self) -> Domain:
        return self.cells.grid

    def first_dual(self) -> Gradients:
        return to_device(np.zeros(self.cells.gradients_shape(self.isotropic)))

    def next_dual(self, old: Array, step: Array, dual: Gradients) -> Gradients:
        """Newton's step for size · dual = gradient, cut to `LONGEST_DUAL`."""
        (normals, sizes), change = self._normals(old), self._gradients(step)
        dual = normals + (change - dual * _inner(normals, change)) / sizes
        return dual / jnp.sqrt(jnp.maximum(_inner(dual, dual) / LONGEST_DUAL**2, 1))

    def preconditioner(
        self, params: Array, dual: Array | None, leak: Array | float = 0.0
    ) -> Callable[[Array], Array]:
        """About the inverse of the surrogate's Hessian, which lets steps sharpen edges."""
        cells, (normals, sizes) = self.cells, self._normals(params)
        diagonal = self._shares() / sizes * (1 - (0 * normals if dual is None else dual * normals))
        weights = self.weights * cells.volumes / sizes.mean(axis=(0, 1))
        # As for `Laplacian`, a constant counts like the smoothest variation.
        leak += weights * (np.pi / cells.longest_side) ** 2
        return cells.inverse(diagonal, self.isotropic, leak)

    def _least_slope(self) -> Array:
        return self.smoothing / self.cells.volumes ** (1 / self.cells.ndim)

    def _shares(self) -> Array:
        return self.weights * self.cells.shares(self.isotropic)

    def _gradients(self, field: Array) -> Gradients:
        return self.cells.gradients(field, self.isotropic)

    def _normals(self, field: Array) -> tuple[Gradients, Array]:
        vectors = self._gradients(self.cells.offset(field, self.reference))
        sizes = jnp.sqrt(_inner(vectors, vectors) + self._least_slope() ** 2)
        return vectors / sizes, sizes


class CrossGradient(AbstractRegularizer):
    """The cross-gradient coupling of joint inversion: R(p) = ½ ∫ |∇a × ∇b|², for two fields in p.

    It favours fields that change in the same places, by any amounts. It vanishes wherever either
    field is flat, so add it to a penalty on each.

    Args:
        grid: the 2-D or 3-D `Grid` or `Mesh` on whose cells a and b lie.
        entries: the keys of a and b in the parameters. By default they are the two arrays that
            have the grid's shape.

    Examples:
        >>> grid = ji.Grid((12, 12), 1 / 12)
        >>> penalty, (x, z) = ji.CrossGradient(grid), grid.centers
        >>> round(float(penalty({"a": x, "b": x**2})), 9), bool(penalty({"a": x, "b": z}) > 0.1)
        (0.0, True)
    """

    cells: AbstractDifferences
    entries: tuple[object, ...] | None = eqx.field(static=True)
    only_couples: ClassVar[bool] = True

    def __init__(self, grid: Domain, entries: Sequence[object] | None = None) -> None:
        self.cells = differences(grid)
        if grid.ndim < 2:
            raise ValueError("On a line all gradients are parallel. The grid must be 2-D or 3-D.")
        if entries is not None and (isinstance(entries, str) or len(set(entries)) != 2):
            raise ValueError(f'entries must be two keys, such as ("a", "b"), not {entries!r}.')
        self.entries = None if entries is None else tuple(entries)

    def __call__(self, params: PyTree) -> Float[Array, ""]:
        return jnp.sum(self._cross(self._fields(params)) ** 2) / 2

    def surrogate(self, params: PyTree, dual: Array | None) -> Regularizer:
        """Gauss-Newton's, since the true Hessian is indefinite."""
        _, linear = jax.linearize(self._cross, self._fields(params))
        return lambda other: jnp.sum(linear(self._fields(other)) ** 2) / 2

    def _fields(self, params: PyTree) -> list[Array]:
        params = as_arrays(params)
        if self.entries is not None:
            return [entry("CrossGradient", params, (key,)) for key in self.entries]
        fields = [field for _, field in fields_in(params) if field.shape == self.cells.shape]
        if len(fields) != 2:
            raise ValueError(
                f"CrossGradient couples two arrays of shape {self.cells.shape}, but the parameters "
                f'hold {len(fields)}. Put them in a dict, and name them as in entries=("a", "b").'
            )
        return fields

    def _cross(self, fields: list[Array]) -> Array:
        a, b = (self.cells.mean_gradient(self.cells.offset(field)) for field in fields)
        pairs = itertools.combinations(range(self.cells.ndim), 2)
        return self.cells.volumes**0.5 * jnp.stack([a[i] * b[j] - a[j] * b[i] for i, j in pairs])


def _inner(first: Gradients, second: Gradients) -> Array:
    return jnp.sum(first * second, axis=1, keepdims=True)


def _checked_reference(grid: Domain, reference: ArrayLike) -> Array:
    if np.ndim(reference):
        require_shape("reference", reference, grid.shape, "one value a cell")
    require_finite("reference", reference)
    return to_device(reference, float)
