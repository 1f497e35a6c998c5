import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import Chain, Tally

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


def coupled_run(**options):
    chain = Chain(sources=24, receivers=8)
    mask = np.random.default_rng(0).uniform(size=(8, 24)) < 0.7
    noise = 0.02 * np.outer(np.linspace(1, 2, 8), np.linspace(1, 3, 24))
    problem = chain.problem(mask=mask, noise=noise, **options)
    method = ji.Coupled(ji.Rademacher(6), ji.GaussNewton(), coupling=2.0, threshold=0.05)
    result = ji.invert(problem, chain.start, method, target=0, max_steps=2)
    return chain, mask, noise, problem, method, result


@pytest.mark.long
def test_intervals_cover_the_misfit_on_the_completed_data():
    chain, _, noise, problem, _, result = coupled_run(compress=False)
    exact = np.sum(((chain.dense(result.params) - result.completed_data) / noise) ** 2) / 2
    run = {"completed_data": result.completed_data}
    found = [
        ji.misfit_interval(problem, result.params, ji.Rademacher(20), key=key, **run)
        for key in KEYS
    ]
    assert 0.92 <= np.mean([exact in interval for interval in found]) <= 0.98
    assert exact > problem.misfit(result.params)


@pytest.mark.long
def test_the_coupled_gap_against_dense_block_descent():
    chain, mask, noise, problem, method, result = coupled_run()
    reference = np.asarray(chain.dense(chain.start))
    data, alpha = (chain.data - reference) / noise, 24 / 6 / 2.0
    tau = 0.05 * np.linalg.norm(mask * data, 2)

    def residual(model, x):
        predicted = chain.receivers @ np.linalg.solve(chain.base + np.diag(model), chain.sources)
        return (predicted - reference) / noise - x

    def objective(model, x):
        completion = tau * np.linalg.norm(x, "nuc") + np.sum((mask * (x - data)) ** 2) / 2
        return alpha * completion + np.sum(residual(model, x) ** 2) / 2

    def shrunk(x, threshold):
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return left * np.maximum(values - threshold, 0) @ right

    model = np.asarray(result.params)
    x = shrunk((np.asarray(result.completed_data) - reference) / noise, tau)
    given = objective(model, x)
    for _ in range(100):
        model = scipy.optimize.least_squares(lambda m, x=x: residual(m, x).ravel(), model).x
        for _ in range(20):
            gradient = alpha * mask * (x - data) - residual(model, x)
            x = shrunk(x - gradient / (alpha + 1), alpha * tau / (alpha + 1))
    least = objective(model, x)

    def gap(size, **options):
        run = {"completed_data": result.completed_data, "start": chain.start} | options
        return ji.optimality_gap(
            problem, result.params, ji.Rademacher(size), method, key=KEYS[0], **run
        )

    exact, sampled = gap(24, runs=2, max_steps=100), gap(6, max_steps=20)
    assert exact.objective.value == pytest.approx(given, rel=1e-4)
    assert exact.gap.value == pytest.approx(given - least, rel=0.01)
    assert given in sampled.objective
    assert sampled.minimum.lower <= least
    assert given - least <= sampled.gap.upper


@pytest.mark.long
def test_the_coupled_gap_counts_every_solve_and_drops_empty_sources():
    chain, tally = Chain(complex_=True), Tally(ji.GMRES(rtol=1e-10))
    mask = (np.random.default_rng(0).uniform(size=(5, 7)) < 0.8) & (np.arange(7) != 3)
    problem = chain.problem(chain.forward(tally.solver), mask=mask)
    completion = ji.completion.MidpointOffset(ji.completion.Factored(slack=0.01))
    method = ji.Coupled(ji.Gaussian(2), completion=completion)
    result = ji.invert(problem, chain.start, method, max_steps=1)
    run = {"key": KEYS[0], "completed_data": result.completed_data}
    found = ji.misfit_interval(problem, result.params, ji.Gaussian(7), **run)
    residual = (chain.dense(result.params) - result.completed_data) / chain.noise
    assert found.value == pytest.approx(np.nansum(np.abs(residual) ** 2) / 2)
    tally.take()
    run |= {"start": chain.start, "runs": 2, "max_steps": 2}
    gap = ji.optimality_gap(problem, result.params, ji.Gaussian(2), method, **run).gap
    assert gap.solves == tally.take()[0]
    assert gap.value > 0


def test_bad_input_for_the_coupled_objective_is_named():
    chain, sketch = Chain(), ji.Gaussian(2)
    point = chain.problem(mask=1 - np.eye(5, 7)), chain.start, sketch
    run = {"key": KEYS[0], "completed_data": chain.data}
    for data, message in ((chain.data.T, "shape"), (np.where(np.eye(5, 7), np.nan, 1), "finite")):
        with pytest.raises(ValueError, match=f"completed_data must .*{message}"):
            ji.misfit_interval(*point, key=KEYS[0], completed_data=data)
    with pytest.raises(ValueError, match="start="):
        ji.optimality_gap(*point, ji.Coupled(sketch), **run)
    with pytest.raises(ValueError, match="as the optimizer"):
        ji.optimality_gap(*point, **run)
    with pytest.raises(ValueError, match="coupling=0"):
        ji.optimality_gap(*point, ji.Coupled(sketch, coupling=0), start=chain.start, **run)


def test_bad_input_is_named():
    chain = Chain()
    problem = chain.problem(regularizer=lambda m: m @ m)
    with pytest.raises(ValueError, match="biased"):
        ji.misfit_interval(problem, chain.start, ji.TruncatedSVD(2, chain.data), key=KEYS[0])
    with pytest.raises(ValueError, match="at least 2"):
        ji.misfit_interval(problem, chain.start, ji.Gaussian(1), key=KEYS[0])
    with pytest.raises(ValueError, match="regularization_weight"):
        ji.optimality_gap(problem, chain.start, ji.Gaussian(2), key=KEYS[0])
