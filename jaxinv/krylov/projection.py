"""Least squares over a growing basis and a fixed subspace, by an updated factorization.

With search directions Z and an orthonormal basis U, A Z = U H for a Hessenberg H. Givens rotations
keep H triangular, and act on Uᴴ[AW, b] too. What U leaves of [AW, b] is kept beside it. Below the
triangle, only p + 1 columns then remain to be reduced at each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxinv.compilation import filter_jit
from jaxinv.krylov.hybrid import damped_solution
from jaxinv.krylov.system import FlatSystem
from jaxinv.linalg.arnoldi import orthogonalized, rotate_rows
from jaxinv.linalg.columns import divide, safe_norm
from jaxinv.linalg.iteration import Goal, LinearResult, Progress, with_status
from jaxinv.linalg.operator import matmul
from jaxinv.status import Status
from jaxinv.trees import replaced

# A new vector is rounding error if it is this many roundings of ‖A‖ or less.
NEGLIGIBLE = 4
# A hybrid run has settled once so many steps in a row change x by less than this share.
CALM_STEPS, CALM = 3, 1e-3


class Variant(NamedTuple):
    range_restricted: bool = False  # Start from A b, which leaves the noise in b out of the basis.
    deflated: bool = False  # Keep the basis orthogonal to A W.
    normal: bool = False  # Search along Aᴴ U (Golub-Kahan), not along U itself (Arnoldi).
    hybrid: bool = False  # Damp the projected problem.


class _Tuning(NamedTuple):
    damping: Array
    trace_weights: Array  # their sum
    is_deep: Array
    calm_steps: Array


class _State(NamedTuple):
    basis: Array  # U, a vector a row
    directions: Array | None  # Z, unless it is U
    rotations: Array  # the product of all so far
    triangle: Array
    inside: Array  # Uᴴ [AW, b], before the rotations
    outside: Array  # (I − U Uᴴ) [AW, b], a vector a row
    operator_norm: Array
    residual: Array  # its norm over all rows
    tuning: _Tuning | None


@filter_jit
def project(system: FlatSystem, goal: Goal, variant: Variant) -> LinearResult:
    b, (subspace, images) = system.b, system.augmentation()
    eps, none = jnp.finfo(b.dtype).eps, (subspace[:0], images[:0])
    # A deflated subspace leads the basis. Otherwise it trails behind it.
    (leading, leading_images), (trailing, trailing_images) = (
        ((subspace, images), none) if variant.deflated else (none, (subspace, images))
    )
    first, size = len(leading), len(leading) + goal.max_steps + 1

    aim = None if goal.noise is None else goal.noise * (goal.target * system.data.size) ** 0.5

    # A damped search reaches the minimum without W, so it drops W before that costs many digits.
    least_novelty = float(NEGLIGIBLE * eps if system.damping is None else eps ** (1 / 3))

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
        shares, residual = _small_least_squares(below, least_novelty)
        above = jnp.where(rows[:, 0] < used, rotated[:, -1] - matmul(rotated[:, :-1], shares), 0)
        if state.tuning is None:
            weights = solve_triangular(state.triangle, above)
        else:
            small = state.triangle, above, residual, jnp.asarray(used)
            rule = len(b), aim, state.tuning.trace_weights
            weights, residual, damping, weight, is_deep = damped_solution(*small, *rule)
            total = state.tuning.trace_weights + jnp.where(used > 0, weight, 0)
            state = state._replace(tuning=_Tuning(damping, total, is_deep, state.tuning.calm_steps))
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
        radius = safe_norm(jnp.stack([column[index], length]))
        useless = radius <= floor  # A maps the new direction into what earlier ones reach.
        cosine = jnp.where(useless, 1, divide(column[index], radius))
        sine = divide(length, radius, ~useless)
        state = extended(state, index + 1, divide(product, length))._replace(
            rotations=rotate_rows(state.rotations, index, cosine, sine),
            triangle=state.triangle.at[:, index].set(column.at[index].set(radius + useless)),
            operator_norm=operator_norm,
        )
        new = solved(state, index + 1 - useless, length == 0)
        if (tuning := new.own.tuning) is not None:
            # Before the damping acts, a calm may be a gap in the solution's spectrum.
            calm = jnp.where(tuning.is_deep | (aim is not None), CALM, eps**0.5)
            is_calm = safe_norm(new.value - progress.value) <= calm * safe_norm(new.value)
            is_calm &= aim is None or new.own.residual <= (1 + CALM) * aim
            tuning = tuning._replace(calm_steps=is_calm * (tuning.calm_steps + 1))
            has_ended = new.exhausted | (tuning.calm_steps >= CALM_STEPS)
            return new._replace(exhausted=has_ended, own=new.own._replace(tuning=tuning))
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
    zero = jnp.zeros((), b.real.dtype)
    state = _State(
        jnp.zeros((size, len(b)), b.dtype),
        jnp.zeros((size, system.unknowns), b.dtype) if variant.normal else None,
        identity,
        identity,
        jnp.zeros((size, len(targets)), b.dtype),
        targets,
        zero,
        zero,
        _Tuning(zero, zero, jnp.array(False), jnp.array(0)) if variant.hybrid else None,
    )
    for index, image in enumerate(leading_images):
        state = extended(state, index, image)
    seed = divide(b, safe_norm(b))
    seed = system.apply(seed) if variant.range_restricted else seed
    vector = orthogonalized(seed, state.basis)[0]
    exhausted = safe_norm(vector) <= NEGLIGIBLE * eps * safe_norm(seed)
    if variant.hybrid and aim is not None:
        exhausted |= safe_norm(b) <= aim
    state = extended(state, first, divide(vector, safe_norm(vector), ~exhausted))

    products = len(subspace) + variant.range_restricted, 1 + variant.normal
    result, state = system.run(
        step, solved(state, first, exhausted), goal, products, variant.normal
    )
    if system.damping is not None:
        gradient = eps * state.operator_norm * state.residual
        gains = jnp.abs(jnp.diagonal(state.triangle))
        least_gain = jnp.where(jnp.arange(size) < result.steps - 1, gains, jnp.inf).min()
        result = system.with_accuracy(result, gradient, least_gain)
    if variant.hybrid:
        result = replaced(result, damp=state.tuning.damping)
        if aim is not None:
            has_settled = result.converged
            result = with_status(result, has_settled, Status.BREAKDOWN)
            is_met = has_settled & (state.residual <= (1 + CALM) * aim)
            result = with_status(result, is_met, Status.TARGET_REACHED)
    if not goal.keep_iterates:
        return result
    basis = system.shaped((state.directions if variant.normal else state.basis)[first:-1])
    return replaced(result, basis=basis)


def _small_least_squares(columns: Array, floor: float) -> tuple[Array, Array]:
    """The fit of the last column by the others, whose norms are at most one, and its residual."""
    if columns.shape[1] == 1:
        return columns[0, :0], safe_norm(columns)
    triangle = jnp.linalg.qr(jax.lax.stop_gradient(columns), mode="r")
    left, values, right = jnp.linalg.svd(triangle[:, :-1], full_matrices=False)
    # A direction of W that the Krylov space already holds has nothing to add.
    inverse = divide(jnp.ones_like(values), values, values > floor)
    shares = matmul(inverse * matmul(triangle[:, -1], left.conj()), right.conj())
    # The derivative is that of the normal equations, since the SVD's has no bound at a tie.
    slope = matmul(columns[:, -1] - matmul(columns[:, :-1], shares), columns[:, :-1].conj())
    slope -= jax.lax.stop_gradient(slope)
    shares += matmul(inverse**2 * matmul(right, slope), right.conj())
    return shares, safe_norm(columns[:, -1] - matmul(columns[:, :-1], shares))
