"""A linearized problem on a generalized Krylov subspace, for all regularization weights at once.

Each new vector is the preconditioned gradient at the subspace's own minimum (Lampe, Reichel and
Voss). For one weight that is CG. Unlike a bidiagonalization it needs no exact inverse of the
regularizer's Hessian, so any regularizer serves.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit, jit
from jaxinv.linalg.columns import divide
from jaxinv.optimizers.direction import CORNERS, Direction, corner_count
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.problem.iterate import Evaluation
from jaxinv.problem.linearization import Linearization, linear_model
from jaxinv.problem.penalty import Duals, penalty_hvp
from jaxinv.problem.sample import SketchedData, pooled
from jaxinv.trees import flatten, to_device

MOST_VALUES = 2**27  # that the images of the basis may hold
LEAST_VECTORS = 20
JITTER = 1e-13  # Below this share, a direction depends on the others.

Weights = Float[np.ndarray, " weights"]


class Subspace:
    """min ½‖r + J p‖² + β (gᵀp + ½ pᵀH p) over p = Zᵀy, under IRLS's weights."""

    def __init__(
        self,
        linearization: Linearization,
        preconditioning: Preconditioning,
        duals: Duals,
        max_vectors: int,
        diagonal: Array | None = None,
        is_probe: bool = False,
    ) -> None:
        """A probe has g = 0, and random signs for its weighted r. `diagonal` preconditions."""
        here, self.linearization = linearization.modelled, linearization
        params = here.iterate.params
        self.gradient = np.asarray(here.iterate.penalty_gradient, float)
        precondition = _set_up(preconditioning, params, duals, diagonal)
        point = params, linearization.jacobians, here.sample, here.simulated, precondition, duals
        leaves, structure = jax.tree.flatten((linearization.problem.maps, *point))
        # Split once, since `filter_jit` would take longer over that than the products take.
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        self._products = functools.partial(_products, structure, tuple(rest), arrays)
        parts = jax.device_get(here.residuals)
        ends = np.cumsum([0, *(len(part.residual) for part in parts)])
        self.slices = list(map(slice, ends, ends[1:]))
        residual, self.loss_weights, self.chi2_weights = (
            np.concatenate([np.broadcast_to(part[i], part.residual.shape) for part in parts])
            for i in range(3)
        )
        if is_probe:  # The signs are the same at every step, so that the weight can settle.
            signs = np.random.RandomState(0).choice([-1.0, 1.0], len(residual))
            roots = np.sqrt(self.loss_weights)
            residual, self.gradient = signs / np.where(roots > 0, roots, np.inf), 0 * self.gradient
        size, self.count = len(self.gradient), 0
        self.most = most = min(max_vectors, size, max(MOST_VALUES // len(residual), LEAST_VECTORS))
        self.basis, self.penalty_images = np.empty((2, most, size))  # Z and H Z
        self.images = np.empty((most + 1, len(residual)))  # r, and then J Z
        self.grams = np.zeros((1 + len(parts), most + 1, most + 1))  # of the misfit and each chi²
        self.penalty_gram = np.zeros((most, most))
        self._add_image(residual)
        self.is_exhausted = self.has_failed = False

    def expand(self, weight: float) -> None:
        """By the vector that this weight's minimum asks for."""
        if self.is_exhausted:
            return
        k = self.count
        y = self._minimum(weight, k, self.grams[0, 1:, 0], self.basis[:k] @ self.gradient)
        residual = self.loss_weights * (self.images[0] + y @ self.images[1 : k + 1])
        gradient = weight * (self.gradient + y @ self.penalty_images[:k])
        if not k and self.gradient.any():  # It leads to the minimum for an infinite weight.
            residual, gradient = 0 * residual, self.gradient
        size = np.abs(residual).max() or np.abs(gradient).max() or 1  # float32 could underflow.
        products = self._products(residual / size, gradient / size)
        vector, image, penalty_image = jax.device_get(products)
        self.linearization.solves += 2 * self.linearization.product_solves
        self.has_failed = not np.isfinite(image.sum() + vector.sum() + penalty_image.sum())
        if not self.has_failed and (image.any() or penalty_image.any()):
            self.basis[k], self.penalty_images[k], self.count = vector, penalty_image, k + 1
            row = self.basis[: k + 1] @ penalty_image
            self.penalty_gram[k, : k + 1] = self.penalty_gram[: k + 1, k] = row
            self._add_image(image)
        self.is_exhausted = self.count in (k, self.most)

    def minima(self, weight: float) -> tuple[Weights, Callable[[Weights], np.ndarray]]:
        """The weights at which directions are half damped, and the y for any, a column each.

        They are most accurate around `weight`.
        """
        k = self.count
        data, penalty = self.grams[0, 1 : k + 1, 1 : k + 1], self.penalty_gram[:k, :k]
        traces = np.trace(data), np.trace(penalty)
        weight = weight or (traces[0] / traces[1] if min(traces) > 0 else 1)
        total = data + weight * penalty
        scales = np.abs(np.diag(total)) ** -0.5
        values, vectors = np.linalg.eigh(scales * total * scales[:, None])
        vectors = scales[:, None] * vectors[:, values > JITTER] / values[values > JITTER] ** 0.5
        shares, rotation = np.linalg.eigh(vectors.T @ data @ vectors)
        shares, vectors = shares.clip(JITTER, 1 - JITTER), vectors @ rotation
        b, c = self.grams[0, 0, 1 : k + 1] @ vectors, self.basis[:k] @ self.gradient @ vectors

        def solutions(weights: Weights) -> np.ndarray:
            curvatures = shares[:, None] + np.outer(1 - shares, weights / weight)
            return -vectors @ ((b[:, None] + np.outer(c, weights)) / curvatures)

        return weight * shares / (1 - shares), solutions

    def chi2s(self, solutions: np.ndarray) -> Float[np.ndarray, "parts weights"]:
        """Linearized, and above their floors."""
        k, rows = self.count, np.vstack([np.ones(solutions.shape[1]), solutions])
        chi2s = np.sum(rows * (self.grams[1:, : k + 1, : k + 1] @ rows), axis=1)
        return pooled(chi2s, self.linearization.here.misfit.counts, self.linearization.here.sample)

    def gains(self, solutions: np.ndarray) -> Weights:
        """The share of the reweighted misfit that each solution removes."""
        k, gram = self.count, self.grams[0]
        change = 2 * gram[1 : k + 1, :1] + gram[1 : k + 1, 1 : k + 1] @ solutions
        return -np.sum(solutions * change, axis=0) / gram[0, 0]

    def reweigh(self, y: np.ndarray) -> None:
        """Let each robust χ² take its outliers from the linearized residual at y."""
        k = self.count + 1
        for number, part in enumerate(self.linearization.modelled.sample):
            if part.is_robust:
                images = self.images[:k, (own := self.slices[number])]
                residual = to_device(np.append(1, y) @ images, float)
                self.chi2_weights[own] = _weighted(part, residual).chi2_weights
                self.grams[1 + number, :k, :k] = images * self.chi2_weights[own] @ images.T

    def explained(self, solutions: np.ndarray) -> Weights:
        """Of a probe: Girard's estimate of the influence matrix's trace."""
        return -self.grams[0, 0, 1 : self.count + 1] @ solutions

    def direction(self, weight: float, start: Evaluation, radius: float = np.inf) -> Direction:
        """From the point of linearization or a trial near it. Corners use the first few vectors."""
        k, parts = self.count, jax.device_get(self.linearization.seen(start).residuals)
        residual = np.concatenate([part.residual for part in parts])
        b = self.images[1 : k + 1] @ (self.loss_weights * residual)
        c = self.basis[:k] @ np.asarray(start.iterate.penalty_gradient)
        ys, corners = np.zeros((CORNERS, k)), corner_count(max(k, 1))
        for corner in range(corners):
            size = 2**corner if corner < corners - 1 else k
            ys[corner, :size] = self._minimum(weight, size, b, c)
        steps, decreases = ys @ self.basis[:k], -ys @ (b + weight * c) / 2
        decreases += np.nan if self.has_failed else 0
        return Direction(steps, np.abs(steps).max(axis=1), decreases, 0.0, max(k, 1))

    def _minimum(self, weight: float, k: int, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        total = self.grams[0, 1 : k + 1, 1 : k + 1] + weight * self.penalty_gram[:k, :k]
        jitter = np.diag(JITTER * np.abs(total.diagonal()) + 1e-300)
        return -np.linalg.solve(total + jitter, b[:k] + weight * c[:k])

    def _add_image(self, image: np.ndarray) -> None:
        k, self.images[self.count] = self.count, image
        parts = [
            (slice(None), self.loss_weights),
            *((own, self.chi2_weights) for own in self.slices),
        ]
        for gram, (own, weights) in zip(self.grams, parts, strict=True):
            gram[k, : k + 1] = gram[: k + 1, k] = self.images[: k + 1, own] @ (weights * image)[own]


_set_up, _weighted = filter_jit(Preconditioning.at), filter_jit(SketchedData.weighted)


@functools.partial(jit, static_argnums=(0, 1))
def _products(
    structure: PyTree, rest: tuple, arrays: list[PyTree], residual: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """z = C (Jᵀ r + g) at a size of 1, with J z and H z."""
    point = structure.unflatten(eqx.combine(arrays, list(rest)))
    maps, params, jacobians, sample, simulated, precondition, duals = point
    origin, _ = flatten(params)
    parts, push = linear_model(maps, params, jacobians, sample, simulated)
    pieces = jnp.split(residual, np.cumsum([len(part.residual) for part in parts[:-1]], dtype=int))
    pieces = [piece.astype(part.residual.dtype) for piece, part in zip(pieces, parts, strict=True)]
    (of_misfit,) = jax.linear_transpose(push, origin)(pieces)
    vector = precondition(of_misfit + gradient.astype(origin.dtype))
    vector = divide(vector, jnp.abs(vector).max())
    product = penalty_hvp(maps.regularizer, params, duals)(vector)
    return vector, jnp.concatenate(push(vector)), product
