import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Chain, Tally

import jaxinv as ji


def noisy_problem(forward, truth, level, white, transform=None):
    clean = np.asarray(forward(truth))
    noise = level * clean.std()
    return ji.Problem(forward, clean + noise * white, noise=noise, transform=transform or ji.Log())


@pytest.mark.parametrize("contrast", [1e2, 1e3, 1e4])
def test_a_resistive_disc_is_fitted(square, contrast):
    truth = np.where(square.distance < 0.2, 1 / contrast, 1.0)
    problem = noisy_problem(square.forward, truth, 1e-3, square.white)
    result = ji.invert(problem, square.start, ji.GaussNewton())
    assert result.converged
    assert result.model.min() > 0.01 / contrast


def test_a_start_at_which_the_data_hardly_respond(square):
    problem = noisy_problem(square.forward, np.full((12, 12), 1e-3), 3e-3, square.white)
    for level in (3, 9):
        assert ji.invert(problem, square.start + level, ji.GaussNewton()).converged


def test_a_start_beside_one_bound_is_not_thrown_to_the_other(square):
    bounds = ji.Bounded(0.5, 10.0)
    for level in (0.5001, 0.51):
        start = bounds.inverse(np.full((12, 12), level))
        assert ji.invert(square.problem(transform=bounds), start, ji.GaussNewton()).converged


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("method", [ji.GaussNewton(), ji.AdaptiveGaussNewton()])
def test_a_family_of_contrasts_and_noise_levels(method):
    layouts = itertools.product([((16, 16), 40), ((7, 7, 7), 30)], [False, True, False])
    cases, reached = list(itertools.product(layouts, [-4, -3, -2, -1, 1, 2, 3, 4])), 0
    for seed, (((shape, count), on_walls), exponent) in enumerate(cases):
        rng, ndim, grid = np.random.default_rng(seed), len(shape), ji.Grid(shape, 1 / shape[0])
        points = rng.uniform(size=(3, count, ndim))
        if on_walls:
            axes, sides = (rng.integers(n, size=(3, count, 1)) for n in (ndim, 2))
            np.put_along_axis(points, axes, sides, 2)
        offsets = zip(grid.centers, rng.uniform(0.3, 0.7, ndim), strict=True)
        inside = sum((x - middle) ** 2 for x, middle in offsets) < rng.uniform(0.18, 0.3) ** 2
        problem = noisy_problem(
            ji.DCResistivity(grid, (points[0], points[1]), points[2]),
            np.where(inside, 10.0**exponent, 1),
            np.exp(rng.uniform(np.log(0.001), np.log(0.05))),
            rng.normal(size=(count, count)),
        )
        result = ji.invert(problem, np.zeros(shape), method)
        reached += result.converged and problem.chi2(result.params) <= 1.2
    assert reached >= 0.95 * len(cases) >= 0.95 * 40


def test_the_path_predicts_what_the_dense_linearization_gives(square):
    problem, start = square.problem(), jnp.asarray(square.start)
    method = ji.GaussNewton(cg_steps=11, cg_rtol=1e-9)
    state, _ = method.init(problem, start, 0.0, jax.random.key(0))
    direction = method.subproblem(state, 0.0).direction
    residual = (np.asarray(square.forward(np.ones((12, 12)))) - square.data) / 1e-3
    for radius in (0.01, 0.3, 0.8, np.inf):
        step = direction.path.within(radius)
        move = (step.weights @ np.asarray(direction.steps)).reshape(12, 12)
        ahead, behind = (np.asarray(square.forward(np.exp(h * move))) for h in (1e-5, -1e-5))
        linearized = residual + (ahead - behind) / 2e-5 / 1e-3
        assert step.decrease == pytest.approx(np.sum(residual**2 - linearized**2) / 2, rel=1e-6)
        assert np.abs(move).max() <= radius * (1 + 1e-12)
        assert step.is_cut == (radius < np.inf)


def test_only_a_curved_transform_limits_how_far_a_positive_model_moves():
    forward = ji.ForwardModel(lambda m, u: u / m, np.eye(3), np.eye(3), solver=ji.CG())  # F = m

    def steps(transform, start):
        problem = ji.Problem(forward, 1e4 * np.eye(3), noise=1.0, transform=transform)
        result = ji.invert(problem, np.full(3, start), ji.GaussNewton())
        assert result.converged
        return result.steps

    assert steps(lambda params: 3 * params, 0.1) == 1
    assert 3 <= steps(jnp.exp, 0.0) <= 8


def test_corrections_and_rejected_trials_are_counted():
    chain, tally = Chain(), Tally(ji.GMRES())
    problem = chain.problem(chain.forward(tally.solver, reciprocity=False), transform=jnp.sinh)
    result = ji.invert(problem, jnp.full(12, 4.0), ji.GaussNewton(), max_steps=6)
    assert tally.set_ups > len(result.history)
    assert result.solves == tally.columns
