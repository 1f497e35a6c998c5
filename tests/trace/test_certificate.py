import numpy as np
import pytest
import scipy.stats

from jaxinv.trace.certificate import frobenius_estimate, margin

SPECTRA = {
    "rank one": [1.0],
    "rank three": [1.0] * 3,
    "a spike on noise": [10.0] + [1.0] * 99,
    "decaying": 1 / np.arange(1, 101),
    "full rank": [1.0] * 100,
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("size", "delta"), [(2, 0.5), (9, 0.3), (64, 0.1)])
def test_the_bound_fails_at_most_delta_of_the_time(name, size, delta):
    eigenvalues, rng = np.array(SPECTRA[name]), np.random.default_rng(0)
    trials = np.sqrt(eigenvalues)[:, None] * rng.normal(size=(1000, len(eigenvalues), size))
    norms = np.array([frobenius_estimate(images) for images in trials])
    bounds = np.sum(trials**2, axis=(1, 2)) / size + margin(size, delta) * norms
    assert np.sum(bounds < eigenvalues.sum()) <= scipy.stats.binom.ppf(0.999, 1000, delta)
    squares = norms**2 / np.sum(eigenvalues**2)
    assert abs(squares.mean() - 1) < 4 * scipy.stats.sem(squares)
