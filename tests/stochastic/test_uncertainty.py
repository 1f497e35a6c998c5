import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import Chain

import jaxinv as ji

KEYS = jax.random.split(jax.random.key(0), 600)


@pytest.mark.parametrize("sketch", [ji.Rademacher(20), ji.Gaussian(20), ji.Subset(20)], ids=type)
@pytest.mark.long
def test_intervals_cover_the_exact_misfit(sketch):
    chain = Chain(complex_=True, sources=50)
    mask = np.random.default_rng(0).uniform(size=(5, 50)) < 0.7
    problem = chain.problem(mask=mask if isinstance(sketch, ji.Subset) else None, compress=False)
    weights = np.asarray(problem.observations.entry_weights)
    exact = np.sum(np.abs(weights * (chain.dense(chain.start) - chain.data)) ** 2) / 2
    found = [ji.misfit_interval(problem, chain.start, sketch, key=key) for key in KEYS]
    assert 0.92 <= np.mean([exact in interval for interval in found]) <= 0.98
    assert found[0].solves == 20


def test_a_sketch_as_large_as_the_rank_gives_the_exact_misfit():
    chain = Chain(rank=3)
    found = ji.misfit_interval(chain.problem(), chain.start, ji.Gaussian(4), key=KEYS[0])
    assert found.lower == found.upper == pytest.approx(chain.problem().misfit(chain.start))
    assert found.solves == 3


def test_symmetric_samples_give_students_interval():
    samples = np.array([1.0, 2, 4, 6, 7])
    found = ji.trace.interval(samples, confidence=0.9)
    expected = scipy.stats.t.interval(0.9, 4, samples.mean(), scipy.stats.sem(samples))
    assert (found.lower, found.upper) == pytest.approx(expected)
    assert len(ji.plot.normality(found)) == 2


@pytest.mark.long
def test_the_gap_bounds_the_true_one_and_falls_toward_the_minimum():
    chain = Chain(sources=40, receivers=8)
    problem = chain.problem(compress=False)
    best = scipy.optimize.least_squares(
        lambda m: np.ravel(chain.dense(m) - chain.data) / chain.noise, chain.start
    )
    near = best.x + 0.01
    gaps = [
        ji.optimality_gap(problem, params, ji.Rademacher(10), key=KEYS[0])
        for params in (near, best.x)
    ]
    assert problem.misfit(near) - best.cost <= gaps[0].gap.upper
    assert 0 < gaps[1].gap.upper < gaps[0].gap.lower
    assert gaps[1].minimum.lower <= best.cost


def test_bad_input_is_named():
    chain = Chain()
    problem = chain.problem(regularizer=lambda m: m @ m)
    with pytest.raises(ValueError, match="biased"):
        ji.misfit_interval(problem, chain.start, ji.TruncatedSVD(2, chain.data), key=KEYS[0])
    with pytest.raises(ValueError, match="at least 2"):
        ji.misfit_interval(problem, chain.start, ji.Gaussian(1), key=KEYS[0])
    with pytest.raises(ValueError, match="regularization_weight"):
        ji.optimality_gap(problem, chain.start, ji.Gaussian(2), key=KEYS[0])
