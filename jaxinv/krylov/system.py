"""A linear problem on flat vectors, with the subspace that augments its search space."""

import math
import sys
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxinv.linalg.columns import divide, root_mean_square, safe_norm, safe_sqrt
from jaxinv.linalg.iteration import (
    Goal,
    LinearResult,
    Progress,
    checked_goal,
    has_status,
    iterate,
    with_status,
)
from jaxinv.linalg.linear_map import AbstractLinearMap, LinearMapLike, as_linear_problem
from jaxinv.linalg.operator import matmul
from jaxinv.status import Status
from jaxinv.trees import is_traced, replaced, to_device
from jaxinv.validation import require, require_count, require_finite, require_shape

DEFAULT_STEPS, STEPS_PER_UNKNOWN = 100, 10
MOST_ERROR = 3e-3  # A damped run reports no minimum if its relative error may be larger.


class FlatSystem(eqx.Module):
    """A x ≈ b, for the change x from a start. Damping adds the rows d x ≈ 0.

    Where x is real and the data complex, their two parts are stacked.
    """

    operator: AbstractLinearMap
    data: Array
    subspace: Array  # W, a direction a row
    start: Array | None
    damping: Array | None

    def __init__(
        self,
        operator: LinearMapLike,
        b: ArrayLike,
        subspace: ArrayLike | None,
        like: ArrayLike | None,
        start: ArrayLike | None,
        damping: ArrayLike = 0.0,
        over_reals: bool = False,
    ) -> None:
        """With `over_reals`, the method combines vectors with real factors only."""
        if start is not None:
            require_finite("x0", start)
        self.operator, self.data = as_linear_problem(operator, b, like, start, over_reals)
        domain = self.operator.domain
        self.subspace = _checked_subspace(subspace, domain)
        self.start = None if start is None else _checked_start(start, domain)
        require_shape("damp", damping, (), "one number")
        rule = "be finite and not negative"
        require("damp", damping, lambda d: np.isreal(d) & (d >= 0) & (d < np.inf), rule)
        is_damped = is_traced(damping) or bool(damping)
        self.damping = to_device(damping, jnp.finfo(domain.dtype).dtype) if is_damped else None

    @property
    def b(self) -> Inexact[Array, " rows"]:
        """What the start leaves of the data. It takes a product."""
        data = self.data if self.start is None else self.data - self.operator(self.start)
        no_change = jnp.zeros(self.unknowns, self.subspace.dtype)
        return self._flat(data.astype(self.data.dtype), no_change)

    @property
    def rows(self) -> int:
        return self._data_rows + self.unknowns * (self.damping is not None)

    @property
    def unknowns(self) -> int:
        return math.prod(self.operator.domain.shape)

    def apply(self, x: Inexact[Array, " unknowns"]) -> Inexact[Array, " rows"]:
        return self._flat(self.operator(self.shaped(x)).astype(self.data.dtype), x)

    def adjoint(self, y: Inexact[Array, " rows"]) -> Inexact[Array, " unknowns"]:
        y, damped = y[: self._data_rows], y[self._data_rows :]
        y = jax.lax.complex(*y.reshape(2, -1)) if self._is_split else y
        x = self.operator.adjoint(y.reshape(self.data.shape)).ravel()
        return x if self.damping is None else x + (self.damping * damped).astype(x.dtype)

    def in_damping_rows(self, y: Array) -> Inexact[Array, " rows"]:
        """The right-hand side whose product with the adjoint is y."""
        assert self.damping is not None
        x = divide(divide(y.ravel(), self.damping), self.damping)
        return self._flat(jnp.zeros_like(self.data), x)

    def data_part(self, residual: Inexact[Array, " rows"]) -> Array:
        """The root mean square over the data."""
        return safe_norm(residual[: self._data_rows]) / self.data.size**0.5

    def data_residual(self, residual: Array, x: Array) -> Array:
        """The root mean square over the data, from the norm over all rows."""
        if self.damping is not None:
            share = divide(self.damping * safe_norm(x), residual)
            residual = residual * safe_sqrt(1 - share**2)
        return residual / self.data.size**0.5

    def run(
        self,
        step: Callable[[Array, Progress], Progress],
        first: Progress,
        goal: Goal,
        products: tuple[int, int],
        is_normal: bool,
    ) -> tuple[LinearResult, PyTree]:
        """`iterate`, with the start added. `products` are those of the beginning and of a step."""
        solves = self.operator.product_solves
        cost = (products[0] + (self.start is not None)) * solves, products[1] * solves
        # For the normal equations, an exhausted search space holds the least-squares solution.
        is_solved = is_normal and (
            goal.noise is None or self.damping is not None or goal.passes_target
        )
        end = Status.MINIMUM_REACHED if is_solved else Status.BREAKDOWN
        result, own = iterate(step, first, goal, root_mean_square(self.data), cost, exhaustion=end)
        if self.start is not None:
            moved = jax.tree.map(lambda x: x + self.start, (result.value, result.iterates))
            result = replaced(result, value=moved[0], iterates=moved[1])
        return result, own

    def is_vague(self, x: Array, gradient: Array, least_gain: Array) -> Array:
        """Whether a gradient of this norm allows a large error in x.

        The error is at most the gradient over the square of the least singular value. That value is
        at least the damping, and seldom under a tenth of the least gain that the search has met.
        """
        assert self.damping is not None
        least = jnp.maximum(self.damping, least_gain / 10)
        return divide(divide(gradient, least), least) > MOST_ERROR * safe_norm(x)

    def with_accuracy(self, result: LinearResult, gradient: Array, gain: Array) -> LinearResult:
        """A damped run whose minimum `is_vague` has stalled."""
        if self.damping is None:
            return result
        is_vague = self.is_vague(result.value, gradient, gain)
        is_vague &= has_status(result, Status.MINIMUM_REACHED)
        return with_status(result, is_vague, Status.STALLED)

    def shaped(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], *self.operator.domain.shape).astype(self.subspace.dtype)

    def augmentation(
        self,
    ) -> tuple[Inexact[Array, "directions unknowns"], Inexact[Array, "directions rows"]]:
        """Rows that span W, and their images, which are orthonormal. What A annihilates is zero."""
        if not len(self.subspace):
            dtype = jnp.finfo(self.data.dtype).dtype if self._is_split else self.data.dtype
            return self.subspace, jnp.zeros((0, self.rows), dtype)
        directions = _orthonormal(self.subspace)[1]
        mixes, images = _orthonormal(jax.lax.map(self.apply, directions))
        return matmul(mixes, directions).astype(directions.dtype), images

    def goal(
        self,
        noise: ArrayLike | None,
        target: float,
        max_steps: int | None,
        keep_iterates: bool,
        spare: int | None,
    ) -> Goal:
        """`spare` counts the basis vectors beyond the steps and the subspace.

        It is None for methods with no basis, to which rounding gives use for more steps than that.
        """
        room = min(self.unknowns, self.rows) - len(self.subspace)
        most = sys.maxsize if spare is None else room - spare
        to_minimum = max_steps is None and noise is None
        if to_minimum and self.damping is None:
            raise ValueError(
                "Give max_steps or noise. Stopping early is what regularizes these iterations."
            )
        if to_minimum:  # Stored vectors must fit in memory. One step past the last finds no more.
            most = STEPS_PER_UNKNOWN * self.unknowns if spare is None else self.unknowns + 1
            max_steps = most if spare is None and not keep_iterates else None
        max_steps = max(min(most, DEFAULT_STEPS), 0) if max_steps is None else max_steps
        require_count("max_steps", max_steps, least=0)
        if max_steps > most:
            raise ValueError(
                f"max_steps is {max_steps}, but a {self.rows} × {self.unknowns} problem with "
                f"{len(self.subspace)} columns in W has room for only {max(most, 0)} steps."
            )
        return checked_goal(noise, target, max_steps, keep_iterates)._replace(to_minimum=to_minimum)

    def require_square(self, method: str) -> None:
        if self.rows != self.unknowns:
            raise ValueError(
                f"{method} needs a square operator, but A is {self.rows} × {self.unknowns}. "
                "Use ji.krylov.cgls or ji.krylov.augmented_cgls."
            )

    @property
    def _is_split(self) -> bool:
        return jnp.iscomplexobj(self.data) and not jnp.iscomplexobj(self.subspace)

    @property
    def _data_rows(self) -> int:
        return self.data.size * (1 + self._is_split)

    def _flat(self, data: Array, x: Array) -> Array:
        rows = (jnp.stack([data.real, data.imag]) if self._is_split else data).ravel()
        if self.damping is None:
            return rows
        return jnp.concatenate([rows, (self.damping * x).astype(rows.dtype)])


