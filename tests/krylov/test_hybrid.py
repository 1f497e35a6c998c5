import jax
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji

NAMES = "deriv2", "gravity", "shaw", "phillips", "baart"


def ratios(example, level, seeds, **options):
    """The hybrid's errors over the best CGLS iterate's, which takes the truth to find."""

    def ratio(key):
        b, _ = example.noisy_data(key, level)
        plain = ji.krylov.cgls(example.operator, b, max_steps=100, keep_iterates=True)
        hybrid = ji.krylov.hybrid_lsqr(example.operator, b, **options)
        return example.model_error(hybrid.value) / example.model_error(plain.iterates).min()

    return np.array([ratio(jax.random.key(seed)) for seed in range(seeds)])


@pytest.mark.long
@pytest.mark.parametrize("name", [*NAMES, "blurred_image"])
def test_it_rivals_the_best_iterate_without_knowing_the_noise(name):
    example = getattr(ji.examples, name)(*[200] * (name in NAMES))
    for level in 1e-3, 1e-2, 1e-1:
        found = ratios(example, level, 20 if name in NAMES else 3)
        print(f"{name} at {level}: median {np.median(found):.2f}, worst {found.max():.2f}")
        assert np.median(found) < 1.5


@pytest.mark.long
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("noise", [None, 1e-2])
def test_it_is_tikhonov_at_the_damping_that_it_reports(complex_, noise):
    rng = np.random.default_rng(0)
    A = random_array(rng, (60, 30), complex_) * 0.6 ** np.arange(30)
    b = A @ np.ones(30) + 1e-2 * random_array(rng, 60, complex_) / (1 + complex_) ** 0.5
    result = ji.krylov.hybrid_lsqr(A, b, noise=noise, max_steps=500, keep_iterates=True)
    dense = np.linalg.solve(A.conj().T @ A + result.damp**2 * np.eye(30), A.conj().T @ b)
    assert_close(result.value, dense, 1e-3)
    assert result.status == ("minimum_reached" if noise is None else "target_reached")
    chi2 = np.mean(np.abs(A @ result.value - b) ** 2) / (noise or 1) ** 2
    assert result.chi2 == pytest.approx(float(chi2))
    assert noise is None or chi2 == pytest.approx(1.2)
    assert result.solves == 2 * result.steps


def test_it_ends_semi_convergence():
    example = ji.examples.gravity(100)
    b, _ = example.noisy_data(jax.random.key(0), 1e-2)
    plain = example.model_error(ji.krylov.cgls(example.operator, b, max_steps=90).value)
    hybrid = ji.krylov.hybrid_lsqr(example.operator, b, max_steps=90)
    assert example.model_error(hybrid.value) < 0.1 < 10 < plain


def test_odd_inputs():
    A = np.vstack([np.eye(3), np.zeros((3, 3))])
    assert not ji.krylov.hybrid_lsqr(A, np.zeros(6)).value.any()
    assert_close(ji.krylov.hybrid_lsqr(A, A @ np.arange(3.0)).value, np.arange(3.0), 1e-6)
    assert ji.krylov.hybrid_lsqr(A, np.ones(6), noise=0.01).status == "breakdown"
    assert not ji.krylov.hybrid_lsqr(A, np.ones(6), noise=10).value.any()


@pytest.mark.parametrize("shape", [(24, 24), (80, 24)])
def test_a_well_conditioned_problem_is_hardly_damped(shape):
    rng = np.random.default_rng(0)
    for share in 0.05, 0.05, 0.3, 0.3, 1, 1:
        A, x = np.eye(*shape) + share * rng.normal(size=shape) / 5, rng.normal(size=24)
        b = A @ x + 1e-3 * rng.normal(size=len(A))
        assert_close(ji.krylov.hybrid_lsqr(A, b).value, x, 0.05)
