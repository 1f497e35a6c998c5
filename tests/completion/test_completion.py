import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, random_array

import jaxinv as ji
from jaxinv.completion import Factored, MidpointOffset, NuclearNorm, complete, diagnose
from jaxinv.completion.proximal import (
    Pull,
    estimates,
    filling_objective,
    pull_filling,
    start_filling,
)


def low_rank(complex_, shape=(40, 30), rank=3):
    rng = np.random.default_rng(0)
    left, right = (random_array(rng, (side, rank), complex_) for side in shape)
    return left * 0.3 ** np.arange(rank) @ right.T, rng.uniform(size=shape) < 0.55


@pytest.mark.parametrize("completion", [NuclearNorm(), Factored()], ids=type)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_recovers_low_rank_at_any_scale(completion, dtype):
    matrix, mask = low_rank(dtype == np.complex128)
    stack = np.stack([1e-12 * matrix, 1e9 * matrix, 0 * matrix]).astype(dtype)
    filled = complete(np.where(mask, stack, np.nan), mask, completion)
    assert filled.dtype == dtype
    assert_close(list(filled), list(stack), 2e-3)
    np.testing.assert_array_equal(filled[:, mask], stack[:, mask])


@pytest.mark.parametrize("completion", [NuclearNorm(), Factored(20)], ids=type)
def test_the_coupled_subproblem_meets_its_optimality_condition(completion):
    """X is optimal if and only if a plain proximal gradient step leaves it where it is."""
    matrix, mask = low_rank(True)
    rng = np.random.default_rng(1)
    mix = np.linalg.qr(random_array(rng, (30, 2), True))[0]
    target, share = matrix @ mix + random_array(rng, (40, 2)), jnp.asarray(0.02)
    fillings = start_filling(completion, jnp.asarray(matrix), jnp.asarray(mask), share, 1000)
    pull = Pull(jnp.asarray(mix), jnp.asarray(target))
    fillings = pull_filling(completion, fillings, pull, jnp.asarray(0.5), share, 1000)
    x = np.asarray(estimates(completion, fillings, matrix.shape))
    gradient = mask * (x - matrix) + 0.5 * (x @ mix - target) @ mix.conj().T
    left, values, right = np.linalg.svd(x - gradient, full_matrices=False)
    threshold = 0.02 * np.linalg.norm(mask * matrix, 2)
    assert_close(x, left * np.maximum(values - threshold, 0) @ right, 2e-4)


@pytest.mark.parametrize("rank", [2, 5])
def test_slack_minimizes_the_objective_in_the_factors_and_the_matrix(rank):
    matrix, mask = low_rank(False, (8, 6), 5)
    rng, size = np.random.default_rng(1), np.linalg.norm(mask * matrix, 2)
    mix, target = np.linalg.qr(rng.normal(size=(6, 2)))[0], rng.normal(size=(8, 2))

    def coupling(x):
        return 0.5 * np.sum((x @ mix - target) ** 2) / 2

    def objective(vector):
        x, left, right = (
            a.reshape(-1, n) for a, n in zip(np.split(vector, cuts), (6, rank, rank), strict=True)
        )
        departure = np.sum((x - left @ right.T) ** 2) / (2 * 0.1 * size)
        penalty = (np.sum(left**2) + np.sum(right**2)) / 2 + departure
        return 0.05 * size * penalty + np.sum((mask * (x - matrix)) ** 2) / 2 + coupling(x)

    cuts = 48, 48 + 8 * rank
    best = scipy.optimize.minimize(objective, rng.normal(size=48 + 14 * rank))
    completion, share = Factored(rank, slack=0.1), jnp.asarray(0.05)
    fillings = start_filling(completion, jnp.asarray(matrix), jnp.asarray(mask), share, 1000)
    pull = Pull(jnp.asarray(mix), jnp.asarray(target))
    fillings = pull_filling(completion, fillings, pull, jnp.asarray(0.5), share, 1000)
    x = np.asarray(estimates(completion, fillings, matrix.shape))
    assert_close(x.ravel(), best.x[:48], 5e-3)
    found = filling_objective(completion, fillings, share) + coupling(x)
    assert found == pytest.approx(best.fun, rel=1e-4)


def test_reference_takes_off_what_is_not_low_rank():
    matrix, mask = low_rank(False)
    direct = 20 * np.eye(*matrix.shape)
    assert_close(complete(matrix + direct, mask, reference=direct), matrix + direct, 2e-3)
    assert np.abs(complete(matrix + direct, mask) - matrix - direct).max() > 10


@pytest.mark.parametrize("inner", [NuclearNorm(), Factored()], ids=type)
def test_midpoint_offset_fills_whole_sources_of_layered_data(inner):
    receivers, sources = np.arange(48.0), np.arange(1.0, 48, 2)
    offset = receivers[:, None] - sources
    data = np.exp(0.9j * np.hypot(offset, 4) - (offset / 20) ** 2)
    mask = np.arange(24) % 5 != 2
    assert diagnose(data).rank > 12
    filled = complete(data, mask, MidpointOffset(inner, receivers=receivers, sources=sources))
    assert_close(filled, data, 0.05)
    assert not complete(data, mask, inner)[:, ~mask].round(6).any()


@pytest.mark.parametrize("shape", [(7, 7), (12, 5), (5, 13), (120, 60)])
def test_midpoint_offset_loses_no_entry(shape):
    matrix, domain = np.random.default_rng(0).normal(size=shape), MidpointOffset()
    np.testing.assert_array_equal(domain.extract(domain.embed(jnp.asarray(matrix)), shape), matrix)


def test_diagnosis_of_a_flat_and_a_spiky_matrix():
    flat, spike = diagnose(np.ones((8, 6))), diagnose(np.outer(np.eye(8)[2], np.ones(6)))
    assert (flat.rank, spike.rank, diagnose(np.diag([1, 0.1, 0.001])).rank) == (1, 1, 2)
    assert flat.coherence + spike.coherence == pytest.approx((1, 1, 8, 1))
    assert "rank 1 of 6" in repr(flat)
    (line,) = ji.plot.singular_values(diagnose(np.diag([2, 1, 0.5]))).lines
    np.testing.assert_allclose(line.get_ydata(), [1, 0.5, 0.25])


def test_runs_under_jit():
    matrix, mask = low_rank(False)
    assert_close(jax.jit(complete)(matrix, mask), matrix, 2e-3)


def test_bad_input_is_named():
    matrix, mask = low_rank(False)
    for arguments, message in [
        ((matrix, 0 * mask), "hides all the data"),
        ((np.where(mask, np.nan, matrix), mask), "finite where it is not masked"),
        ((matrix, mask.T), "mask must broadcast"),
        ((matrix, mask, MidpointOffset(receivers=np.ones(40), sources=np.arange(30))), "share a"),
    ]:
        with pytest.raises(ValueError, match=message):
            complete(*arguments)
    with pytest.raises(ValueError, match="slack must be finite and not negative"):
        Factored(slack=-1.0)
