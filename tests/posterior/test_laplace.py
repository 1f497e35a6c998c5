import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import Bayesian, Chain, Tally, assert_close

import jaxinv as ji
from jaxinv.linalg.nystrom import nystrom

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = ji.Grid((12, 12), 1 / 12)


@functools.cache
def fitted(name):
    grid = {"mesh": ji.Mesh.from_grid(GRID), "fine": ji.Mesh.from_grid(ji.Grid((34, 34), 1 / 34))}
    case = Bayesian(grid.get(name, GRID), waves=name == "waves")
    params = ji.invert(case.problem(), case.start).params
    return case, params, ji.laplace(case.problem(), params, key=jax.random.key(1))


@pytest.mark.parametrize(
    "name", ["grid", "waves", *(pytest.param(n, marks=pytest.mark.long) for n in ("mesh", "fine"))]
)
def test_it_matches_dense_algebra(name):
    case, params, posterior = fitted(name)
    data, prior = case.precisions(params)
    covariance = np.linalg.inv(data + prior)
    errors = np.ravel(posterior.std) / np.diag(covariance) ** 0.5 - 1
    print(f"{name}: deviations err by up to {np.abs(errors).max():.2%}")
    assert np.abs(errors).max() < 0.02
    values = scipy.linalg.eigvalsh(data, prior)[::-1]
    np.testing.assert_allclose(1 + posterior.eigenvalues, 1 + values[: posterior.rank], rtol=0.1)
    assert_close(np.ravel(posterior.resolution), np.diag(covariance @ data), 0.05)
    assert_close(np.ravel(posterior.covariance(params)), covariance @ np.ravel(params), 0.05)
    samples = posterior.sample(jax.random.key(0), 4000)
    assert_close(samples.std(axis=0), posterior.std, 0.03)
    assert_close(posterior.unwhiten(posterior.whiten(samples[0])), samples[0], 1e-8)


@pytest.mark.parametrize(
    "values",
    [
        1e9 * 0.8 ** np.arange(400),
        100.0 * (np.arange(400) < 150),
        30 / np.arange(1, 401),
        [0] * 400,
    ],
    ids=["steep", "flat", "slow", "zero"],
)
def test_the_eigensolver_meets_its_tolerance(values):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(400, 400)))[0]
    matrix = basis * values @ basis.T
    found = nystrom(lambda rows: rows @ matrix, lambda _: rng.normal(size=(32, 400)), 0.1, 400)
    approximation = found.vectors.T * found.values @ found.vectors
    ratios = scipy.linalg.eigvalsh(np.eye(400) + matrix, np.eye(400) + approximation)
    assert 1 - 1e-4 < ratios.min() <= ratios.max() < 1.12
    assert found.products <= 2 * np.sum(np.asarray(values) > 0.1) + 64  # half are power steps


@pytest.mark.parametrize("reciprocity", [False, True])
def test_it_counts_its_solves_and_takes_several_entries(reciprocity):
    chain, tally = Chain(), Tally(ji.GMRES(rtol=1e-12))
    priors = {"level": ji.NormalPrior(std=0.3, mean=1.5), "rest": 4 * ji.NormalPrior(std=0.6)}
    options = {"transform": lambda p: p["level"] + p["rest"], "regularizer": priors}
    start = {"level": 1.5, "rest": np.zeros(12)}
    params = ji.invert(chain.problem(**options), start).params
    problem = chain.problem(chain.forward(tally.solver, reciprocity=reciprocity), **options)
    posterior = ji.laplace(problem, params)
    jax.block_until_ready(posterior.std)
    assert posterior.solves == tally.take()[0]
    rows = jax.jacfwd(chain.dense)(problem.model(params)).reshape(-1, 12) / chain.noise
    rows = np.column_stack([rows.sum(axis=1), rows])
    std = np.diag(np.linalg.inv(rows.T @ rows + np.eye(13) / 0.09)) ** 0.5
    assert_close(posterior.std, {"level": std[0], "rest": std[1:]}, 1e-4)


@pytest.mark.long
def test_sketches_approach_the_exact_deviations():
    case = Bayesian(GRID, count=200, level=0.3)
    params = ji.invert(case.problem(), case.start).params
    exact = ji.laplace(case.problem(), params)
    for sketch in ji.Rademacher(48), ji.TwoSided(ji.Gaussian(48)):
        sketched = ji.laplace(case.problem(), params, sketch=sketch)
        assert_close(sketched.std, exact.std, 0.05)
        assert sketched.solves < exact.solves


