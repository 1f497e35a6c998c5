"""Filling in a matrix by accelerated proximal gradient steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.completion.low_rank import AbstractCompletion, checked_completion
from jaxinv.linalg.operator import matmul
from jaxinv.validation import (
    require_count,
    require_finite,
    require_fraction,
    require_shape,
    visible_data,
)

THRESHOLD = 2e-4
MAX_STEPS = 1000
# The threshold starts at the largest singular value, and falls by this factor at each step,
# or faster if it would otherwise take more than half of the steps.
CONTINUATION = 0.96


class Filling(NamedTuple):
    """One matrix on its way to completion, in the completion's domain and scaled to norm one."""

    known: Array
    mask: Array
    scale: Array
    estimate: Array
    own: PyTree  # the completion's


class Pull(NamedTuple):
    """The coupling term ½‖weights ⊙ (noise ⊙ X) mix − target‖², for a map of norm one at most."""

    mix: Array
    target: Array
    noise: Array | float = 1.0
    weights: Array | float = 1.0


def complete(
    data: ArrayLike,
    mask: ArrayLike,
    completion: AbstractCompletion | None = None,
    *,
    reference: ArrayLike | None = None,
    threshold: float = THRESHOLD,
    max_steps: int = MAX_STEPS,
) -> Inexact[Array, "*stack receivers sources"]:
    """`data` with its missing entries filled from a matrix X of low rank.

    X minimizes τ ‖X‖_* + ½‖mask ⊙ (X − data + reference)‖². Given entries stay as they are. It
    takes no PDE solve, and by default an SVD of the matrix in each step.

    Args:
        data: of shape (..., receivers, sources), real or complex. Each matrix is filled on its own.
        mask: true for the entries that are given. The others may be NaN.
        completion: `NuclearNorm()` (the default), `Factored()` or `MidpointOffset()`.
        reference: what to take off the data first. For waves, pass the starting model's data: the
            direct wave is far from low rank. A row or column that is missing whole gets just this.
        threshold: τ, as a share of the largest singular value of the masked data. Raise it toward
            the relative noise level if the data are noisy.
        max_steps: the most steps of the iteration. With fewer than about 300 it ends rough.

    Examples:
        >>> matrix = np.outer(np.arange(1.0, 9), np.arange(2.0, 10))
        >>> filled = ji.completion.complete(matrix, mask=1 - np.eye(8)[::-1])
        >>> bool(np.allclose(filled, matrix, rtol=0.01))
        True
    """
    if np.ndim(data) < 2:
        raise ValueError(
            f"data must be a matrix or a stack of them, not of shape {np.shape(data)}."
        )
    require_fraction("threshold", threshold)
    require_count("max_steps", max_steps)
    data, given = visible_data(data, mask)
    if reference is not None:
        require_shape("reference", reference, data.shape, "that of the data")
        require_finite("reference", reference)
    base = jnp.zeros_like(data) if reference is None else jnp.asarray(reference)
    completion = checked_completion(completion)
    fillings = start_filling(
        completion, data - base, jnp.asarray(given), jnp.asarray(threshold), max_steps
    )
    return jnp.where(given, data, base + estimates(completion, fillings, data.shape))


@filter_jit
def start_filling(
    completion: AbstractCompletion, data: Array, mask: Array, threshold: Array, max_steps: int
) -> Filling:
    """A stack of fillings, one for each matrix in `data`, with no coupling."""

    def fill(matrix: Array, mask: Array) -> Filling:
        known = completion.embed(jnp.where(mask, matrix, 0))
        scale = spectral_norm(known)
        known = known / jnp.where(scale > 0, scale, 1)
        empty = Filling(known, completion.embed(mask), scale, 0 * known, completion.init(known))
        return _descend(completion, empty, None, 0.0, 1.0, threshold, max_steps)

    return jax.vmap(fill)(_stacked(data), _stacked(jnp.broadcast_to(mask, data.shape)))


@filter_jit
def pull_filling(
    completion: AbstractCompletion,
    fillings: Filling,
    pull: Pull,
    strength: Array,
    threshold: Array,
    steps: int,
) -> Filling:
    """Some more steps, with `strength` times the coupling term."""

    def refine(filling: Filling, target: Array, *factors: Array) -> Filling:
        scaled = Pull(pull.mix, target / jnp.where(filling.scale > 0, filling.scale, 1), *factors)
        return _descend(completion, filling, scaled, strength, threshold, threshold, steps)

    ones = jnp.ones((*pull.target.shape[:-2], 1, 1), fillings.scale.dtype)
    return jax.vmap(refine)(fillings, *(_stacked(ones * each) for each in pull[1:]))