def _checked_start(start: ArrayLike, domain: jax.ShapeDtypeStruct) -> Array:
    require_shape("x0", start, domain.shape, "that of x")
    if np.iscomplexobj(start) and domain.dtype.kind != "c":
        raise ValueError("x0 is complex, but x is real. For a complex x, pass a complex b.")
    return to_device(start, domain.dtype)


@jax.custom_jvp
def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """M and the orthonormal rows M @ `rows`, with zeros for the dependent ones."""
    left, values, right = jnp.linalg.svd(rows, full_matrices=False)
    kept = values > 4 * jnp.finfo(values.dtype).eps * values[0]
    return divide(left, values, kept).conj().T, right * kept[:, None]


@_orthonormal.defjvp
def _orthonormal_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Any basis serves, so this one need not turn. The SVD's would, without bound at a tie."""
    mixes, basis = _orthonormal(*primals)
    change = matmul(mixes, tangents[0])
    stretch = matmul(change, basis.conj().T)
    stretch = (stretch + stretch.conj().T) / 2
    return (mixes, basis), (-matmul(stretch, mixes), change - matmul(stretch, basis))


def _checked_subspace(
    subspace: ArrayLike | None, domain: jax.ShapeDtypeStruct
) -> Inexact[Array, "directions unknowns"]:
    size = math.prod(domain.shape)
    if subspace is None:
        return jnp.zeros((0, size), domain.dtype)
    shape = np.shape(subspace)
    if shape[:-1] not in ((size,), domain.shape) or not 0 < shape[-1] <= size:
        raise ValueError(
            f"W must have shape ({size}, p), a column for each direction, but has shape {shape}."
        )
    require_finite("W", subspace)
    if jnp.iscomplexobj(subspace) and not jnp.issubdtype(domain.dtype, jnp.complexfloating):
        raise ValueError("W is complex, but x is real. For a complex x, pass a complex b.")
    rows = jnp.asarray(subspace, domain.dtype).reshape(size, -1).T
    rows = divide(rows, jnp.abs(rows).max(axis=1, keepdims=True))
    if not is_traced(rows):
        values = np.linalg.svd(np.asarray(rows), compute_uv=False)
        rank = np.count_nonzero(values > 16 * np.finfo(values.dtype).eps * values[0])
        if rank < len(rows):
            raise ValueError(
                f"W is rank-deficient: its {len(rows)} columns span only {rank} dimensions. "
                "Leave out those that depend on the others."
            )
    return rows
