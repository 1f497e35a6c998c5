import jax
import numpy as np
import pytest
from helpers import Chain, Tally, assert_close, random_array

import jaxinv as ji

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def survey():
    grid = ji.Grid((24, 14), 25.0)
    line = np.column_stack([np.linspace(10, 590, 35), np.full(35, 20.0)])
    forward = ji.Helmholtz(grid, [5, 8, 11, 14], line, line[::2], spectrum=[1, 1j, 2, 1], layer=5)
    model = ji.squared_slowness(1800 + grid.centers[1])
    return forward, model, 0.05 * model * (abs(grid.centers[1] - 190) < 20)


def test_matches_differences_and_its_adjoint_within_a_memory_limit(survey):
    forward, model, change = survey
    whole = ji.Born(forward, model)
    memory = 0.6 * sum(leaf.nbytes for leaf in jax.tree.leaves(whole.prepared_models))
    born = ji.Born(forward, model, memory=memory)
    assert (whole.kept, born.kept) == (4, 2)
    differences = (forward(model + 1e-3 * change) - forward(model - 1e-3 * change)) / 2e-3
    assert_close(born(change), differences, 1e-6)
    data = random_array(np.random.default_rng(0), forward.data_shape, True)
    image = born.adjoint(data)
    assert np.isrealobj(image)
    assert np.vdot(image, change) == pytest.approx(np.vdot(data, born(change)).real, rel=1e-10)


@pytest.mark.long
def test_least_squares_migration_beats_plain_migration(survey):
    forward, model, change = survey
    born = ji.Born(forward, model)
    data = born(change)
    result = ji.migrate(born, data, max_steps=40, block_size=2)
    assert result.solves == 40 * 3 * 2 * 2

    def cosine(image):
        return np.vdot(image, change) / np.linalg.norm(image) / np.linalg.norm(change)

    assert cosine(result.value) > max(0.7, cosine(born.adjoint(data)))
    assert np.linalg.norm(result.value - change) < 0.7 * np.linalg.norm(change)


@pytest.mark.long
@pytest.mark.parametrize("memory", [0, 1e9])
def test_any_forward_model_linearizes_and_its_solves_are_counted(memory):
    chain, tally = Chain(complex_=True), Tally(ji.GMRES(rtol=1e-12))
    born = ji.Born(chain.forward(tally.solver), chain.start, memory=memory)
    jacobian = np.asarray(jax.jacfwd(chain.dense)(chain.start)).reshape(35, 12)
    b = chain.data - chain.dense(chain.start)
    jax.block_until_ready(born)
    tally.take()
    result = jax.block_until_ready(ji.krylov.cgls(born, b, max_steps=4))
    solves, set_ups = tally.take()
    assert result.solves / 2 < solves <= result.solves == 4 * 2 * 2 * 7
    assert bool(set_ups) == (memory == 0)
    expected = ji.krylov.cgls(jacobian, b.ravel(), max_steps=4, like=chain.start)
    assert_close(result.value, expected.value, 1e-8)
    result = jax.block_until_ready(ji.sparse.bregman(born, b, sketch=ji.Gaussian(2), max_steps=3))
    # The first step's x is zero, and so is its right-hand side.
    assert tally.take()[0] == result.solves - 2 == 16
