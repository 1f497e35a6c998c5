"""A linear problem on flat vectors, with the subspace that augments its search space."""

import math
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.columns import divide
from jaxinv.linalg.iteration import Goal, checked_goal
from jaxinv.linalg.linear_map import AbstractLinearMap, as_linear_problem
from jaxinv.linalg.operator import matmul
from jaxinv.trees import is_traced
from jaxinv.validation import require_count, require_finite

DEFAULT_STEPS = 100


class FlatSystem(eqx.Module):
    """A x ≈ b. Where x is real and the data complex, their two parts are stacked."""

    operator: AbstractLinearMap
    data: Array
    subspace: Array  # W, a direction a row

    def __init__(self, operator: Any, b: ArrayLike, subspace: ArrayLike | None, like: Any) -> None:
        self.operator, self.data = as_linear_problem(operator, b, like)
        self.subspace = _checked_subspace(subspace, self.operator.domain)

    @property
    def b(self) -> Array:
        return self._flat(self.data)

    @property
    def unknowns(self) -> int:
        return math.prod(self.operator.domain.shape)

    def apply(self, x: Array) -> Array:
        return self._flat(self.operator(self.shaped(x)).astype(self.data.dtype))

    def adjoint(self, y: Array) -> Array:
        y = jax.lax.complex(*y.reshape(2, -1)) if self._is_split else y
        return self.operator.adjoint(y.reshape(self.data.shape)).ravel()

    def shaped(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], *self.operator.domain.shape).astype(self.subspace.dtype)

    def augmentation(self) -> tuple[Array, Array]:
        """Rows that span W, and their images, which are orthonormal. What A annihilates is zero."""
        if not len(self.subspace):
            return self.subspace, jnp.zeros((0, len(self.b)), self.b.dtype)
        directions = _orthonormal(self.subspace)[1]
        mixes, images = _orthonormal(jax.lax.map(self.apply, directions))
        return matmul(mixes, directions).astype(directions.dtype), images

    def goal(
        self,
        noise: Any,
        target: float,
        max_steps: int | None,
        keep_iterates: bool,
        spare: int | None,
    ) -> Goal:
        """`spare` counts the basis vectors beyond the steps and the subspace.

        It is None for methods with no basis, to which rounding gives use for more steps than that.
        """
        room = min(self.unknowns, len(self.b)) - len(self.subspace)
        most = sys.maxsize if spare is None else room - spare
        if max_steps is None and noise is None:
            raise ValueError(
                "Give max_steps or noise. Stopping early is what regularizes these iterations."
            )
        max_steps = max(min(most, DEFAULT_STEPS), 0) if max_steps is None else max_steps
        require_count("max_steps", max_steps, least=0)
        if max_steps > most:
            raise ValueError(
                f"max_steps is {max_steps}, but a {len(self.b)} × {self.unknowns} problem with "
                f"{len(self.subspace)} columns in W has room for only {max(most, 0)} steps."
            )
        return checked_goal(noise, target, max_steps, keep_iterates)

    def require_square(self, method: str) -> None:
        if len(self.b) != self.unknowns:
            raise ValueError(
                f"{method} needs a square operator, but A is {len(self.b)} × {self.unknowns}. "
                "Use ji.krylov.cgls or ji.krylov.augmented_cgls."
            )

    @property
    def _is_split(self) -> bool:
        return jnp.iscomplexobj(self.data) and not jnp.iscomplexobj(self.subspace)

    def _flat(self, data: Array) -> Array:
        return (jnp.stack([data.real, data.imag]) if self._is_split else data).ravel()


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """M and the orthonormal rows M @ `rows`, with zeros for the dependent ones."""
    left, values, right = jnp.linalg.svd(rows, full_matrices=False)
    kept = values > 4 * jnp.finfo(values.dtype).eps * values[0]
    return divide(left, values, kept).conj().T, right * kept[:, None]


def _checked_subspace(subspace: ArrayLike | None, domain: jax.ShapeDtypeStruct) -> Array:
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
