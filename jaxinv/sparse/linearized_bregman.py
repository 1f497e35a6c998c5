"""Linearized Bregman iteration, with Daskalakis's weighted increment as an option."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxinv.compilation import filter_jit
from jaxinv.linalg.columns import divide, root_mean_square, safe_norm
from jaxinv.linalg.iteration import Goal, LinearResult, Progress, checked_goal, iterate
from jaxinv.linalg.linear_map import AbstractLinearMap, LinearMapLike, as_linear_problem, sample
from jaxinv.sketch.mixes import AbstractSketch, require_sketch
from jaxinv.sparse.frames import AbstractFrame, Identity
from jaxinv.validation import HostArray, key_or_default, require, require_count


class Blocks(eqx.Module):
    """Random blocks of rows of A x ≈ b, made on demand, for a system too large to hold.

    Pass it to `bregman` as its `matvec`, with no `b`.

    Args:
        draw: maps a key to a pair (Aⱼ, bⱼ), where Aⱼ is a matrix or a linear function. It must
            run under `jit`, and a row's datum must be the same whenever that row is drawn.

    Examples:
        >>> truth = jnp.zeros(16).at[3].set(1.0)
        >>> def draw(key):
        ...     rows = jax.random.normal(key, (8, 16))
        ...     return rows, rows @ truth
        >>> bool(jnp.allclose(ji.sparse.bregman(ji.sparse.Blocks(draw)).value, truth, atol=1e-3))
        True
    """

    draw: Callable[[PRNGKeyArray], tuple[LinearMapLike, Array]]


class _Sampling(eqx.Module):
    operator: AbstractLinearMap
    b: Array
    block_size: int | None
    sketch: AbstractSketch | None

    def __check_init__(self) -> None:
        if self.sketch is not None:
            require_sketch(self.sketch)
        if (size := self.block_size) is not None:
            require_count("block_size", size)
            if size > (rows := len(self.b)):
                raise ValueError(f"block_size is {size}, but b's first axis has only {rows}.")
            if self.sketch is not None and self.b.ndim == 1:
                raise ValueError("b has one axis, so pass block_size or sketch, but not both.")

    def __call__(self, key: PRNGKeyArray) -> tuple[AbstractLinearMap, Array]:
        rows, mix, (rows_key, mix_key) = None, None, jax.random.split(key)
        if self.block_size is not None:
            # `jax.random.choice` would sort all the rows, several times a step.
            scores = jax.random.uniform(rows_key, (len(self.b),), jnp.float32)
            rows = jax.lax.top_k(scores, self.block_size)[1]
        if self.sketch is not None:
            # Scaled so that a mixed datum has the noise of a single one.
            mix = self.sketch.draw(mix_key, self.b.shape[-1])
            dtype = self.b.dtype if jnp.iscomplexobj(mix) else self.b.real.dtype
            mix = (divide(mix, root_mean_square(mix)) / len(mix) ** 0.5).astype(dtype)
        return self.operator.sampled(rows, mix), sample(self.b, rows, mix)


class _Options(NamedTuple):
    frame: AbstractFrame | None
    like: ArrayLike | None
    weighted: bool
    threshold: Array
    track: Array | None
    exact: bool


def bregman(
    matvec: LinearMapLike | Blocks,
    b: ArrayLike | None = None,
    *,
    max_steps: int = 100,
    key: PRNGKeyArray | None = None,
    block_size: int | None = None,
    sketch: AbstractSketch | None = None,
    frame: AbstractFrame | None = None,
    weighted: bool = False,
    threshold: ArrayLike = 0.1,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    track: HostArray | None = None,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
) -> LinearResult:
    """Linearized Bregman iteration: an x = Cᴴ c with sparse coefficients c, such that A x ≈ b.

    For a consistent system, it tends to the c that minimizes τ ‖c‖₁ + ½ ‖c‖² subject to A x = b.
    Step j draws a block of rows, and sets r = Aⱼ x − bⱼ, g = C Aⱼᴴ r, z ← z − (‖r‖²/‖g‖²) g and
    c = sign(z) max(|z| − τ, 0). That costs one product with the block and one with its adjoint.

    Args:
        matvec: A, as for `ji.krylov.cgls`; or `Blocks`, with no `b`.
        b: the data, in any shape.
        max_steps: the most steps. A run on random blocks takes them all.
        key: seeds the blocks; by default `jax.random.key(0)`.
        block_size: how many indices to draw along b's first axis: rows, or a `Born` map's
            frequencies. By default all. A function is still evaluated whole; `Blocks` avoid that.
        sketch: a source encoding of b's last axis, drawn afresh for each step.
        frame: C, such as `Curvelets(shape)`. By default x itself is sparse.
        weighted: scale each entry's step by the modulus of the mean of its gradients' signs so
            far. That stops noise from making the entries cycle, but slows the first steps.
        threshold: τ, as a share of the largest modulus in z after the first step.
        noise: s, the standard deviation of each datum. Steps then aim at a residual of that size,
            not of zero. Without random blocks, the run also stops at `target`.
        target: the χ², the mean of |A x − b|² / s², at which it stops.
        track: indices into the flattened c, whose values at each step `result.tracked` then holds.
        keep_iterates: return every iterate.
        like: an array of x's shape and type, for a function whose x is not like b.

    Returns:
        A `LinearResult`, whose `value` is x.

    Examples:
        >>> A = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> result = ji.sparse.bregman(A, np.ones(2), threshold=2.0)
        >>> print(abs(result.value).round(3))  # The least-norm solution is (1, 1, 2) / 3.
        [0. 0. 1.]
    """
    require_count("max_steps", max_steps, least=0)
    require("threshold", threshold, lambda t: (t >= 0) & (t < np.inf), "be finite and not negative")
    if frame is not None and not isinstance(frame, AbstractFrame):
        raise TypeError(f"frame must be one such as ji.sparse.DCT(shape), but it is {frame!r}.")
    exact = block_size is None and sketch is None
    if isinstance(matvec, Blocks):
        if b is not None or not exact:
            raise ValueError("Blocks bring their own data, and take no b, block_size or sketch.")
        draw, exact = matvec.draw, False
    elif b is None:
        raise TypeError("b, the data, is missing.")
    else:
        matvec, b = _checked_block(matvec, b, frame, like)
        draw = _Sampling(matvec, b, block_size, sketch)
    places = None if track is None else jnp.atleast_1d(jnp.asarray(track))
    options = _Options(frame, like, weighted, jnp.asarray(threshold, float), places, exact)
    if track is not None:
        _check_track(draw, options, track)
    goal = checked_goal(noise, target, max_steps, keep_iterates)
    return _run(draw, options, goal, key_or_default(key))


@filter_jit
def _run(draw: Callable, options: _Options, goal: Goal, key: PRNGKeyArray) -> LinearResult:
    def block(index: Array | int) -> tuple[AbstractLinearMap, Array]:
        return _drawn(draw, options, jax.random.fold_in(key, index))

    operator, b = block(0)
    frame = options.frame or Identity(operator.domain.shape)

    def tracked(coefficients: Array) -> Array | None:
        return None if options.track is None else coefficients.ravel()[options.track]

    def slope(index: Array | int, x: Array) -> tuple[Array, Array]:
        operator, b = block(index)
        residual, gradient = operator.gradient(x, b)
        return safe_norm(residual), frame.analyze(gradient)

    def step(index: Array, last: Progress) -> Progress:
        z, signs, threshold, ahead = last.own
        size, gradient = ahead if options.exact else slope(index, last.value)
        length = divide(size, safe_norm(gradient))
        increment = length * (length * gradient)  # The square alone could overflow.
        if goal.noise is not None:
            increment *= jnp.maximum(1 - divide(goal.noise * b.size**0.5, size), 0)
        if options.weighted:
            signs = signs + _sign(gradient)
            increment *= jnp.abs(signs) / (index + 1)
        z = z - increment
        threshold = jnp.where(threshold > 0, threshold, options.threshold * jnp.abs(z).max())
        coefficients = _sign(z) * jnp.maximum(jnp.abs(z) - threshold, 0)
        x = frame.synthesize(coefficients).astype(last.value.dtype)
        if options.exact:  # The stop needs the new residual, and the next step its gradient.
            ahead = size, gradient = slope(index + 1, x)
        own, exhausted = (z, signs, threshold, ahead), options.exact & ~gradient.any()
        return Progress(x, size / b.size**0.5, exhausted, own, tracked(coefficients))

    x, size = jnp.zeros(operator.domain.shape, operator.domain.dtype), root_mean_square(b)
    z = jnp.zeros_like(jax.eval_shape(frame.analyze, x))
    own = z, z if options.weighted else None, 0 * size, slope(0, x) if options.exact else None
    start = Progress(x, size, jnp.array(False), own, tracked(z))
    cost = options.exact * operator.gradient_solves, operator.gradient_solves
    return iterate(step, start, goal, size, cost, options.exact)[0]


def _sign(values: Array) -> Array:
    """JAX gives a complex sign no derivative, though it turns with its argument."""
    return divide(values, jnp.abs(values)) if jnp.iscomplexobj(values) else jnp.sign(values)


def _drawn(draw: Callable, options: _Options, key: PRNGKeyArray) -> tuple[AbstractLinearMap, Array]:
    operator, b = draw(key)
    return _checked_block(operator, b, options.frame, options.like)


def _checked_block(
    operator: LinearMapLike, b: ArrayLike, frame: AbstractFrame | None, like: ArrayLike | None
) -> tuple[AbstractLinearMap, Array]:
    if like is None and frame is not None:
        complex_ = frame.takes_complex and (jnp.iscomplexobj(b) or np.iscomplexobj(operator))  # pyright: ignore
        like = np.broadcast_to(np.zeros((), np.complex64 if complex_ else np.float32), frame.shape)
    operator, b = as_linear_problem(operator, b, like)
    if frame is not None and frame.shape != operator.domain.shape:
        raise ValueError(f"The frame has shape {frame.shape}, but x has {operator.domain.shape}.")
    return operator, b


def _check_track(draw: Callable, options: _Options, track: HostArray) -> None:
    def coefficients(key: PRNGKeyArray) -> Array:
        domain = _drawn(draw, options, key)[0].domain
        x = jnp.zeros(domain.shape, domain.dtype)
        return x if options.frame is None else options.frame.analyze(x)

    count = jax.eval_shape(coefficients, jax.random.key(0)).size
    rule = f"be places among the {count} coefficients"
    require("track", track, lambda i: (i.dtype.kind in "iu") & (i >= -count) & (i < count), rule)
