"""Classic linear ill-posed problems, from their integral equations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxinv.linalg.operator import matmul
from jaxinv.validation import require_count, require_positive


class LinearExample(NamedTuple):
    """A linear problem whose answer is known.

    Attributes:
        operator: A, as a matrix or a linear function.
        truth: x.
    """

    operator: np.ndarray | Callable[[Array], Array]
    truth: np.ndarray | Array

    def __repr__(self) -> str:
        kind = "function" if callable(self.operator) else "matrix"
        return f"LinearExample(a {kind}, and an x of shape {self.truth.shape})"

    def noisy_data(self, key: PRNGKeyArray, level: float) -> tuple[Array, Array]:
        """b = A x + e with ‖e‖ = `level` ‖A x‖, and the standard deviation of each datum."""
        operator, truth = self.operator, jnp.asarray(self.truth)
        clean = jnp.asarray(
            operator(truth) if callable(operator) else matmul(jnp.asarray(operator), truth)
        )
        noise, errors = level * jnp.sqrt(jnp.mean(clean**2)), jax.random.normal(key, clean.shape)
        return clean + noise * errors / jnp.sqrt(jnp.mean(errors**2)), noise

    def model_error(self, model: ArrayLike) -> Array:
        """The relative error of one x, or of each in a stack of them."""
        squares = jnp.sum((model - self.truth) ** 2, axis=range(-self.truth.ndim, 0))
        return jnp.sqrt(squares) / jnp.linalg.norm(self.truth)


def deriv2(size: int) -> LinearExample:
    """Second differentiation: the Green's function of u″ on [0, 1], with the solution exp(t)."""
    t, h = _midpoints(0, 1, size)
    matrix = h * np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) + h**2 / 6 * np.eye(size)
    return LinearExample(matrix, _box_coefficients(np.exp, t, h))


def gravity(size: int, depth: float = 0.25) -> LinearExample:
    """The vertical pull of a line of mass at `depth`, with the density sin πt + ½ sin 2πt."""
    require_positive("depth", depth)
    t, h = _midpoints(0, 1, size)
    matrix = h * depth * (depth**2 + np.subtract.outer(t, t) ** 2) ** -1.5
    return LinearExample(matrix, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2)


def shaw(size: int) -> LinearExample:
    """Light through a slit, by angle, from two overlapping sources."""
    t, h = _midpoints(-np.pi / 2, np.pi / 2, size)
    amplitude = np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))
    truth = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return LinearExample(h * amplitude**2, truth)


def phillips(size: int) -> LinearExample:
    """The bump 1 + cos(πt/3) on |t| < 3, convolved with itself on [−6, 6]."""
    t, h = _midpoints(-6, 6, size)

    def integral(t: np.ndarray) -> np.ndarray:
        inside = t.clip(-3, 3)
        return inside + 3 / np.pi * np.sin(np.pi * inside / 3)

    def second_integral(t: np.ndarray) -> np.ndarray:
        inside = np.abs(t).clip(max=3)
        return inside**2 / 2 - 9 / np.pi**2 * np.cos(np.pi * inside / 3) + 3 * (np.abs(t) - inside)

    lag = np.subtract.outer(t, t)
    matrix = (second_integral(lag + h) - 2 * second_integral(lag) + second_integral(lag - h)) / h
    truth = (integral(t + h / 2) - integral(t - h / 2)) / h**0.5
    return LinearExample(np.where(np.abs(lag) < 3 + h, matrix, 0), truth)


def baart(size: int) -> LinearExample:
    """The kernel exp(s cos t) on [0, π/2] × [0, π], with the solution sin t. Not symmetric."""
    (s, ds), (t, dt) = _midpoints(0, np.pi / 2, size), _midpoints(0, np.pi, size)

    def over_s(t: np.ndarray) -> np.ndarray:
        return _box_coefficients(lambda s: np.exp(np.multiply.outer(np.cos(t), s)), s, ds).T

    return LinearExample(_box_coefficients(over_s, t, dt), _box_coefficients(np.sin, t, dt))


def blurred_image(shape: Sequence[int] = (64, 64), width: float = 2.0) -> LinearExample:
    """A disc and a bar on a ramp, under a Gaussian blur of `width` pixels with zeros outside.

    The operator is a function from image to image.
    """
    require_positive("width", width)
    x, z = np.meshgrid(*(_midpoints(0, 1, side)[0] for side in shape), indexing="ij")
    disc, bar = np.hypot(x - 0.35, z - 0.4) < 0.2, (abs(x - 0.72) < 0.08) & (abs(z - 0.55) < 0.3)
    reach = int(np.ceil(4 * width))
    kernel = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    blur = jax.tree_util.Partial(_blur, jnp.asarray(kernel / kernel.sum()))
    return LinearExample(blur, 0.3 + 0.4 * z + disc + 0.6 * bar)


def _blur(kernel: Array, image: Array) -> Array:
    def along_rows(row: Array) -> Array:
        return jnp.convolve(jnp.pad(row, len(kernel) // 2), kernel, "valid", precision="highest")

    return jax.vmap(along_rows)(jax.vmap(along_rows)(image).T).T


def _midpoints(start: float, stop: float, size: int) -> tuple[np.ndarray, float]:
    require_count("size", size)
    width = (stop - start) / size
    return start + (np.arange(size) + 0.5) * width, width


def _box_coefficients(function: Callable, midpoints: np.ndarray, width: float) -> np.ndarray:
    """The integral over each cell, over the square root of its width."""
    points, weights = np.polynomial.legendre.leggauss(8)
    values = [function(midpoints + width / 2 * point) for point in points]
    return np.tensordot(weights, values, 1) * width**0.5 / 2


def random_cosines(key: PRNGKeyArray, *, size: int = 2048, blocks: int = 5) -> LinearExample:
    """Stacked orthonormal DCTs with random signs, and an x whose sorted moduli decay exponentially.

    The operator is a function from `size` values to `blocks` times as many.
    """
    require_count("size", size)
    require_count("blocks", blocks)
    order_key, sign_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (blocks + 1, size), float)
    moduli = jnp.exp(-jax.random.permutation(order_key, size) / (0.1 * size))
    return LinearExample(jax.tree_util.Partial(_signed_cosines, signs[1:]), signs[0] * moduli)


def _signed_cosines(signs: Array, x: Array) -> Array:
    return jax.scipy.fft.dct(signs * x, norm="ortho").ravel()
