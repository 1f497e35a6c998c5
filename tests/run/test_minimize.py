import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Bayesian, Chain, Tally, assert_close, random_array

import jaxinv as ji

GRID = ji.Grid((8, 8), 1 / 8)
MESH = ji.Mesh.from_grid(ji.Grid((6, 6), 1 / 6))
PENALTIES = {
    "prior": lambda g, t: ji.MaternPrior(g, std=0.5 + t[0], length=0.4 + t[1], mean=t[2]),
    "smooth": lambda g, t: (1 + t[0]) * ji.Smoothness(g, length=0.4 + t[1], reference=t[2]),
    "edges": lambda g, t: ji.TotalVariation(g, smoothing=0.1 + t[0], weights=3 + t[1] + t[2]),
}


@pytest.mark.parametrize(
    ("penalty", "grid", "waves"),
    [
        ("prior", GRID, False),
        pytest.param("prior", GRID, True, marks=pytest.mark.long),
        pytest.param("smooth", MESH, False, marks=pytest.mark.long),
        pytest.param("edges", GRID, False, marks=pytest.mark.long),
    ],
)
def test_implicit_derivatives_match_differences_of_whole_inversions(penalty, grid, waves):
    case = Bayesian(grid, waves)
    change = case.noise * random_array(np.random.default_rng(2), case.data.shape, waves)

    def loss(t):  # three of the regularizer's parameters, its weight and the data
        options = {"regularizer": PENALTIES[penalty](grid, t), "regularization_weight": 1 + t[3]}
        found = ji.minimize(case.problem(case.data + t[4] * change, **options), case.start)
        return jnp.sum(jnp.sin(found.model))

    both = jax.jit(jax.value_and_grad(loss))
    slopes = [(both(step)[0] - both(-step)[0]) / 2e-4 for step in 1e-4 * np.eye(5)]
    print(np.abs(both(np.zeros(5))[1] / np.array(slopes) - 1).max())
    np.testing.assert_allclose(both(np.zeros(5))[1], slopes, rtol=1e-4)


@pytest.mark.long
def test_it_finds_the_minimum_of_invert_and_counts_its_solves():
    chain, tally = Chain(complex_=True), Tally(ji.GMRES(rtol=1e-12))
    options = {"regularizer": lambda p: jnp.sum(p**2), "regularization_weight": 10.0}
    expected = ji.invert(chain.problem(**options), chain.start, target=0)
    for reciprocity in False, True:
        problem = chain.problem(chain.forward(tally.solver, reciprocity=reciprocity), **options)
        found = jax.block_until_ready(ji.minimize(problem, chain.start))
        assert found.converged
        assert found.solves == tally.take()[0]
        assert_close(found.params, expected.params, 1e-3)
        assert found.chi2_history[-1] == pytest.approx(expected.chi2, rel=1e-2)


@pytest.mark.long
def test_sixteen_runs_under_vmap_and_scan_equal_a_loop():
    case, rng = Bayesian(GRID, count=24), np.random.default_rng(0)
    data = np.array([case.simulate(p, rng) for p in case.prior.sample(jax.random.key(0), 16)])
    keys = jax.random.split(jax.random.key(0), 16)

    def of_data(data):
        return ji.minimize(case.problem(data), case.start).params

    def of_key(key):
        options = {"max_steps": 5, "cg_steps": 5, "sketch": ji.Rademacher(4), "key": key}
        return ji.minimize(case.problem(), case.start, **options).params

    for run, inputs in (of_data, data), (of_key, keys):
        looped = np.array([run(each) for each in inputs])
        assert np.ptp(looped, axis=0).max() > 0.01
        assert_close(jax.jit(jax.vmap(run))(inputs), looped, 1e-6)
        assert_close(
            jax.lax.scan(lambda _, x, run=run: (None, run(x)), None, inputs)[1], looped, 1e-6
        )


@pytest.mark.long
@pytest.mark.parametrize("sketch", [ji.Subset(8), ji.TwoSided(ji.Gaussian(6))])
def test_sketched_steps_fit_without_a_regularizer(square, sketch):
    found = ji.minimize(square.problem(), square.start, sketch=sketch, max_steps=12)
    assert found.steps == 12
    assert square.problem().chi2(found.params) < square.problem().chi2(square.start) / 100


def test_what_is_no_minimum_has_no_derivative():
    chain = Chain()

    def total(data, **options):
        problem = ji.Problem(chain.forward(), data, noise=chain.noise)
        return ji.minimize(problem, chain.start, **options).params.sum()

    with pytest.raises((eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError), match="not reach"):
        jax.grad(total)(chain.data, max_steps=1)
    with pytest.raises(TypeError, match="sketched run"):
        jax.grad(total)(chain.data, sketch=ji.Gaussian(2))
    with pytest.raises(ValueError, match="needs the regularization_weight"):
        ji.minimize(chain.problem(regularizer=jnp.sum), chain.start)


@pytest.mark.long
def test_float32_converges_and_has_the_same_gradient():
    def gradients():
        case, rng = Bayesian(GRID, level=0.05), np.random.default_rng(0)
        data = np.array([case.simulate(case.start, rng) for _ in range(8)])
        total = jax.grad(lambda d: jnp.sum(ji.minimize(case.problem(d), case.start).params ** 2))
        return np.asarray(jax.vmap(total)(data))

    with jax.enable_x64(False):
        single = gradients()
    assert single.dtype == np.float32
    assert_close(single, gradients(), 0.02)
