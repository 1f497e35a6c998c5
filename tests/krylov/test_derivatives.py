import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji

W = ji.krylov.polynomials(16, 1)
RUNS = {
    "cgls": lambda A, b, t: ji.krylov.cgls(A, b, noise=0.3),
    "damped": lambda A, b, t: ji.krylov.cgls(A, b, damp=1 + t),
    "pcgls": lambda A, b, t: ji.krylov.pcgls(A, b, W, ji.krylov.integration(2), max_steps=3),
    "augmented": lambda A, b, t: ji.krylov.augmented_cgls(A, b, W, max_steps=4),
    "gmres": lambda A, b, t: ji.krylov.gmres(A, b, max_steps=4),
    "arrgmres": lambda A, b, t: ji.krylov.arrgmres(A, b, W, max_steps=4),
    "r3gmres": lambda A, b, t: ji.krylov.r3gmres(A, b, W, max_steps=4),
    "hybrid": lambda A, b, t: ji.krylov.hybrid_lsqr(A, b, max_steps=6),
    "discrepancy": lambda A, b, t: ji.krylov.hybrid_lsqr(A, b, noise=0.3 + t),
    "bregman": lambda A, b, t: ji.sparse.bregman(A, b, max_steps=8, threshold=0.2 + t, noise=0.01),
    "blocks": lambda A, b, t: ji.sparse.bregman(A, b, max_steps=8, block_size=8, weighted=True),
}
QUICK = "cgls", "r3gmres", "blocks"


@pytest.mark.parametrize(
    ("name", "complex_"),
    [
        pytest.param(
            name, complex_, marks=[] if name in QUICK and not complex_ else pytest.mark.long
        )
        for name, complex_ in [*((n, False) for n in RUNS), ("r3gmres", True), ("bregman", True)]
    ],
)
def test_reverse_mode_matches_finite_differences(name, complex_):
    rng = np.random.default_rng(0)
    (A, dA), (x, db) = random_array(rng, (2, 16, 16), complex_), rng.normal(size=(2, 16))
    A = A * 0.7 ** np.arange(16)
    b = A @ x + 0.1 * rng.normal(size=16)

    def loss(t):  # It moves the data, a setting, and what the operator closes over.
        result = RUNS[name](lambda x: (A + t * dA) @ x, b + t * db, t)
        return jnp.sum(jnp.abs(result.value - x) ** 2) + result.chi2

    both, h = jax.jit(jax.value_and_grad(loss)), 1e-6
    slope = (both(h)[0] - both(-h)[0]) / (2 * h)
    assert both(0.0)[1] == pytest.approx(float(slope), rel=1e-5)


def test_the_gradient_of_a_damped_minimum_is_dense_algebras_under_vmap():
    rng = np.random.default_rng(0)
    A, data = rng.normal(size=(12, 8)), rng.normal(size=(3, 12))
    gradient = jax.grad(lambda b: ji.krylov.cgls(A, b, damp=2.0).value.sum())
    dense = np.linalg.solve(A.T @ A + 4 * np.eye(8), A.T).sum(axis=0)
    np.testing.assert_allclose(jax.vmap(gradient)(data), np.tile(dense, (3, 1)), atol=1e-8)


DAMPED = {
    "cgls": ji.krylov.cgls,
    "pcgls": lambda A, b, **options: ji.krylov.pcgls(A, b, np.ones((A.shape[1], 1)), **options),
    "augmented": lambda A, b, **options: ji.krylov.augmented_cgls(
        A, b, np.ones((A.shape[1], 1)), **options
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "cgls")) for name in DAMPED]
)
def test_a_damped_minimum_has_tikhonovs_derivatives_at_special_data(name):
    matrix = np.random.default_rng(0).normal(size=(12, 8))

    def exact(A, b, damp):
        x = jnp.linalg.solve(A.T @ A + damp**2 * np.eye(8), A.T @ b)
        return x, jnp.mean((A @ x - b) ** 2)

    def iterated(A, b, damp):
        result = DAMPED[name](A, b, damp=damp)
        return result.value, result.chi2

    for derivative in jax.jacfwd, jax.jacrev:
        found, expected = (jax.jit(derivative(f, argnums=(0, 1, 2))) for f in (iterated, exact))
        for b in np.zeros(12), np.linalg.svd(matrix)[0][:, 0]:
            both = (jax.tree.leaves(each(matrix, b, 0.5)) for each in (found, expected))
            for own, right in zip(*both, strict=True):
                np.testing.assert_allclose(own, right, atol=1e-10)


@pytest.mark.parametrize("name", DAMPED)
def test_a_damped_run_in_float32_reports_only_a_minimum_that_it_has_found(name):
    successes = 0
    for example in ji.examples.gravity(100), ji.examples.shaw(100):
        A = np.float32(example.operator)
        b = np.float32(example.noisy_data(jax.random.key(0), 1e-3)[0])
        for damp in np.float32([1e-2, 1e-3, 1e-4, 3e-5, 1e-5, 3e-6]) * np.linalg.norm(A, 2):
            stacked = np.r_[A, float(damp) * np.eye(100)], np.r_[b, np.zeros(100)]
            with jax.enable_x64(False):
                result = DAMPED[name](A, b, damp=damp)
                value, converged = np.asarray(result.value), bool(result.converged)
            if converged:
                successes += 1
                assert_close(value, np.linalg.lstsq(*stacked)[0], 3e-3)
    assert successes >= 4  # The two largest dampings leave condition numbers of up to 1,000.


def test_weak_damping_of_a_well_conditioned_matrix_is_no_stall():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 20)), rng.normal(size=60)
    for method in DAMPED.values():
        result = method(A, b, damp=1e-10)
        assert result.converged
        assert_close(result.value, np.linalg.lstsq(A, b)[0], 1e-10)
