"""Conjugate gradients on the normal equations, with short recurrences."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxinv.compilation import filter_jit
from jaxinv.krylov.system import FlatSystem
from jaxinv.linalg.columns import divide, safe_norm
from jaxinv.linalg.iteration import Goal, LinearResult, Progress
from jaxinv.linalg.linear_map import adjoint_of
from jaxinv.linalg.operator import matmul


@filter_jit
def conjugate_gradients(
    system: FlatSystem, goal: Goal, smoother: Callable[[Array], Array] | None
) -> LinearResult:
    """CGLS on (I − Q Qᴴ) A S, where Q spans A W, with the part in W kept optimal throughout."""
    b, (subspace, images) = system.b, system.augmentation()
    domain, eps = system.operator.domain, jnp.finfo(b.dtype).eps

    def progress(x: Array, residual: Array, exhausted: Array, *own: Array) -> Progress:
        size = system.data_residual(safe_norm(residual), x)
        return Progress(system.shaped(x), size, exhausted, (residual, *own))

    def step(_: Array, last: Progress) -> Progress:
        residual, direction, last_slope, operator_norm = last.own
        gradient = system.adjoint(residual)
        if smoother is not None:
            gradient = adjoint_of(smoother, domain, system.shaped(gradient)).ravel()
        # Ratios of norms stand in for ratios of their squares, which could overflow.
        slope, size = safe_norm(gradient), safe_norm(residual)
        operator_norm = jnp.maximum(operator_norm, divide(slope, size))
        exhausted = slope <= 4 * eps * operator_norm * size
        direction = gradient + divide(slope, last_slope) ** 2 * direction
        stride = safe_norm(direction)
        move = divide(direction, stride)
        move = move if smoother is None else smoother(system.shaped(move)).ravel()
        image = system.apply(move)
        shares = matmul(images.conj(), image)
        move, image = move - matmul(shares, subspace), image - matmul(shares, images)
        gain = safe_norm(image)
        length = divide(slope, gain, ~exhausted) * divide(divide(slope, stride), gain)
        x, residual = last.value.ravel() + length * move, residual - length * image
        # Rounding brings A W back into the residual, which would hide the end and then grow.
        shares = matmul(images.conj(), residual)
        x, residual = x + matmul(shares, subspace), residual - matmul(shares, images)
        return progress(x, residual, exhausted, direction, slope, jnp.maximum(operator_norm, gain))

    shares, zero = matmul(images.conj(), b), jnp.zeros((), b.real.dtype)
    x, residual = matmul(shares, subspace), b - matmul(shares, images)
    start = progress(x, residual, jnp.array(False), jnp.zeros_like(x), zero, zero)
    return system.run(step, start, goal, (len(subspace), 2), is_normal=True)[0]
