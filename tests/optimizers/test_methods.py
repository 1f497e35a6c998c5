"""Every optimizer under every way to sample."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Chain, Tally, assert_close

import jaxinv as ji

CHAIN = Chain(sources=24, receivers=20)
TALLY = Tally(ji.GMRES())
FORWARD = CHAIN.forward(TALLY.solver, reciprocity=False)
MASK = np.random.default_rng(0).random(CHAIN.data.shape) < 0.7
FOUR, ADAM = ji.Rademacher(4), optax.adam(optax.exponential_decay(0.05, 40, 0.5))
STREAMED = {"chunk_size": 10}
METHODS = {
    "L-BFGS": ji.LBFGS(**STREAMED),
    "steepest descent": ji.SteepestDescent(**STREAMED),
    "Adam": ji.Optax(ADAM, **STREAMED),
    "Kaczmarz": ji.Kaczmarz(6, shuffle=False, average=True),
    "SAA, Gauss-Newton": ji.SAA(FOUR),
    "SAA, L-BFGS": ji.SAA(FOUR, ji.LBFGS(**STREAMED)),
    "SAA, Adam": ji.SAA(FOUR, ADAM),
    "SA, Gauss-Newton": ji.SA(FOUR),
    "SA, Adam": ji.SA(FOUR, ADAM),
    "SA, steepest descent": ji.SA(FOUR, ji.SteepestDescent(**STREAMED)),
    "truncated SVD": ji.SAA(ji.TruncatedSVD(4, CHAIN.data)),
    "adaptive L-BFGS": ji.Adaptive(optimizer=ji.LBFGS(**STREAMED), cross_validation="aggressive"),
    "adaptive Adam": ji.Adaptive(optimizer=ADAM, cross_validation="relaxed"),
    "theorem checks": ji.AdaptiveGaussNewton(checks="theorem", test=ji.StoppingTest(hard=False)),
}
MASKED_METHODS = {
    "masked Kaczmarz": ji.Kaczmarz(6, average=True),
    "masked SA": ji.SA(ji.Subset(4)),
    "masked adaptive": ji.AdaptiveGaussNewton(sketch=ji.Subset(4)),
    "masked L-BFGS": ji.LBFGS(**STREAMED),
}


@pytest.mark.parametrize("name", METHODS | MASKED_METHODS)
def test_reaches_the_target_and_counts_its_solves(name):
    mask = MASK if name in MASKED_METHODS else np.ones_like(MASK)
    problem = CHAIN.problem(FORWARD, mask=mask, compress=False)
    TALLY.take()
    result = ji.invert(
        problem, CHAIN.start, (METHODS | MASKED_METHODS)[name], target=2, max_steps=3000
    )
    assert result.converged
    assert (
        np.mean(np.asarray(CHAIN.dense(result.model) - CHAIN.data)[mask] ** 2) <= 2 * CHAIN.noise**2
    )
    assert result.solves == TALLY.columns


@pytest.mark.long
def test_lbfgs_finds_the_minimum_of_gauss_newton_and_lowers_a_weight():
    def roughness(model):
        return jnp.sum(jnp.diff(model) ** 2)

    problem = CHAIN.problem(FORWARD, regularizer=roughness, regularization_weight=1e4)
    newton, lbfgs = (
        ji.invert(problem, CHAIN.start, method(min_progress=1e-12), target=0, max_steps=300)
        for method in (ji.GaussNewton, ji.LBFGS)
    )
    assert lbfgs.status == newton.status == "minimum_reached"
    assert_close(lbfgs.model, newton.model, 1e-5)

    cooled = CHAIN.problem(FORWARD, regularizer=roughness)
    result = ji.invert(cooled, CHAIN.start, ji.LBFGS(), target=0.5, max_steps=300)
    assert result.status == "stalled"
    assert result.chi2 < 1.2
    assert result.history[-1].regularization_weight < result.history[1].regularization_weight
    with pytest.raises(ValueError, match="Give the problem a regularization_weight"):
        ji.invert(cooled, CHAIN.start, ji.SA(FOUR, ADAM))


def test_an_optax_step_is_that_of_a_loop_by_hand_and_averaging_does_not_feed_back():
    problem, rate = CHAIN.problem(FORWARD, compress=False), 1e-7
    result = ji.invert(problem, CHAIN.start, ji.Optax(optax.sgd(rate), **STREAMED), max_steps=1)
    assert_close(result.params - CHAIN.start, -rate * jax.grad(problem.misfit)(CHAIN.start), 1e-6)

    iterates = []
    plain, averaged = (ji.SA(FOUR, optax.sgd(rate), average=average) for average in (False, True))
    options = {"target": 0, "max_steps": 6}
    ji.invert(problem, CHAIN.start, plain, callback=lambda _, p: iterates.append(p), **options)
    weights = [k * (k + 1) * (k + 2) for k in range(7)]
    average = ji.invert(problem, CHAIN.start, averaged, **options).params
    assert_close(average, np.average(iterates, axis=0, weights=weights), 1e-12)


@pytest.mark.parametrize("rate", [1e-4, 1e3])
def test_a_diverging_run_keeps_its_last_finite_model(rate):
    problem = CHAIN.problem(FORWARD, transform=lambda params: params + 0 * jnp.exp(abs(params)))
    method = ji.SA(FOUR, optax.chain(optax.sgd(rate), optax.trace(2.0)))
    with pytest.warns(RuntimeWarning, match="smaller steps"):
        result = ji.invert(problem, CHAIN.start, method)
    assert result.status == "diverged"
    assert np.isfinite(problem.misfit(result.params))


def test_kaczmarz_visits_every_source_once_a_cycle():
    problem, key = CHAIN.problem(FORWARD), jax.random.key(0)
    for shuffle in (False, True):
        method = ji.Kaczmarz(5, shuffle=shuffle)
        state = method.begin(problem, CHAIN.start, key)
        mixes = [method.sample(problem, state._replace(steps=i), key)[0].mix for i in range(6)]
        order = np.concatenate([np.argmax(mix, axis=0) for mix in mixes[:5]]).tolist()
        assert sorted(order) == list(range(24))
        assert (order == sorted(order)) != shuffle
        assert_close(mixes[5], mixes[0], 0)


def test_a_fixed_sample_that_is_too_small_does_not_pass_for_success():
    chain = Chain(sources=24, receivers=5)
    result = ji.invert(chain.problem(), chain.start, ji.SAA(ji.TruncatedSVD(1, chain.data)))
    assert result.chi2 > 1.2
    assert (result.status, result.history[-1].exact) == ("stalled", True)


def test_compare_keeps_monitoring_apart():
    problem = CHAIN.problem(FORWARD, compress=False)
    methods = {name: METHODS[name] for name in ("L-BFGS", "SA, Adam")}
    TALLY.take()
    comparison = ji.compare(
        problem,
        CHAIN.start,
        methods,
        runs=2,
        model_error=lambda model: np.linalg.norm(model - CHAIN.model),
        max_solves=200,
    )
    runs = [run for runs in comparison.runs.values() for run in runs]
    assert TALLY.columns == sum(run.result.solves + run.monitoring_solves for run in runs)
    assert runs[0].monitoring_solves == 0 < runs[2].monitoring_solves
    assert runs[2].model_error[-1] != runs[3].model_error[-1]
    exact = np.mean((CHAIN.dense(runs[2].result.model) - CHAIN.data) ** 2) / CHAIN.noise**2
    assert runs[2].chi2[-1] == pytest.approx(float(exact), rel=1e-5)
    assert [row["method"] for row in comparison.table] == list(methods)
    assert comparison.table[1]["solves"] == 200
    assert len(str(comparison).splitlines()) == 3
    assert [len(ax.lines) for ax in comparison.plot()] == [5, 4]
