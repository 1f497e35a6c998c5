"""The trace of a matrix that is known only by its products.

All take a function of one vector (or a matrix) and the dimension, and run under `jit` and `vmap`.
Where the products would reach the dimension, they return the exact trace.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxinv.linalg.columns import divide, norm
from jaxinv.linalg.linear_map import LinearMapLike, as_matvec
from jaxinv.linalg.operator import matmul, product_dtype
from jaxinv.sketch.mixes import AbstractSketch
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.svd import TruncatedSVD
from jaxinv.validation import require_count


class Estimate(NamedTuple):
    """A randomized estimate of a trace.

    Attributes:
        value: the estimate.
        standard_error: infinite if the estimate rests on a single probe.
    """

    value: Inexact[Array, ""]
    standard_error: Float[Array, ""]


def estimate(
    matvec: LinearMapLike, dimension: int, sketch: AbstractSketch, *, key: PRNGKeyArray
) -> Estimate:
    """The mean of wᴴ A w over a sketch's probes, for one product a probe.

    `Gaussian` gives Girard's estimator, `Rademacher` Hutchinson's, and `Subset` that of unit
    vectors. The error falls as 1/√size.
    """
    if isinstance(sketch, TruncatedSVD):
        raise ValueError("TruncatedSVD is biased and estimates no trace. Use ji.Rademacher(size).")
    product, dtype = _block_product(matvec, dimension)
    if sketch.size >= dimension:
        return _exact(product, dimension, dtype)
    probes = sketch.draw(key, dimension)
    value, error = _mean(sketch.size * jnp.sum(probes.conj() * product(probes), axis=0))
    if isinstance(sketch, Subset) and not sketch.replace:
        error = error * (1 - sketch.size / dimension) ** 0.5
    return Estimate(value, error)


def hutch_plus_plus(
    matvec: LinearMapLike, dimension: int, products: int, *, key: PRNGKeyArray
) -> Estimate:
    """Hutch++: the exact trace on a sketched range, and Hutchinson's estimate of the rest.

    For a positive semi-definite matrix the error falls at least as 1/products.
    """
    require_count("products", products, least=3)
    product, dtype = _block_product(matvec, dimension)
    if products >= dimension:
        return _exact(product, dimension, dtype)
    third = products // 3
    signs = jax.random.rademacher(key, (dimension, products - third), float)
    basis = jnp.linalg.qr(product(signs[:, :third]))[0]
    rest = signs[:, third:] - matmul(basis, matmul(basis.conj().T, signs[:, third:]))
    value, error = _mean(jnp.sum(rest.conj() * product(rest), axis=0))
    return Estimate(value + jnp.vdot(basis, product(basis)), error)


def xtrace(matvec: LinearMapLike, dimension: int, products: int, *, key: PRNGKeyArray) -> Estimate:
    """XTrace: like Hutch++, but each probe in turn estimates what all the others' range leaves.

    No probe is spent on one task alone, so it gains most where eigenvalues decay fast. The turns
    are correlated, so the standard error is only a guide to the error's size.
    """
    require_count("products", products, least=2)
    product, dtype = _block_product(matvec, dimension)
    if products >= dimension:
        return _exact(product, dimension, dtype)
    probes = jax.random.normal(key, (dimension, products // 2))
    images = product(probes)
    basis, values, directions = jnp.linalg.svd(images, full_matrices=False)
    # Column i, in the basis, is the direction that is lost without probe i.
    scaled = jnp.maximum(divide(values, values[0]), jnp.finfo(values.dtype).eps)
    lost = directions / scaled[:, None]
    lost = lost / norm(lost)

    basis_images = product(basis)
    compressed, overlaps = matmul(basis.conj().T, basis_images), matmul(basis.conj().T, probes)
    inside = overlaps - lost * jnp.sum(lost.conj() * overlaps, axis=0)
    rest, rest_images = probes - matmul(basis, inside), images - matmul(basis_images, inside)
    on_range = jnp.trace(compressed) - jnp.sum(lost.conj() * matmul(compressed, lost), axis=0)
    return _mean(on_range + jnp.sum(rest.conj() * rest_images, axis=0))


def _block_product(
    matvec: LinearMapLike, dimension: int
) -> tuple[Callable[[Array], Array], jnp.dtype]:
    require_count("dimension", dimension)
    matvec = as_matvec(matvec, dimension)
    dtype = product_dtype("matvec", matvec, dimension, jnp.result_type(float))
    return jax.vmap(matvec, 1, 1), dtype


def _exact(product: Callable[[Array], Array], dimension: int, dtype: jnp.dtype) -> Estimate:
    value = jnp.trace(product(jnp.eye(dimension, dtype=dtype)))
    return Estimate(value, jnp.zeros_like(value.real))


def _mean(samples: Inexact[Array, " probes"]) -> Estimate:
    count = len(samples)
    spread = samples.std(ddof=1) if count > 1 else jnp.full_like(samples[0].real, jnp.inf)
    return Estimate(samples.mean(), spread / count**0.5)
