import functools

import jax
import numpy as np
import pytest
from helpers import Chain, Tally, assert_close

import jaxinv as ji
from jaxinv.stochastic.coupled import unmasked
from jaxinv.stochastic.local_mixes import draw_local_sample, filled_weights, source_groups


@functools.cache
def survey(missing):
    """DC on a line, whose data fall with offset and have errors of 2%."""
    grid, rng = ji.Grid((32, 8), 1.0), np.random.default_rng(0)
    places = np.linspace(1, 30, 60)[:, None] * [1, 0]
    forward = ji.DCResistivity(
        grid, (places, places + 1), (places[::2] + np.array([0.7, 0]), places[::2] + 1)
    )
    x, z = grid.centers
    truth = 1.5 * np.exp(-((x - 14) ** 2 + (z - 3) ** 2) / 8)
    clean = np.asarray(forward(np.exp(truth)))
    noise, mask = 0.02 * np.abs(clean) + 1e-5, rng.uniform(size=clean.shape) >= missing
    data = np.where(mask, clean + noise * rng.normal(size=clean.shape), np.nan)
    options = {"noise": noise, "mask": mask, "transform": ji.Log(), "compress": False}
    return ji.Problem(forward, data, **options), truth, clean


def test_groups_are_those_whose_noise_is_alike_up_to_a_factor():
    rng = np.random.default_rng(0)
    kinds, factors = rng.permutation(24) % 2, np.exp(3 * rng.normal(size=24))
    weights = np.exp(2 * rng.normal(size=(9, 2)))[:, kinds] * factors
    groups = source_groups(np.c_[weights, np.zeros(9)], least=1)
    assert groups.number == 2
    assert groups.labels[-1] == -1
    assert len(set(zip(groups.labels.tolist(), kinds, strict=False))) == 2
    assert source_groups(weights, least=24).number == 24


def test_the_missing_entries_get_the_error_model_of_the_others():
    rng = np.random.default_rng(0)
    amplitudes = 1e-9 * np.exp(3 * rng.normal(size=(2, 6, 7)))
    weights = 1 / (np.reshape([0.03, 0.1], (2, 1, 1)) * amplitudes + 1e-11)
    is_given = amplitudes < np.quantile(amplitudes, 0.8)
    np.testing.assert_allclose(filled_weights(weights * is_given, amplitudes), weights, rtol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_at_the_truth_a_sample_has_the_misfit_of_the_noise(missing):
    problem, _, clean = survey(missing)
    given, filled = problem.observations.entry_weights > 0, unmasked(problem, True, clean)[0]
    data = np.where(given, problem.observations.data, clean)
    filled = ji.Problem(problem.forward, data, noise=1 / filled.observations.entry_weights)
    groups, misfits = source_groups(np.asarray(filled.observations.entry_weights), 6), []
    for key in jax.random.split(jax.random.key(0), 100):
        sample = draw_local_sample(filled, given, groups, ji.Gaussian(6), key)
        misfits.append(sample.misfit(clean @ sample.mix))
    assert 2 * np.mean(misfits) / given.sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_the_coupled_method_fits_relative_errors(missing):
    problem, truth, clean = survey(missing)
    result = ji.invert(problem, 0 * truth, ji.Coupled(ji.Rademacher(16)))
    assert result.converged
    assert problem.chi2(result.params) <= 1.2
    assert np.linalg.norm(result.params - truth) < 0.5 * np.linalg.norm(truth)
    start = problem.forward(np.ones(truth.shape))
    errors = (np.median(np.abs(each / clean - 1)) for each in (result.completed_data, start))
    assert next(errors) < next(errors) / 3


@pytest.mark.long
def test_the_stopping_test_takes_nothing_from_the_filled_data():
    chain = Chain(sources=256)
    mask = np.random.default_rng(0).uniform(size=chain.data.shape) < 0.7
    noise = 1e-3 * np.random.default_rng(1).uniform(1, 1.5, mask.shape)
    problem = chain.problem(mask=mask, noise=noise, compress=False)
    result = ji.invert(problem, chain.start, ji.Coupled(ji.Subset(64), average=False), target=1e3)
    assert result.converged
    assert result.chi2 == pytest.approx(problem.chi2(result.params))
    plain = ji.invert(problem, chain.start, ji.SA(ji.Subset(64), average=False), target=1e3)
    assert plain.solves == 64 + 5 + 64 + (256 - 64)  # Its test does spare the last subset.
    with pytest.raises(ValueError, match="Leave out scattered=False"):
        ji.invert(problem, chain.start, ji.Coupled(ji.Gaussian(2), scattered=False))


def test_a_spectrum_fits_a_sample_whose_columns_count_unevenly():
    chain = Chain(complex_=True)
    problem = chain.problem(noise=np.abs(chain.data), estimate_spectrum=True)
    mix, model = np.eye(7)[:, :3] * [1, 3, 10], chain.dense(chain.start)
    predicted, observed = (each / np.abs(chain.data) @ mix for each in (model, chain.data))
    expected = np.vdot(predicted, observed) / np.vdot(predicted, predicted)
    assert_close(problem.spectrum(chain.start, mix), expected, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    "sketch",
    [
        ji.Gaussian(2),
        ji.Gaussian(7),
        ji.Subset(2, replace=True),
        ji.TruncatedSVD(2, None),
        ji.TwoSided(ji.Gaussian(2), ji.Subset(3)),
    ],
    ids=["mixes", "all", "subset", "svd", "two-sided"],
)
def test_each_sketch_counts_its_solves_and_resumes(sketch, tmp_path):
    chain, tally = Chain(complex_=True), Tally(ji.GMRES(rtol=1e-10))
    mask = np.random.default_rng(0).uniform(size=chain.data.shape) < 0.8
    problem = chain.problem(chain.forward(tally.solver), mask=mask, noise=1e-3 * abs(chain.data))
    run = problem, chain.start, ji.Coupled(sketch, ji.GaussNewton(cg_steps=3))
    result = ji.invert(*run, max_steps=4)
    assert result.solves == tally.take()[0]
    assert problem.chi2(result.params) < problem.chi2(chain.start)
    ji.invert(*run, max_steps=2, checkpoint=tmp_path / "run.zip")
    resumed = ji.invert(*run, max_steps=4, checkpoint=tmp_path / "run.zip")
    assert_close(resumed.params, result.params, 1e-8)
