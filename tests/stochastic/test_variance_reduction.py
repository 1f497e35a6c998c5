"""SVRG and importance sampling, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import Chain, Tally, assert_close

import jaxinv as ji
from jaxinv.problem.iterate import Iterate

CHAIN = Chain(unknowns=4, sources=24, receivers=10)


def damping(model):
    return jnp.sum((model - 1.5) ** 2) / 2


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), ji.GaussNewton(), ji.SteepestDescent()])
def test_svrg_reaches_the_minimizer_where_sa_keeps_jumping(optimizer):
    data = CHAIN.data + 0.1 * np.random.default_rng(1).normal(size=CHAIN.data.shape)
    options = {"regularizer": damping, "regularization_weight": 3.0, "compress": False}
    problem = ji.Problem(CHAIN.forward(), data, noise=1.0, **options)

    def residuals(model):
        return np.append(CHAIN.dense(model) - data, 3**0.5 * (model - 1.5))

    best = scipy.optimize.least_squares(residuals, CHAIN.start, xtol=1e-14, ftol=1e-14).x
    sketch = ji.Rademacher(6)
    methods = ji.SVRG(sketch, optimizer), ji.SA(sketch, optimizer, average=False)
    reduced, plain = (ji.invert(problem, CHAIN.start, each, target=0) for each in methods)
    assert_close(reduced.params, best, 1e-6)
    assert np.linalg.norm(plain.params - best) > 1e-3
    assert reduced.history[-1].regularization_weight == 3


def test_svrg_starts_an_epoch_along_the_exact_gradient():
    problem = CHAIN.problem(noise=1.0, compress=False)
    method = ji.SVRG(ji.Subset(2), optax.sgd(0.01))
    result = ji.invert(problem, CHAIN.start, method, target=0, max_steps=1)
    gradient = jax.grad(lambda model: jnp.sum((CHAIN.dense(model) - CHAIN.data) ** 2) / 2)
    assert_close(CHAIN.start - result.params, 0.01 * gradient(CHAIN.start), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [None, ji.GaussNewton()])
def test_svrg_undoes_the_epochs_in_which_a_small_sample_misleads_it(optimizer):
    example = ji.examples.dc_square(jax.random.key(0), cells=12)
    method = ji.SVRG(ji.Rademacher(4), optimizer)
    result = ji.invert(example.problem, example.start, method, max_steps=90)
    exact = [record.chi2 for record in result.history if record.exact]
    assert exact == sorted(exact, reverse=True) and exact[-1] < exact[0] / 10
    assert example.problem.chi2(result.params) == pytest.approx(exact[-1])


def test_svrg_refuses_a_weight_that_changes():
    with pytest.raises(ValueError, match="Give the problem a regularization_weight"):
        ji.invert(CHAIN.problem(regularizer=damping), CHAIN.start, ji.SVRG(ji.Subset(2)))


@pytest.mark.long
@pytest.mark.parametrize("method", [ji.SVRG(ji.Gaussian(6)), ji.ImportanceSampling(6)])
def test_they_reach_the_target_and_count_every_solve(method):
    tally = Tally(ji.GMRES(rtol=1e-12))
    problem = CHAIN.problem(CHAIN.forward(tally.solver), compress=False)
    result = ji.invert(problem, CHAIN.start, method)
    assert result.solves == tally.take()[0]
    assert result.converged and problem.chi2(result.params) <= 1.2


def test_a_subset_with_probabilities_is_unbiased_and_can_have_no_variance():
    shares, keys = np.array([1.0, 2, 5, 12]), jax.random.split(jax.random.key(0), 4000)
    mixes = jax.vmap(lambda key: ji.Subset(3, probabilities=shares).draw(key, 4))(keys)
    assert_close(np.mean(mixes @ mixes.mT, axis=0), np.eye(4), 0.05)
    np.testing.assert_allclose(np.einsum("s,nsk->n", shares, mixes**2), 20)
    with pytest.raises(ValueError, match=r"probabilities\[1\] is 0"):
        ji.Subset(2, probabilities=np.array([1, 0, 1]))
    with pytest.raises(ValueError, match="one for each source"):
        ji.Subset(2, probabilities=shares).draw(keys[0], 5)


MASK = np.random.default_rng(0).random(CHAIN.data.shape) < 0.7


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"mask": MASK}, marks=pytest.mark.long),
        pytest.param({"observe": lambda data: data, "compress": False}, marks=pytest.mark.long),
    ],
    ids=["compressed", "masked", "mapped"],
)
def test_sources_are_drawn_by_the_norms_of_their_residuals(options):
    problem = CHAIN.problem(**options)
    snapshot = ji.ImportanceSampling(2).snapshot(problem, Iterate(problem, CHAIN.start))
    residual = (CHAIN.dense(CHAIN.start) - CHAIN.data) * options.get("mask", 1)
    norms = np.linalg.norm(residual, axis=0)
    assert_close(snapshot[0], [0.25 + 0.75 * norms / norms.mean()], 1e-8)


@pytest.mark.long
def test_a_doubling_sample_ends_on_all_the_data_and_at_their_minimizer():
    data = CHAIN.data + 0.1 * np.random.default_rng(1).normal(size=CHAIN.data.shape)
    problem = ji.Problem(CHAIN.forward(), data, noise=1.0, compress=False)
    method = ji.SA(ji.Subset(4), ji.GaussNewton(min_progress=1e-9), average=False, doubling=2)
    result = ji.invert(problem, CHAIN.start, method, target=0)
    assert [record.sample_size for record in result.history[1:8]] == [4, 4, 8, 8, 16, 16, 24]
    assert result.status != "out_of_steps"
    best = scipy.optimize.least_squares(lambda m: (CHAIN.dense(m) - data).ravel(), CHAIN.start).x
    assert_close(result.params, best, 1e-4)
