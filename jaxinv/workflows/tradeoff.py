"""The linear problem of an Occam step, for all regularization weights at once."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.linalg.arnoldi import orthogonalized
from jaxinv.linalg.columns import divide
from jaxinv.linalg.operator import matmul
from jaxinv.trees import to_device

MAX_VECTORS = 250
# The basis is large enough once its best fit leaves this share of the misfit that is aimed at.
HEADROOM = 0.6


class Tradeoff:
    """The x that minimize ‖J x − b‖² + β xᵀ C⁻¹ x, from one Golub-Kahan process."""

    def __init__(
        self,
        transposed: Array,
        row_weights: np.ndarray,
        b: np.ndarray,
        covariance: Callable,
        aim: float,
    ) -> None:
        """J is `row_weights` times `transposed`ᵀ, in float32. `aim` is a value of ‖J x − b‖²."""
        arrays = (to_device(a, np.float32) for a in (row_weights, b, HEADROOM * aim))
        count, self.basis, matrix = jax.device_get(_bidiagonalize(transposed, covariance, *arrays))
        self.basis, matrix = self.basis[:count], matrix[: count + 1, :count].astype(float)
        left, self.values, self.right = np.linalg.svd(matrix)
        shares = np.linalg.norm(b) * left[0]
        self.shares, self.floor = shares[:-1], shares[-1] ** 2

    def squared_residual(self, weight: float) -> float:
        return float(np.sum((self.shares * weight / (self.values**2 + weight)) ** 2) + self.floor)

    def weight_for(self, aim: float, least: float, most: float) -> float:
        """The largest weight within the limits whose squared residual meets `aim`."""
        weights = np.geomspace(most, least, 400)
        return float(next((w for w in weights if self.squared_residual(w) <= aim), least))

    def solution(self, weight: float) -> np.ndarray:
        return self.shares * self.values / (self.values**2 + weight) @ self.right @ self.basis


@eqx.filter_jit
def _bidiagonalize(
    transposed: Array,
    covariance: Callable,
    row_weights: Array,
    b: Array,
    discrepancy_tolerance: Array,
) -> tuple[Array, Array, Array]:
    """J Vᵀ = Uᵀ B for orthonormal rows U, and rows V that are orthonormal under C⁻¹."""
    shape, dtype = transposed.shape[:-1], transposed.dtype
    transposed = transposed.reshape(-1, len(b))
    most = min(MAX_VECTORS, *transposed.shape)

    def extend(state: tuple) -> tuple:
        count, u, v, dual, matrix, cosine, residual = state
        slope = matmul(transposed, row_weights * u[count])
        slope -= matrix[count, count - 1] * dual[count - 1]
        for _ in range(2):
            slope -= matmul(matmul(v, slope), dual)
        vector = covariance(slope.reshape(shape).astype(float)).ravel().astype(dtype)
        alpha = jnp.sqrt(jnp.maximum(slope @ vector, 0))
        vector, slope = divide(vector, alpha), divide(slope, alpha)
        image = row_weights * matmul(vector, transposed) - alpha * u[count]
        image = orthogonalized(image, u)[0]
        beta = jnp.linalg.norm(image)
        # LSQR's recurrence for the least residual that the basis allows.
        radius = jnp.hypot(cosine * alpha, beta)
        return (
            count + 1,
            u.at[count + 1].set(divide(image, beta)),
            v.at[count].set(vector),
            dual.at[count].set(slope),
            matrix.at[count, count].set(alpha).at[count + 1, count].set(beta),
            divide(cosine * alpha, radius),
            residual * divide(beta, radius),
        )

    def going(state: tuple) -> Array:
        count, matrix, residual = state[0], state[4], state[6]
        # Below this, float32 has nothing left to tell.
        is_sound = matrix[count - 1, count - 1] > 1e-4 * matrix[0, 0]
        return (count < most) & ((count == 0) | (is_sound & (residual**2 > discrepancy_tolerance)))

    size, v = jnp.linalg.norm(b), jnp.zeros((most, len(transposed)), dtype)
    u = jnp.zeros((most + 1, len(b)), dtype).at[0].set(divide(b, size))
    start = 0, u, v, v, jnp.zeros((most + 1, most), dtype), jnp.ones((), dtype), size
    count, _, v, _, matrix, _, _ = jax.lax.while_loop(going, extend, start)
    return jnp.asarray(count), v, matrix
