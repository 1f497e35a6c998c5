import jax
import numpy as np
import pytest
import scipy.stats
from helpers import random_array

import jaxinv as ji

ESTIMATORS = {
    "Gaussian": lambda f, n, k, key: ji.trace.estimate(f, n, ji.Gaussian(k), key=key),
    "Hutchinson": lambda f, n, k, key: ji.trace.estimate(f, n, ji.Rademacher(k), key=key),
    "unit vectors": lambda f, n, k, key: ji.trace.estimate(f, n, ji.Subset(k), key=key),
    "Hutch++": lambda f, n, k, key: ji.trace.hutch_plus_plus(f, n, k, key=key),
    "XTrace": lambda f, n, k, key: ji.trace.xtrace(f, n, k, key=key),
}


def with_spectrum(values, complex_=False):
    basis = np.linalg.qr(random_array(np.random.default_rng(0), (len(values),) * 2, complex_))[0]
    return (basis * values) @ basis.conj().T


def repeat(name, matrix, products, trials):
    def one(key):
        return ESTIMATORS[name](lambda v: matrix @ v, len(matrix), products, key)

    return map(np.asarray, jax.lax.map(one, jax.random.split(jax.random.key(0), trials)))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_unbiased_with_a_fitting_standard_error(name):
    matrix = with_spectrum(1 / np.arange(1, 61), complex_=True) + 0.01 * np.eye(60, k=1)
    values, errors = repeat(name, matrix, 24, 1000)
    assert abs(values.mean() - np.trace(matrix)) <= 4 * scipy.stats.sem(values.real)
    # XTrace's samples are correlated, so its standard error is only a guide.
    slack = 0.4 if name == "XTrace" else 0.1
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=slack)


def test_deflation_pays_on_a_decaying_spectrum():
    matrix = with_spectrum(0.7 ** np.arange(100))
    spread = [
        next(repeat(name, matrix, 48, 100)).std() for name in ("Hutchinson", "Hutch++", "XTrace")
    ]
    assert spread[0] > 10 * spread[1] > 30 * spread[2]


@pytest.mark.parametrize("name", ["Hutch++", "XTrace"])
def test_low_rank_and_zero_matrices_are_exact(name):
    for matrix in (with_spectrum(np.append([3.0, 2, 1], np.zeros(47))), np.zeros((50, 50))):
        values, errors = repeat(name, matrix, 18, 3)
        np.testing.assert_allclose(values, np.trace(matrix), atol=1e-10)
        assert errors.max() < 1e-10


@pytest.mark.parametrize("name", ESTIMATORS)
def test_as_many_products_as_the_dimension_give_the_exact_trace(name):
    estimate = ESTIMATORS[name](lambda v: np.arange(6.0) * v, 6, 7, jax.random.key(0))
    assert tuple(estimate) == (15, 0)


def test_one_probe_and_bad_input():
    key = jax.random.key(0)
    assert ji.trace.estimate(lambda v: v, 5, ji.Gaussian(1), key=key).standard_error == np.inf
    with pytest.raises(ValueError, match="biased"):
        ji.trace.estimate(lambda v: v, 5, ji.TruncatedSVD(2, np.eye(5)), key=key)
    with pytest.raises(ValueError, match="at least 3"):
        ji.trace.hutch_plus_plus(lambda v: v, 5, 2, key=key)