@filter_jit
def adopt_filling(
    completion: AbstractCompletion, fillings: Filling, completed: Array, threshold: Array
) -> Filling:
    """The fillings behind data that are `completed` already, by one step from those."""

    def adopt(filling: Filling, matrix: Array) -> Filling:
        change = matrix / jnp.where(filling.scale > 0, filling.scale, 1)
        change -= completion.extract(filling.estimate, matrix.shape)
        filling = filling._replace(estimate=filling.estimate + completion.embed(change))
        return _descend(completion, filling, None, 0.0, threshold, threshold, 1)

    return jax.vmap(adopt)(fillings, _stacked(completed))


@filter_jit
def filling_objective(
    completion: AbstractCompletion, fillings: Filling, threshold: Array
) -> Float[Array, ""]:
    """τ penalty(X) + ½‖mask ⊙ (X − data)‖² in the data's units, summed over the stack."""
    errors = jnp.where(fillings.mask, jnp.abs(fillings.estimate - fillings.known), 0)
    penalties = jax.vmap(completion.penalty)(fillings.estimate)
    return jnp.sum(fillings.scale**2 * (threshold * penalties + jnp.sum(errors**2, (1, 2)) / 2))


@filter_jit
def estimates(
    completion: AbstractCompletion, fillings: Filling, shape: tuple[int, ...]
) -> Inexact[Array, "*stack receivers sources"]:
    matrices = jax.vmap(lambda estimate: completion.extract(estimate, shape[-2:]))
    return (fillings.scale[:, None, None] * matrices(fillings.estimate)).reshape(shape)


def spectral_norm(matrix: Inexact[Array, "rows columns"]) -> Float[Array, ""]:
    """By power iteration, and so a little too low."""
    size = jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    matrix = matrix / size

    def iterate(_: Array, vector: Array) -> Array:
        image = matmul(matmul(matrix, vector).conj(), matrix).conj()
        return image / jnp.maximum(jnp.linalg.norm(image), 1e-30)

    start = jax.random.normal(jax.random.key(0), matrix.shape[1:], matrix.dtype)
    return size * jnp.linalg.norm(matmul(matrix, jax.lax.fori_loop(0, 20, iterate, start)))


def _stacked(array: Array) -> Array:
    return array.reshape(-1, *array.shape[-2:])


def _descend(
    completion: AbstractCompletion,
    filling: Filling,
    pull: Pull | None,
    strength: Array | float,
    first_threshold: Array | float,
    threshold: Array,
    max_steps: int,
) -> Filling:
    """FISTA, whose momentum restarts whenever it points uphill."""
    real = filling.scale.dtype
    length, threshold = jnp.asarray(1 / (1 + strength), real), threshold.astype(real)
    fall = jnp.minimum(CONTINUATION, threshold ** (2 / max_steps))

    def gradient(estimate: Array) -> Array:
        chi2 = jnp.where(filling.mask, estimate - filling.known, 0)
        if pull is None:
            return chi2
        matrix = completion.extract(estimate, (len(pull.target), len(pull.mix)))
        residual = pull.weights * matmul(pull.noise * matrix, pull.mix) - pull.target
        coupling = pull.noise * matmul(pull.weights * residual, pull.mix.conj().T)
        return chi2 + completion.embed(strength * coupling).astype(chi2.dtype)

    def iterate(state: tuple) -> tuple:
        step, streak, estimate, ahead, own, _ = state
        current = jnp.maximum(first_threshold * fall**step, threshold).astype(real)
        new, own = completion.shrink(ahead - length * gradient(ahead), length * current, own)
        streak = jnp.where(jnp.vdot(ahead - new, new - estimate).real > 0, 0, streak + 1)
        momentum = (streak / (streak + 3)).astype(real)
        going = (current > threshold) | (jnp.linalg.norm(new - ahead) > 2e-3 * length * threshold)
        return step + 1, streak, new, new + momentum * (new - estimate), own, going

    start = 0, 0, filling.estimate, filling.estimate, filling.own, True
    end = jax.lax.while_loop(lambda state: state[-1] & (state[0] < max_steps), iterate, start)
    return filling._replace(estimate=end[2], own=end[4])
