"""Dot-product tests. Complex values count as pairs of real ones: ⟨a, b⟩ = Re Σ conj(a) b."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.check.flat import RESOLUTION, FlatFunction, host_generator, leaf_slices, rms
from jaxinv.check.report import CheckReport
from jaxinv.check.taylor import gradient
from jaxinv.trees import as_arrays, flatten
from jaxinv.validation import key_or_default

TRIALS = 4


def adjoint(
    function: Callable,
    params: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    adjoint: Callable | None = None,
    rtol: float | None = None,
) -> CheckReport:
    """The adjoint (dot-product) test: ⟨J v, w⟩ = ⟨v, Jᴴ w⟩ for random v and w.

    J is the Jacobian of `function` at `params`. It takes four products J v, by forward mode, and
    four Jᴴ w, and four more for each leaf of a pytree. A function with a `custom_vjp` has no
    forward mode, and is checked by finite differences instead.

    Args:
        function: maps a pytree to a pytree, such as a forward model.
        params: the point at which to linearize, any pytree.
        key: seeds v and w; by default `jax.random.key(0)`.
        adjoint: your own w ↦ Jᴴ w, to test in place of reverse mode.
        rtol: the relative tolerance; by default 1e-6 in float64 and 2e-3 in float32.

    Returns:
        A `CheckReport`, which is true if the test passed.

    Examples:
        >>> matrix, x = jnp.array([[1.0, 2.0], [0.0, 1.0]]), jnp.ones(2)
        >>> ji.check.adjoint(lambda v: matrix @ v, x, adjoint=lambda w: matrix.T @ w).passed
        True
        >>> ji.check.adjoint(lambda v: matrix @ v, x, adjoint=lambda w: matrix @ w).passed
        False
    """
    flat = FlatFunction(function, params)
    output = as_arrays(function(flat.params))

    def push(vector: Array) -> Array:
        return jax.jvp(flat, (flat.origin,), (vector,))[1]

    if adjoint is not None:
        pull = FlatFunction(adjoint, output)
        return _pair("Adjoint", flat, push, pull, output, key, rtol)
    _, pull_back = jax.vjp(flat, flat.origin)
    try:
        return _pair("Adjoint", flat, push, lambda w: pull_back(w)[0], output, key, rtol)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
    return dataclasses.replace(gradient(function, params, key=key, rtol=rtol), name="Adjoint")


def symmetry(
    matvec: Callable, like: PyTree, *, key: PRNGKeyArray | None = None, rtol: float | None = None
) -> CheckReport:
    """Test that a linear operator H is symmetric: ⟨H v, w⟩ = ⟨v, H w⟩ for random v and w.

    That must hold for a Gauss-Newton Hessian or a preconditioner. It takes eight products with H,
    and more for the leaves of a pytree.

    Args:
        matvec: v ↦ H v, such as `lambda v: problem.gauss_newton_product(params, v)`.
        like: any pytree of v's structure and shape, such as `params`.
        key: seeds v and w; by default `jax.random.key(0)`.
        rtol: the relative tolerance; by default 1e-6 in float64 and 2e-3 in float32.

    Returns:
        A `CheckReport`, which is true if the test passed.

    Examples:
        >>> matrix, x = jnp.array([[1.0, 2.0], [0.0, 1.0]]), jnp.ones(2)
        >>> ji.check.symmetry(lambda v: matrix.T @ (matrix @ v), x).passed
        True
        >>> ji.check.symmetry(lambda v: matrix @ v, x).passed
        False
    """
    flat = FlatFunction(matvec, like)
    return _pair("Symmetry", flat, flat, flat, flat.params, key, rtol)


def _pair(
    name: str,
    flat: FlatFunction,
    push: Callable[[Array], Array],
    pull: Callable[[Array], Array],
    output: PyTree,
    key: PRNGKeyArray | None,
    rtol: float | None,
) -> CheckReport:
    rtol = (2e-3 if flat.single else 1e-6) if rtol is None else rtol
    rng, likes = host_generator(key_or_default(key)), (flat.origin, flatten(output)[0])
    v, w = (rng.normal(size=(TRIALS, like.size)).astype(like.dtype) for like in likes)

    def products(function: Callable, vectors: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        within = np.zeros_like(vectors)
        within[:, part] = vectors[:, part]
        return np.array([function(jnp.asarray(vector)) for vector in within], float)

    pushed, pulled = products(push, v), products(pull, w)
    if (pushed.shape, pulled.shape) != (w.shape, v.shape):
        raise ValueError(
            f"The {name.lower()} check needs products of {w.shape[1]} and {v.shape[1]} real "
            f"values, but got {pushed.shape[1]} and {pulled.shape[1]}."
        )
    errors, size = _mismatches(pushed @ w.T, v @ pulled.T)
    error, culprits = float(errors.max()), []

    def check_leaf(leaf: str, first: np.ndarray, second: np.ndarray) -> float:
        own, own_size = _mismatches(first, second)
        # Solves are accurate only beside the whole, so a weak leaf is held to a wider tolerance.
        if own.max() <= max(rtol, RESOLUTION) or own_size <= TRIALS * flat.eps * size:
            return 0.0
        culprits.append(leaf)
        return float(own.max())

    for leaf, part in flat.leaves.items() if len(flat.leaves) > 1 else ():
        sides = products(push, v, part) @ w.T, v[:, part] @ pulled[:, part].T
        error = max(error, check_leaf(leaf, *sides))
    outputs = leaf_slices("result", output)
    for leaf, part in outputs.items() if len(outputs) > 1 else ():
        sides = pushed[:, part] @ w[:, part].T, v @ products(pull, w, part).T
        error = max(error, check_leaf(leaf, *sides))
    table = {"trial": np.arange(1, TRIALS + 1), "mismatch": errors}
    where = f" in {' and in '.join(culprits)}" if culprits else ""
    advice = flat.advice(f"Look for a missing transpose or conjugate{where}.")
    return CheckReport(name, error <= rtol, error, rtol, table, advice=advice)


def _mismatches(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
    """For each v the worst relative mismatch over all w, and the typical size of a side."""
    size = max(rms(first), rms(second))
    return np.abs(first - second).max(axis=1) / (size or 1.0), size