@pytest.mark.long
def test_a_joint_problem_adds_its_parts():
    case, params, whole = fitted("grid")
    mask = np.arange(64).reshape(8, 8) % 3 == 0
    parts = [case.problem(mask=each, regularizer=None) for each in (mask, ~mask)]
    joint = ji.Joint(parts, regularizer=case.prior)
    assert_close(ji.laplace(joint, params).std, whole.std, 0.01)
    assert ji.randomize_then_optimize(joint, whole, 2).converged.all()


def test_it_warns_far_from_the_minimum_and_when_it_is_cut_off():
    case, params, posterior = fitted("grid")
    with pytest.warns(UserWarning, match="far from a minimum"):
        ji.laplace(case.problem(), case.start)
    with pytest.warns(UserWarning, match="cut off at a rank of 10"):
        assert ji.laplace(case.problem(), params, max_rank=10).rank == 10
    ji.laplace(case.problem(), params, max_rank=int(np.sum(posterior.eigenvalues > 0.02)))


def test_what_has_no_posterior_is_refused():
    case, params, _ = fitted("grid")
    smooth = {"regularizer": ji.Smoothness(GRID), "regularization_weight": 1.0}
    refused = {
        "params has none": case.problem(regularizer=None),
        "which Smoothness is not": case.problem(**smooth),
        "has 2 priors": ji.Joint([case.problem(), case.problem()]),
        "weight must be positive": case.problem(regularization_weight=0.0),
        "Give the problem noise=": ji.Problem(case.forward, case.data, regularizer=case.prior),
        "all real or all complex": ji.Joint([case.problem(), fitted("waves")[0].problem()]),
    }
    for message, problem in refused.items():
        with pytest.raises(ValueError, match=message):
            ji.log_density(problem) if "complex" in message else ji.laplace(problem, params)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda params: ji.laplace(case.problem(), params).std)(params)


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("waves", [False, True])
def test_intervals_cover_truths_from_the_prior(waves):
    case, rng, inside = Bayesian(GRID, waves, std=0.3), np.random.default_rng(0), []
    for truth in case.prior.sample(jax.random.key(0), 200):
        problem = case.problem(case.simulate(truth, rng))
        posterior = ji.laplace(problem, ji.invert(problem, case.start).params)
        inside.append(np.abs(truth - posterior.mean) < 1.645 * posterior.std)
    print(f"90% intervals cover {np.mean(inside):.1%}")
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.long
def test_rank_and_solves_do_not_grow_with_the_mesh():
    found = []
    for cells in 24, 96:
        case = Bayesian(ji.Grid((cells, cells), 1 / cells), count=16, reciprocity=False)
        found.append(ji.laplace(case.problem(), ji.invert(case.problem(), case.start).params))
    print(found)
    assert found[1].rank <= 1.5 * found[0].rank
    assert found[1].solves <= 1.5 * found[0].solves


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("name", ["grid", "waves"])
def test_optimized_samples_have_the_deviations_and_fit_the_data(name):
    case, _, posterior = fitted(name)
    samples = ji.randomize_then_optimize(case.problem(), posterior, 200)
    assert samples.converged.all()
    assert_close(samples.params.std(axis=0), posterior.std, 0.1)
    white = jax.vmap(posterior.whiten)(samples.params).reshape(200, -1)
    if name == "waves":  # The best-determined directions show the scale of the data's noise.
        assert jnp.std(white @ posterior.vectors[:20].T) == pytest.approx(1, abs=0.15)
    chi2 = jax.vmap(case.problem().chi2)
    assert chi2(samples.params).mean() < min(
        1.5, chi2(posterior.sample(jax.random.key(0), 200)).mean()
    )


@pytest.mark.long
def test_short_steps_under_a_prior_are_no_stall(recwarn):
    prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.5, length=0.3)
    example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
    posterior = ji.laplace(example.problem, ji.invert(example.problem, example.start).params)
    samples = ji.randomize_then_optimize(example.problem, posterior, 6)
    assert samples.converged.any()
    assert not [each for each in recwarn if "stalled" in str(each.message)]
