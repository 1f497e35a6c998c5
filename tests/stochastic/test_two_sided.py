"""Sketches of the receivers, against dense algebra and a count of the solves."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import Chain, Survey, Tally, assert_close

import jaxinv as ji
from jaxinv.problem.iterate import Iterate, evaluate
from jaxinv.problem.linearization import Linearization, linear_model
from jaxinv.stochastic.sampling import draw_sample


def quadratic_model(problem, params, sample):
    """The gradient and the curvature that a step works with."""
    linearization = Linearization(problem, evaluate(Iterate(problem, params), sample), 1, "auto")
    assert linearization.projections and not linearization.product_solves
    seen = linearization.modelled
    return dense(problem.maps, params, linearization.jacobians, seen.sample, seen.simulated)


@eqx.filter_jit
def dense(*arguments):
    (part,), push = linear_model(*arguments)
    (transposed,) = jax.vmap(push)(np.eye(len(arguments[1])))
    weighted = transposed * part.loss_weights
    return weighted @ part.residual, weighted @ transposed.T


def exact_model(problem, params, mix):
    products = jax.vmap(lambda v: problem.gauss_newton_product(params, v, mix))
    return jax.grad(problem.misfit)(params, mix), products(np.eye(len(params)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("complex_", "receivers"),
    [(True, ji.Gaussian(3)), (False, ji.Rademacher(3)), (False, ji.Subset(5))],
)
def test_the_gradient_and_the_curvature_are_unbiased(complex_, receivers):
    chain = Chain(complex_, unknowns=6, sources=4, receivers=9)
    noise = np.linspace(1, 3, 9)[:, None] * np.linspace(1, 2, 4)
    problem, sketch = chain.problem(noise=noise), ji.TwoSided(ji.Gaussian(4), receivers)
    models = [
        quadratic_model(problem, chain.start, draw_sample(problem, sketch, jax.random.key(seed)))
        for seed in range(300)
    ]
    for samples, exact in zip(
        map(np.array, zip(*models, strict=True)),
        exact_model(problem, chain.start, None),
        strict=True,
    ):
        error = samples.std(axis=0) / len(samples) ** 0.5
        assert (abs(samples.mean(axis=0) - exact) <= 4 * error).all()
        assert np.linalg.norm(error) < 0.07 * np.linalg.norm(exact)


MASK = np.random.default_rng(0).random((150, 120)) < 0.7


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"mask": MASK}, {"loss": ji.StudentT(), "noise": 0.1}, {"estimate_spectrum": True}],
    ids=lambda options: next(iter(options)),
)
def test_with_more_mixes_than_sources_the_gradient_is_the_samples_own(options):
    chain, key = Chain(True, unknowns=6, sources=120, receivers=150), jax.random.key(0)
    problem = chain.problem(compress=False, **options)
    sample = draw_sample(problem, ji.TwoSided(ji.Subset(3), ji.Gaussian(4)), key)
    gradient = jax.grad(problem.misfit)(chain.start, ji.Subset(3).draw(key, 120))
    assert_close(quadratic_model(problem, chain.start, sample)[0], gradient, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [ji.GaussNewton(), ji.Occam()])
def test_products_cost_no_solve_and_every_solve_is_counted(optimizer):
    chain, tally = Chain(sources=60, receivers=50), Tally(ji.GMRES(rtol=1e-12))
    problem = chain.problem(chain.forward(tally.solver), compress=False)
    sketch = ji.TwoSided(ji.Gaussian(3), ji.Gaussian(7))
    result = ji.invert(problem, chain.start, ji.SA(sketch, optimizer), target=0, max_steps=1)
    assert result.solves == tally.take()[0] == 3 + 7 + 3
    result = ji.invert(problem, chain.start, ji.Adaptive(sketch, optimizer))
    assert result.solves == tally.take()[0]
    assert result.converged and problem.chi2(result.params) <= 1.2


def wide(physics):
    return Survey(physics, places=np.random.default_rng(0).uniform(0.03, 0.97, (3, 150, 2)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("physics", "penalty"), [("waves", None), ("DC", ji.Smoothness), ("DC", ji.TotalVariation)]
)
def test_the_adaptive_method_finds_the_exact_routes_model(physics, penalty):
    survey = wide(physics)
    regularizer = penalty and penalty(survey.grid)
    exact = survey.invert(ji.GaussNewton(), regularizer=regularizer)
    result = survey.invert(ji.Adaptive(ji.TwoSided(ji.Gaussian(8))), regularizer=regularizer)
    assert survey.problem().chi2(result.params) <= 1.2
    assert survey.error(result.params) < 1.5 * survey.error(exact.params) + 0.02


@pytest.mark.long
def test_several_frequencies_and_physics_in_single_precision():
    with jax.enable_x64(False):
        dc, waves = wide("DC"), wide("waves")
        points = np.random.default_rng(1).uniform(30, 970, (2, 60, 2))
        forward = ji.Helmholtz(waves.grid, [3.0, 4.0], *points, layer=5)
        clean = np.asarray(forward(waves.transform(waves.truth)))
        two = ji.Problem(forward, clean, noise=0.002 * clean.std(), transform=waves.transform)
        joint = ji.Joint([dc.problem(), two])
        result = ji.invert(joint, dc.start, ji.Adaptive(ji.TwoSided(ji.Gaussian(4))))
        assert result.converged and joint.chi2(result.params) <= 1.2
        assert result.params.dtype == np.float32


@pytest.mark.long
def test_an_unreachable_target_ends_on_all_the_data():
    chain = Chain(sources=20, receivers=18)
    problem = chain.problem(compress=False)
    result = ji.invert(problem, chain.start, ji.Adaptive(ji.TwoSided(ji.Gaussian(8))), target=0.5)
    best = ji.invert(problem, chain.start, ji.GaussNewton(), target=0.5)
    assert (result.status, result.history[-1].exact) == ("stalled", True)
    assert result.chi2 == pytest.approx(best.chi2, rel=1e-3)


BAND = abs(np.arange(40)[:, None] - np.arange(40)) < 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": BAND}, r"receivers cannot be mixed.*ji.TwoSided\(ji.Subset"),
        ({"noise": 1 + 9 * BAND}, "receivers cannot be mixed"),
        ({"observe": abs}, "observe= hides them"),
    ],
)
def test_weights_that_would_bias_it_are_refused(options, message):
    problem = Chain(sources=40, receivers=40).problem(compress=False, **options)
    with pytest.raises(ValueError, match=message):
        draw_sample(problem, ji.TwoSided(ji.Subset(4)), jax.random.key(0))


def test_bad_sides():
    with pytest.raises(TypeError, match="receivers"):
        ji.TwoSided(ji.Gaussian(2), 4)
    with pytest.raises(TypeError, match="plain sketch"):
        ji.TwoSided(ji.TwoSided(ji.Gaussian(2)))
