"""Whether a sketch leaves misfits unbiased."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv.check.report import CheckReport
from jaxinv.linalg.operator import matmul
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.validation import key_or_default, require_count

DRAWS, STANDARD_ERRORS = 10_000, 5
# More rounds of draws are made, up to so many, until a bias of this size in the scale would show.
MOST_ROUNDS, LEAST_BIAS = 10, 0.04
FEW_HITS = 100  # Fewer nonzero samples than this do not tell their own variance.


def unbiased(
    sketch: AbstractSketch, source_count: int, *, key: PRNGKeyArray | None = None
) -> CheckReport:
    """Test that a sketch leaves the misfit unbiased: E[W Wᴴ] = I.

    The mean of ‖vᵀW‖² over 10,000 draws must be 1, to five standard errors. The unit vectors v are
    a constant, the first source, the last one, three random ones, and the source whose weight
    strays most in a trial run. The mean weight of all sources must be 1 too. If that is not known
    to 4% after 100,000 draws, the report is inconclusive. It solves no PDE.

    Args:
        sketch: draws W, of shape (source_count, k).
        source_count: the number of sources to mix.
        key: seeds the vectors and the draws; by default `jax.random.key(0)`.

    Returns:
        A `CheckReport`, which is true if the test passed.

    Examples:
        >>> ji.check.unbiased(ji.Rademacher(4), 10).passed
        True
    """
    require_sketch(sketch)
    require_count("source_count", source_count)
    vector_key, draw_key = jax.random.split(key_or_default(key))
    places = np.arange(source_count)
    fixed = np.array([places >= 0, places == 0, places == places[-1]], float)
    suspect, peak = _most_uneven_source(sketch, source_count, jax.random.fold_in(vector_key, 1))
    random = jax.random.normal(vector_key, (3, source_count))
    vectors = jnp.concatenate([fixed, random, (places == suspect)[None]])
    vectors /= jnp.linalg.norm(vectors, axis=1, keepdims=True)

    def squares(key: PRNGKeyArray) -> Array:
        mix = sketch.draw(key, source_count)
        own = jnp.sum(jnp.abs(matmul(vectors, mix)) ** 2, axis=1)
        return jnp.append(own, jnp.sum(jnp.abs(mix) ** 2) / source_count)

    rounds, allowed, errors, samples = [], np.full(1, np.inf), np.zeros(1), np.zeros(0)
    while allowed[-1] > LEAST_BIAS and len(rounds) < MOST_ROUNDS:
        keys = jax.random.split(jax.random.fold_in(draw_key, len(rounds)), DRAWS)
        rounds.append(jax.lax.map(squares, keys))
        samples = np.concatenate(rounds, dtype=float)
        errors, variances = np.abs(samples.mean(axis=0) - 1), samples.var(axis=0)
        # A subset of many sources may well miss one of them in every draw.
        is_rare = np.count_nonzero(samples, axis=0) < FEW_HITS
        variances = np.where(is_rare, np.maximum(variances, peak), variances)
        rounding = 100 * float(jnp.finfo(rounds[0].dtype).eps)
        allowed = STANDARD_ERRORS * np.sqrt(variances / len(samples)) + rounding
    worst = np.argmax(errors / allowed)
    table = {"vector": np.arange(1, 9), "error of the mean": errors, "allowed": allowed}
    cause = "Check the scale: often 1/√size is missing."
    if (errors <= allowed).any():
        cause = "It weighs some sources, or sums of them, unlike others."
    if not np.ptp(samples, axis=0).any():
        cause = "Every key gives the same W: draw with jax.random, not NumPy."
    advice = (
        f"Misfits from this sketch are biased. {cause} Vector 1 is a constant, 2 and 3 are the "
        f"first and the last source, 4 to 6 are random, 7 is source {suspect}, and 8 stands "
        "for the mean over all sources."
    )
    error, rtol = float(errors[worst]), float(allowed[worst])
    is_hidden = error <= rtol and bool(allowed[-1] > LEAST_BIAS)
    if is_hidden:
        advice = "The sketch varies too much between draws to show a bias. Check a wider one."
    passed = error <= rtol and not is_hidden
    return CheckReport("Sketch", passed, error, rtol, table, advice=advice, inconclusive=is_hidden)


def _most_uneven_source(sketch: AbstractSketch, count: int, key: PRNGKeyArray) -> tuple[int, float]:
    """Also returns the largest weight of any source in any draw.

    The draws are not those of the test, so that choosing the source does not bias it.
    """

    def add(total: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        weights = jnp.sum(jnp.abs(sketch.draw(key, count)) ** 2, axis=1)
        return total + weights, weights.max()

    total, peaks = jax.lax.scan(add, jnp.zeros(count), jax.random.split(key, DRAWS))
    return int(np.argmax(np.abs(np.asarray(total) / DRAWS - 1))), float(peaks.max())
