import itertools

import jax
import numpy as np
import pytest
from helpers import Chain, Tally, assert_close, random_array

import jaxinv as ji

KEY = jax.random.key(0)
STEPS = ji.GaussNewton(cg_steps=5)


@pytest.fixture(scope="module")
def box():
    return ji.examples.wave_box(coarsening=2, layer=6, reciprocity=False)


@pytest.mark.long
def test_one_column_matches_all_sources_for_a_tenth_of_the_solves(box):
    stages = box.stages(ji.examples.missing_at_random(KEY, box.data.shape, 0.7))
    exact = ji.invert(stages, box.start, STEPS, target=0, max_steps=15)
    for completion in (None, ji.completion.Factored(), ji.completion.MidpointOffset()):
        method = ji.Coupled(ji.Rademacher(1), STEPS, completion=completion)
        result = ji.invert(stages, box.start, method, target=0, max_steps=40)
        assert result.solves <= exact.solves / 10
        assert_close(result.model, exact.model, 0.02)
        assert 1 - box.model_error(result.model) >= (1 - box.model_error(exact.model)) / 2
        assert_close(result.completed_data, box.data[0], 0.02)


@pytest.mark.long
def test_whole_sources_are_dropped_or_else_filled_by_the_coupling(box):
    mask = ji.examples.missing_at_random(KEY, box.data.shape, 0.5, "sources")

    def run(**options):
        method = ji.Coupled(ji.Rademacher(10), STEPS, **options)
        return ji.invert(box.stages(mask), box.start, method, target=0, max_steps=12)

    dropped, apart, coupled = run(), run(drop_empty=False, coupling=0), run(drop_empty=False)
    np.testing.assert_array_equal(np.isnan(dropped.completed_data), ~mask)
    assert dropped.history[0].solves == 30
    assert_close(
        apart.completed_data[~mask], box.forwards[0](box.transform(box.start))[~mask], 1e-9
    )
    errors = [np.linalg.norm(r.completed_data - box.data[0]) for r in (apart, coupled)]
    assert errors[1] < errors[0]
    assert box.model_error(dropped.model) < box.model_error(apart.model)


@pytest.mark.long
def test_dc_with_missing_entries_reaches_the_target_on_the_exact_misfit(small_dc):
    mask = ji.examples.missing_at_random(KEY, small_dc.data.shape, 0.4)
    forward, transform = small_dc.problem.forward, small_dc.problem.transform
    data = np.where(mask, small_dc.data, np.nan)
    problem = ji.Problem(forward, data, noise=small_dc.noise, mask=mask, transform=transform)
    result = ji.invert(problem, small_dc.start, ji.Coupled(ji.Rademacher(6)), target=1.5)
    assert result.converged
    assert 2 * problem.misfit(result.params) / mask.sum() == pytest.approx(result.chi2)


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [STEPS, ji.LBFGS()], ids=type)
def test_every_solve_is_counted_under_factored_noise(optimizer):
    chain, tally = Chain(complex_=True), Tally(ji.GMRES(rtol=1e-10))
    mask = np.random.default_rng(0).uniform(size=chain.data.shape) < 0.8
    noise = 1e-3 * np.outer(np.arange(1, 6), np.linspace(1, 3, 7))
    problem = chain.problem(chain.forward(tally.solver), mask=mask, noise=noise)
    result = ji.invert(problem, chain.start, ji.Coupled(ji.Gaussian(2), optimizer), max_steps=4)
    assert result.solves == tally.take()[0]
    np.testing.assert_array_equal(result.completed_data[mask], chain.data[mask])


def test_a_truncated_svd_without_data_follows_the_completed_ones():
    chain = Chain(complex_=True)
    mask = np.random.default_rng(0).uniform(size=chain.data.shape) < 0.7
    noise = 1e-3 * np.outer(np.arange(1, 6), np.linspace(1, 3, 7))
    problem = chain.problem(mask=mask, noise=noise)
    method = ji.Coupled(ji.TruncatedSVD(2, None), STEPS, coupling=1.0, average=False)
    runs = [ji.invert(problem, chain.start, method, target=0, max_steps=n) for n in range(4)]
    # A step's record is the misfit from before it, over the directions that it took.
    for before, after in itertools.pairwise(runs):
        directions = np.linalg.svd(before.completed_data / noise)[2][:2].conj().T
        residual = (chain.dense(before.params) - before.completed_data) / noise
        assert after.chi2 == pytest.approx(np.linalg.norm(residual @ directions) ** 2 / mask.sum())
    with pytest.raises(ValueError, match=r"gets its data from ji\.Coupled"):
        ji.invert(chain.problem(), chain.start, ji.SA(ji.TruncatedSVD(2, None)))


def test_what_cannot_be_mixed_is_refused():
    chain, method = Chain(), ji.Coupled(ji.Gaussian(2))
    relative = chain.problem(noise=np.abs(chain.data))
    run = {"key": KEY, "completed_data": chain.data, "start": chain.start}
    with pytest.raises(ValueError, match="a receiver's factor times a source's"):
        ji.optimality_gap(relative, chain.start, ji.Gaussian(2), method, **run)
    with pytest.raises(ValueError, match="observe="):
        ji.invert(chain.problem(observe=lambda data: data), chain.start, method)
    with pytest.raises(ValueError, match=r"ji\.Coupled"):
        ji.invert(chain.problem(mask=1 - np.eye(5, 7)), chain.start, ji.SA(ji.Gaussian(2)))


def test_noisy_receivers_do_not_spoil_the_others_filling(box):
    rng, mask = np.random.default_rng(0), ji.examples.missing_at_random(KEY, box.data.shape, 0.5)
    noise = np.where(np.arange(60) % 20 == 5, 1e-2, 1e-5)[:, None]
    data = box.data[0] + noise * random_array(rng, (60, 60), True) / 2**0.5
    problem = ji.Problem(box.forwards[0], data, noise=noise, mask=mask, transform=box.transform)
    result = ji.invert(problem, box.start, ji.Coupled(ji.Rademacher(1)), max_steps=0)
    errors = np.abs(result.completed_data - box.data[0])[~mask & (noise < 1e-3)]
    assert np.sqrt(np.mean(errors**2)) < 3e-5


@pytest.mark.long
def test_a_regularizer_is_cooled_until_the_masked_data_fit(box):
    rng, mask = np.random.default_rng(0), ji.examples.missing_at_random(KEY, box.data.shape, 0.7)
    data = box.data[0] + 1e-3 * random_array(rng, (60, 60), True) / 2**0.5
    options = {"mask": mask, "transform": box.transform, "regularizer": ji.Smoothness(box.grid)}
    problem = ji.Problem(box.forwards[0], data, noise=1e-3, **options)
    assert ji.invert(problem, box.start, ji.Coupled(ji.Rademacher(2)), target=1.5).converged
