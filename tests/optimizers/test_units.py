"""Results depend neither on the parameters' units nor much on gross outliers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji

GRID = ji.Grid((8, 8), 1 / 8)
START = {"field": np.zeros(GRID.shape), "level": np.zeros(())}


class Levelled(eqx.Module):
    unit: np.ndarray

    def __call__(self, params):
        return jnp.exp(params["field"] + params["level"] / self.unit)


@pytest.fixture(scope="module")
def problem_in():
    rng, (x, z) = np.random.default_rng(0), GRID.centers
    a, b, receivers = rng.uniform(size=(3, 12, 2))
    forward = ji.DCResistivity(GRID, (a, b), receivers)
    data = forward(np.exp(1 + 0.7 * np.exp(-20 * ((x - 0.4) ** 2 + (z - 0.6) ** 2))))
    data += 1e-3 * rng.normal(size=data.shape)
    penalty = {"regularizer": {"field": ji.Smoothness(GRID)}, "regularization_weight": 10.0}
    return lambda unit: ji.Problem(
        forward, data, noise=1e-3, transform=Levelled(np.array(unit)), **penalty
    )


@pytest.fixture(scope="module")
def least(problem_in):
    problem = problem_in(1.0)
    return float(problem.objective(ji.invert(problem, START, target=0).params))


RUNS = {
    "Gauss-Newton": lambda problem, **given: ji.invert(
        problem, START, ji.GaussNewton(**given), target=0
    ),
    "Occam": lambda problem, **given: ji.invert(problem, START, ji.Occam(**given), target=0),
    "L-BFGS": lambda problem, **given: ji.invert(
        problem, START, ji.LBFGS(**given), target=0, max_steps=1000
    ),
    "minimize": lambda problem, **given: ji.minimize(problem, START, **given),
}
NAMES = [pytest.param(name, marks=[pytest.mark.long] * (name != "Gauss-Newton")) for name in RUNS]


@pytest.mark.parametrize("name", NAMES)
def test_the_minimum_is_found_in_any_units(name, problem_in, least):
    for unit in 1e-9, 1e-3, 1e9:
        result = RUNS[name](problem := problem_in(unit))
        assert result.converged
        assert float(problem.objective(result.params)) == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize("name", [each for each in NAMES if each.values != ("Occam",)])
def test_without_a_preconditioner_no_other_point_passes_for_the_minimum(name, problem_in, least):
    result = RUNS[name](problem := problem_in(1e-9), preconditioner=None)
    assert not result.converged or problem.objective(result.params) <= 1.01 * least


def test_the_entries_of_one_vector_may_differ_in_their_units():
    truth, mix = np.array([2e-9, 3.0, 5e7]), np.array([1e9, 1, 1e-7])
    forward = ji.ForwardModel(lambda m, u: mix * m * u, np.eye(3), np.eye(3))
    problem = ji.Problem(forward, forward(truth), noise=1e-6)
    result = ji.invert(problem, truth * [0.7, 1.4, 0.8])
    assert result.converged
    np.testing.assert_allclose(result.params, truth, rtol=1e-4)


def test_a_transform_without_a_tangent_still_serves_a_gradient_method():
    transform = jax.custom_vjp(jnp.exp)
    transform.defvjp(lambda p: (jnp.exp(p), p), lambda p, g: (jnp.exp(p) * g,))
    forward = ji.ForwardModel(lambda m, u: m * u, np.eye(2), np.eye(2))
    penalty = {"regularizer": lambda p: p @ p, "regularization_weight": 1e-3}
    problem = ji.Problem(forward, np.diag([0.5, 0.25]), noise=0.01, transform=transform, **penalty)
    result = ji.invert(problem, np.zeros(2), ji.LBFGS(), target=0)
    np.testing.assert_allclose(result.model, [2, 4], rtol=1e-3)


@pytest.mark.parametrize("loss", [ji.StudentT(), ji.Huber()], ids=["Student", "Huber"])
def test_gross_outliers_at_most_double_the_model_error(loss):
    grid = ji.Grid((16, 14), 1 / 16)
    x, z = grid.centers
    truth = np.log(1 + 3 * np.exp(-25 * ((x - 0.55) ** 2 + (z - 0.4) ** 2)))

    def error(forward, data, loss):
        problem = ji.Problem(forward, data, noise=1e-3, transform=ji.Log(), loss=loss)
        return np.linalg.norm(ji.invert(problem, 0 * x, ji.GaussNewton()).params - truth)

    for rng in map(np.random.default_rng, range(1, 13)):
        a, b, receivers = rng.uniform(0, 0.85, (3, 40, 2))
        forward = ji.DCResistivity(grid, (a, b), receivers)
        data = np.asarray(forward(np.exp(truth))) + 1e-3 * rng.normal(size=(40, 40))
        spoiled = data + 0.2 * (rng.uniform(size=data.shape) < 0.02)
        assert error(forward, spoiled, loss) <= 2 * error(forward, data, ji.LeastSquares())


def test_moderate_outliers_do_not_make_a_robust_fit_overfit():
    grid = ji.Grid((12, 12), 1 / 12)
    x, z = grid.centers
    truth = np.log(1 + 4 * np.exp(-30 * ((x - 0.4) ** 2 + (z - 0.6) ** 2)))
    for rng in map(np.random.default_rng, range(100, 108)):
        a, b, receivers = rng.uniform(size=(3, 24, 2))
        forward = ji.DCResistivity(grid, (a, b), receivers)
        data = np.asarray(forward(np.exp(truth))) + 1e-3 * rng.normal(size=(24, 24))
        spoiled = data + 1e-2 * rng.normal(size=data.shape) * (rng.uniform(size=data.shape) < 0.1)
        errors = [
            np.linalg.norm(
                ji.invert(
                    ji.Problem(forward, d, noise=1e-3, transform=ji.Log(), loss=loss), 0 * x
                ).params
                - truth
            )
            for d, loss in [(data, None), (spoiled, ji.StudentT()), (spoiled, ji.Huber())]
        ]
        assert max(errors[1:]) <= 2 * errors[0]


@pytest.mark.parametrize("name", [each for each in NAMES if each.values != ("Occam",)])
def test_a_large_leaf_in_mixed_units_ends_at_its_minimum_or_in_no_success(name):
    units = np.where(np.arange(16) < 8, 1, 1e-9)
    forward = ji.ForwardModel(lambda m, u: m * u + 0.1 * u.sum(), np.eye(16), np.eye(16))
    problem = ji.Problem(
        forward,
        forward(np.full(16, np.e)),
        noise=1e-3,
        transform=lambda p: jnp.exp(units * p),
        regularizer=lambda p: 1 + jnp.sum((units * p - 1) ** 2),  # The least objective is 1.
        regularization_weight=1,
    )
    if name == "minimize":
        result = ji.minimize(problem, np.zeros(16))
    else:
        method = ji.LBFGS() if name == "L-BFGS" else ji.GaussNewton()
        result = ji.invert(problem, np.zeros(16), method, target=0)
    assert not result.converged or problem.objective(result.params) <= 1.01
