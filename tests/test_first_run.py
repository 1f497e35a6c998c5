"""A first run is mostly compilation, so these count the programs."""

import contextlib
import gc
import os

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji
from jaxinv.cli.cache import prune
from jaxinv.stochastic.sampling import draw_sample, split


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def resistivity(seed, method, penalty=None):
    rng, grid = np.random.default_rng(seed), ji.Grid((20, 20), 1 / 20)
    a, b, receivers = rng.uniform(size=(3, 150, 2))
    a[:seed] = 0.5  # On a node, a source touches fewer unknowns.
    forward = ji.DCResistivity(grid, (a, b), receivers)
    data = np.asarray(forward(1 + grid.centers[0])) + 1e-3 * rng.normal(size=(150, 150))
    transform = ji.Bounded(0.1, 10, log=True)
    problem = ji.Problem(
        forward, data, noise=1e-3, transform=transform, regularizer=penalty and penalty(grid)
    )
    return ji.invert(problem, transform.inverse(np.ones(grid.shape)), method)


def waves(seed):
    rng, grid = np.random.default_rng(seed), ji.Grid((12, 10), 50.0)
    sources, receivers = rng.uniform(0, 500, (2, 9, 2))
    sources[:seed] = 100
    forward = ji.Helmholtz(grid, [2.0 + seed, 3.0], sources, receivers, layer=4)
    transform = ji.VelocityBounds(1500, 3000)
    problem = ji.Problem(forward, forward(np.full(grid.shape, 2200.0**-2)), transform=transform)
    start = transform.inverse(ji.squared_slowness(np.full(grid.shape, 2000)))
    return ji.invert(problem, start, ji.SA(ji.Rademacher(2)), target=0, max_steps=2)


def profile(seed):
    x = (1 + seed) * np.arange(10.0)
    readings = [[i, i + 3 * n, i + n, i + 2 * n] for n in (1, 2) for i in range(10 - 3 * n)]
    survey = ji.ERTSurvey(np.column_stack([x, 0 * x]), readings, np.linspace(10, 20, len(readings)))
    return ji.invert_ert(survey)


@pytest.mark.parametrize(
    "run", [lambda seed: resistivity(seed, ji.AdaptiveGaussNewton()), waves, profile]
)
def test_a_first_inversion_compiles_few_programs_and_new_positions_none(run):
    jax.clear_caches()
    with compilations() as first:
        assert run(0).steps > 1
    assert 0 < len(first) <= 20, first
    with compilations() as second:
        assert run(1).steps > 1
    assert not second


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [ji.LBFGS(), ji.GaussNewton(), ji.Occam()])
def test_a_regularized_adaptive_run_compiles_few_programs(optimizer):
    jax.clear_caches()
    with compilations() as names:
        assert resistivity(0, ji.Adaptive(optimizer=optimizer), ji.Smoothness).steps > 1
    assert 0 < len(names) <= 20, names


@pytest.mark.long
def test_a_two_sided_run_compiles_few_programs():
    jax.clear_caches()
    with compilations() as names:
        assert resistivity(0, ji.Adaptive(ji.TwoSided(ji.Gaussian(8)))).steps > 1
    assert 0 < len(names) <= 20, names


def test_the_demo_compiles_few_programs_and_takes_few_solves():
    jax.clear_caches()
    with compilations() as names:
        example = ji.examples.dc_square(jax.random.key(0))
        result = ji.invert(example.problem, example.start)
    assert result.converged and result.solves <= 700
    assert 0 < len(names) <= 20, names


@pytest.mark.long
def test_a_growing_sample_compiles_few_programs():
    jax.clear_caches()
    with compilations() as names:
        example = ji.examples.dc_square(jax.random.key(0))
        result = ji.invert(example.problem, example.start, ji.AdaptiveGaussNewton())
    assert result.converged
    assert len({record.sample_size for record in result.history}) > 2
    assert 0 < len(names) <= 20, names


def test_a_sample_of_another_size_compiles_nothing(small_dc):
    def sizes(first):
        method = ji.AdaptiveGaussNewton(ji.Gaussian(first))
        result = ji.invert(small_dc.problem, small_dc.start, method, target=0, max_steps=1)
        return {record.sample_size for record in result.history}

    assert sizes(2) == {2}
    with compilations() as names:
        assert [sizes(first) for first in (1, 7, 16)] == [{1}, {7}, {16}]
    assert not names


def test_a_run_leaves_no_arrays_behind(small_dc):
    counts = []
    for _ in range(2):
        ji.invert(small_dc.problem, small_dc.start, ji.AdaptiveGaussNewton(), max_steps=2)
        gc.collect()
        counts.append(len(jax.live_arrays()))
    assert counts[1] <= counts[0]


@pytest.fixture(params=[True, False], ids=["partitionable", "older"])
def generator(request):
    with jax.threefry_partitionable(request.param):
        yield


class Signs(ji.Rademacher):
    def draw(self, key, sources, /):
        return -super().draw(key, sources)


@pytest.mark.parametrize("sketch", [ji.Gaussian(5), ji.Rademacher(3), ji.Subset(6), Signs(2)])
def test_padding_changes_no_sample(small_dc, sketch, generator):
    problem, key = small_dc.problem, split(jax.random.key(0), 4)[2]
    assert key == jax.random.split(jax.random.key(0), 4)[2]
    (sample,) = draw_sample(problem, sketch, key, padded=True)
    observations, cost = problem.observations, problem.forward.cost
    if sketch.compressible:
        expected = observations.mixed_inside(sketch.draw(key, problem.rank))
    else:
        expected = observations.mixed(sketch.draw(key, problem.forward.source_count))
    assert (sample.size(cost), sample.width(cost)) == (sketch.size, 16)
    assert_close(sample.mix, np.pad(expected.mix, ((0, 0), (0, 16 - sketch.size))), 1e-14)


def test_the_cache_loses_its_oldest_programs(tmp_path):
    for age in range(5):
        (tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{age}-cache", (1000 - age, 1000 - age))
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    prune(tmp_path, 350)
    assert {path.name for path in tmp_path.iterdir()} == {
        "0-cache",
        "1-cache",
        "2-cache",
        "notes.txt",
    }
