"""Least squares over a growing basis and a fixed subspace, by an updated factorization.

With search directions Z and an orthonormal basis U, A Z = U H for a Hessenberg H. Givens rotations
keep H triangular, and act on Uᴴ[AW, b] too. What U leaves of [AW, b] is kept beside it. Below the
triangle, only p + 1 columns then remain to be reduced at each step.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxinv.krylov.system import FlatSystem
from jaxinv.linalg.arnoldi import orthogonalized, rotate_rows
from jaxinv.linalg.columns import divide, safe_norm
from jaxinv.linalg.iteration import Goal, LinearResult, Progress
from jaxinv.linalg.operator import matmul
from jaxinv.trees import replaced

# A new vector is rounding error if it is this many roundings of ‖A‖ or less.
NEGLIGIBLE = 4


class Variant(NamedTuple):
    range_restricted: bool = False  # Start from A b, which leaves the noise in b out of the basis.
    deflated: bool = False  # Keep the basis orthogonal to A W.
    normal: bool = False  # Search along Aᴴ U (Golub-Kahan), not along U itself (Arnoldi).


class _State(NamedTuple):
    basis: Array  # U, a vector a row
    directions: Array | None  # Z, unless it is U
    rotations: Array  # the product of all so far
    triangle: Array
    inside: Array  # Uᴴ [AW, b], before the rotations
    outside: Array  # (I − U Uᴴ) [AW, b], a vector a row
    operator_norm: Array
    residual: Array  # its norm over all rows


@eqx.filter_jit
def project(system: FlatSystem, goal: Goal, variant: Variant) -> LinearResult:
    b, (subspace, images) = system.b, system.augmentation()
    eps, none = jnp.finfo(b.dtype).eps, (subspace[:0], images[:0])
    # A deflated subspace leads the basis. Otherwise it trails behind it.
    (leading, leading_images), (trailing, trailing_images) = (
        ((subspace, images), none) if variant.deflated else (none, (subspace, images))
    )
    first, size = len(leading), len(leading) + goal.max_steps + 1

    def extended(state: _State, index: Array | int, vector: Array) -> _State:
        overlaps = matmul(state.outside, vector.conj())
        return state._replace(
            basis=state.basis.at[index].set(vector),
            inside=state.inside.at[index].set(overlaps),
            outside=state.outside - overlaps[:, None] * vector,
        )

    def solved(state: _State, used: Array | int, exhausted: Array) -> Progress:
        rotated, rows = matmul(state.rotations, state.inside), jnp.arange(size)[:, None]
        below = jnp.concatenate([jnp.where(rows >= used, rotated, 0), state.outside.T])
        shares, residual = _small_least_squares(below)
        above = jnp.where(rows[:, 0] < used, rotated[:, -1] - matmul(rotated[:, :-1], shares), 0)
        weights = solve_triangular(state.triangle, above)
        directions = state.basis if state.directions is None else state.directions
        x = matmul(weights[:first], leading) + matmul(weights[first:], directions[first:])
        x = system.shaped(x + matmul(shares, trailing))
        state = state._replace(residual=residual)
        return Progress(x, system.data_residual(residual, x), exhausted, state)

    def step(index: Array, progress: Progress) -> Progress:
        state, index = progress.own, first + index
        direction = state.basis[index]
        if variant.normal:
            direction = orthogonalized(system.adjoint(direction), state.directions)[0]
            length = safe_norm(direction)
            direction = divide(direction, length, length > NEGLIGIBLE * eps * state.operator_norm)
            state = state._replace(directions=state.directions.at[index].set(direction))
        product = system.apply(direction)
        operator_norm = jnp.maximum(state.operator_norm, safe_norm(product))
        product, column = orthogonalized(product, state.basis)
        length, floor = safe_norm(product), NEGLIGIBLE * eps * operator_norm
        length = jnp.where(length <= floor, 0, length)

        column = matmul(state.rotations, column)
        radius = jnp.hypot(jnp.abs(column[index]), length)
        useless = radius <= floor  # A maps the new direction into what earlier ones reach.
        cosine = jnp.where(useless, 1, divide(column[index], radius))
        sine = divide(length, radius, ~useless)
        state = extended(state, index + 1, divide(product, length))._replace(
            rotations=rotate_rows(state.rotations, index, cosine, sine),
            triangle=state.triangle.at[:, index].set(column.at[index].set(radius + useless)),
            operator_norm=operator_norm,
        )
        new = solved(state, index + 1 - useless, length == 0)
        # Rounding can hide a breakdown. It shows as a leap in x that gains less than its error,
        # where that error is more than a step that gains nothing makes too.
        leap, gain = safe_norm(new.value), progress.own.residual - new.own.residual
        error = floor * leap - NEGLIGIBLE**2 * eps * safe_norm(b)
        spurious = (leap > 10 * safe_norm(progress.value)) & (error > jnp.maximum(gain, 0))
        return Progress(
            jnp.where(spurious, progress.value, new.value),
            jnp.where(spurious, progress.residual, new.residual),
            new.exhausted | spurious,
            new.own,
        )

    identity, targets = jnp.eye(size, dtype=b.dtype), jnp.concatenate([trailing_images, b[None]])
    state = _State(
        jnp.zeros((size, len(b)), b.dtype),
        jnp.zeros((size, system.unknowns), b.dtype) if variant.normal else None,
        identity,
        identity,
        jnp.zeros((size, len(targets)), b.dtype),
        targets,
        jnp.zeros((), b.real.dtype),
        jnp.zeros((), b.real.dtype),
    )
    for index, image in enumerate(leading_images):
        state = extended(state, index, image)
    seed = divide(b, safe_norm(b))
    seed = system.apply(seed) if variant.range_restricted else seed
    vector = orthogonalized(seed, state.basis)[0]
    exhausted = safe_norm(vector) <= NEGLIGIBLE * eps * safe_norm(seed)
    state = extended(state, first, divide(vector, safe_norm(vector), ~exhausted))

    products = len(subspace) + variant.range_restricted, 1 + variant.normal
    result, state = system.run(
        step, solved(state, first, exhausted), goal, products, variant.normal
    )
    if not goal.keep_iterates:
        return result
    basis = system.shaped((state.directions if variant.normal else state.basis)[first:-1])
    return replaced(result, basis=basis)


def _small_least_squares(columns: Array) -> tuple[Array, Array]:
    """The fit of the last column by the others, whose norms are at most one, and its residual."""
    if columns.shape[1] == 1:
        return columns[0, :0], safe_norm(columns)
    triangle = jnp.linalg.qr(columns, mode="r")
    left, values, right = jnp.linalg.svd(triangle[:, :-1], full_matrices=False)
    # A direction of W that the Krylov space already holds has nothing to add.
    floor = NEGLIGIBLE * jnp.finfo(values.dtype).eps
    inverse = divide(jnp.ones_like(values), values, values > floor)
    shares = matmul(inverse * matmul(triangle[:, -1], left.conj()), right.conj())
    return shares, safe_norm(triangle[:, -1] - matmul(triangle[:, :-1], shares))
