import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from helpers import Chain, Survey, Tally, assert_close, random_array

import jaxinv as ji
from jaxinv.problem.sample import SketchedData

LOSSES = [ji.Huber(), ji.StudentT()]
ORACLES = {
    ji.Huber: lambda sizes: scipy.special.huber(1.345, sizes),
    ji.StudentT: lambda sizes: scipy.stats.t.logpdf(0, 4) - scipy.stats.t.logpdf(sizes, 4),
}


def spoiled(chain, share=0.05):
    bad = np.random.default_rng(1).uniform(size=chain.data.shape) < share
    return np.where(bad, -3 * chain.data, chain.data)


@pytest.mark.long
@pytest.mark.parametrize(("loss", "complex_"), [(ji.Huber(), True), (ji.StudentT(), False)])
def test_the_objective_and_its_derivatives_match_dense_algebra(loss, complex_):
    chain, weight = Chain(complex_, rank=3), 7.0
    options = {"loss": loss, "regularizer": lambda m: m @ m, "regularization_weight": weight}
    problem, start = chain.problem(noise=0.02, **options), chain.start

    def residual(model):
        return (chain.dense(model) - chain.data).ravel() / 0.02

    misfit = ORACLES[type(loss)](np.abs(residual(start))).sum()
    assert problem.objective(start) == pytest.approx(misfit + weight * start @ start)
    assert problem.objective(start, weight=0.0) == pytest.approx(misfit)
    gradient = jax.jit(jax.grad(lambda model: loss(residual(model)).sum()))(start)
    assert_close(problem.misfit_and_gradient(start, chunk_size=2), (misfit, gradient), 1e-8)

    sizes, J = np.abs(residual(start)), np.asarray(jax.jit(jax.jacfwd(residual))(start))
    weights = (
        np.diff(ORACLES[type(loss)](sizes + np.array([[-1e-6], [1e-6]])), axis=0) / 2e-6 / sizes
    )
    expected = ((J.conj().T * weights) @ J).real @ chain.model
    assert_close(problem.gauss_newton_product(start, chain.model), expected, 1e-6)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_robust_chi2_is_one_at_the_noise_level_whatever_the_outliers(complex_):
    rng = np.random.default_rng(0)
    errors = jnp.asarray(random_array(rng, (400, 400), complex_) / (1 + complex_) ** 0.5)
    sample = SketchedData(None, errors, *map(jnp.asarray, (1.0, 0.0, errors.size)), loss=ji.Huber())
    for size in (0.0, 1e2, 1e8):
        outliers = size * (rng.uniform(size=errors.shape) < 0.02)
        assert sample.summary(outliers + 0 * errors)[1] == pytest.approx(1, abs=0.02)
    assert sample.summary(31 * errors)[1] == pytest.approx(900, rel=0.02)


def test_only_subsets_are_allowed_and_they_are_unbiased():
    chain = Chain()
    problem = chain.problem(loss=ji.StudentT())
    singles = [problem.misfit(chain.start, 7**0.5 * np.eye(7)[:, [j]]) for j in range(7)]
    assert np.mean(singles) == pytest.approx(float(problem.misfit(chain.start)))
    remedy = r"StudentT must see each datum.*ji\.Subset"
    with pytest.raises(ValueError, match=remedy):
        problem.objective(chain.start, np.ones((7, 2)))
    for method in (ji.AdaptiveGaussNewton(), ji.SAA(ji.Rademacher(2))):
        with pytest.raises(ValueError, match=remedy):
            ji.invert(problem, chain.start, method)
    with pytest.raises(ValueError, match=r"robust loss, use ji\.SA\(ji\.Subset"):
        ji.invert(problem, chain.start, ji.Coupled(ji.Gaussian(2)))


@pytest.mark.long
@pytest.mark.parametrize("physics", ["DC", "waves"])
def test_gross_outliers_at_most_double_the_model_error(physics):
    survey = Survey(physics)
    ruined = ji.invert(survey.problem(survey.spoiled), survey.start, ji.GaussNewton(), max_steps=10)
    methods = ji.GaussNewton(), ji.Occam(), ji.LBFGS(), ji.AdaptiveGaussNewton(ji.Subset(4))
    for method in methods:
        clean = survey.error(survey.invert(method).params)
        robust = survey.error(survey.invert(method, survey.spoiled, loss=ji.StudentT()).params)
        print(f"{physics}, {type(method).__name__}: {clean:.3f} clean, {robust:.3f} robust")
        assert robust <= 2 * clean < survey.error(ruined.params)


@pytest.mark.long
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "method",
    [
        ji.GaussNewton(),
        ji.Occam(),
        ji.LBFGS(chunk_size=5),
        ji.SteepestDescent(),
        optax.adam(optax.exponential_decay(0.03, 100, 0.3)),
        ji.SA(ji.Subset(8)),
        ji.Kaczmarz(3),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_optimizer_ignores_outliers_and_counts_its_solves(loss, method):
    chain, tally = Chain(sources=24, receivers=20), Tally(ji.GMRES())
    forward = chain.forward(tally.solver)
    problem = ji.Problem(forward, spoiled(chain), noise=chain.noise, loss=loss, compress=False)
    result = ji.invert(problem, chain.start, method, max_steps=2000)
    assert result.converged
    assert result.solves == tally.columns
    assert re.search(r"[345]\.?\d?% of the data count as outliers", result.message)
    assert_close(result.model, chain.model, 0.01)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.long
def test_the_minimum_for_a_given_weight_is_that_of_the_objective(loss):
    chain = Chain(sources=10, receivers=8)
    options = {"loss": loss, "regularizer": lambda m: m @ m, "regularization_weight": 30.0}
    problem = ji.Problem(chain.forward(), spoiled(chain), noise=chain.noise / 3, **options)
    result = ji.invert(problem, chain.start, ji.GaussNewton(min_progress=1e-7), target=0)
    assert result.status == "minimum_reached"

    def objective(model):
        residual = (chain.dense(model) - spoiled(chain)) / (chain.noise / 3)
        return loss(residual).sum() + 30 * model @ model

    best = scipy.optimize.minimize(jax.jit(jax.value_and_grad(objective)), result.params, jac=True)
    assert objective(result.params) == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.long
def test_a_spectrum_is_estimated_past_outliers():
    chain = Chain(True, sources=24, receivers=20)
    data = (2 - 1j) * chain.data + 1e3 * (spoiled(chain) != chain.data)
    options = {"noise": 3e-3, "estimate_spectrum": True, "loss": ji.StudentT()}
    problem = ji.Problem(chain.forward(), data, **options)
    assert problem.spectrum(chain.model) == pytest.approx(2 - 1j, rel=1e-3)
