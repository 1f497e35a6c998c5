import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji

GRID = ji.Grid((30, 12), 100.0)
SHOTS = np.column_stack([np.linspace(500, 2900, 9), np.full(9, 100.0)])
OFFSETS = np.column_stack([-np.arange(1, 9) * 150.0, np.full(8, 30.0)])
TOWED = SHOTS + OFFSETS[:, None]
TOWED[TOWED[..., 0] < 0] = np.nan
START = np.full(GRID.shape, 2000.0)
TRUTH = START + 200 * np.exp(-((GRID.centers[0] - 1500) ** 2 + (GRID.centers[1] - 400) ** 2) / 1e5)


def shot_by_shot(positions, frequency, velocity):
    """Each shot alone, with its own receivers."""
    traces = []
    for shot, cable in zip(SHOTS, positions.swapaxes(0, 1), strict=True):
        forward = ji.Helmholtz(GRID, frequency, [shot], np.nan_to_num(cable), layer=4)
        traces.append(np.where(np.isnan(cable[:, :1]), np.nan, forward(velocity**-2.0)))
    return np.concatenate(traces, axis=-1)


@pytest.fixture(scope="module")
def line():
    streamer, recorded = ji.Streamer(TOWED), shot_by_shot(TOWED, 2.5, TRUTH)
    return streamer, ji.Helmholtz(GRID, 2.5, SHOTS, streamer.receivers, layer=4), recorded


@pytest.mark.parametrize("feathering", [0, 20])
def test_the_matrix_holds_what_each_shot_records_alone(feathering):
    positions = TOWED + feathering * np.random.default_rng(0).uniform(size=TOWED.shape)
    streamer, live = ji.Streamer(positions), np.isfinite(TOWED[..., 0])
    assert streamer.mask.sum() == live.sum()
    assert len(streamer.receivers) == (live.sum() if feathering else 19)
    recorded = shot_by_shot(positions, [1.5, 2.5], TRUTH)
    simulated = ji.Helmholtz(GRID, [1.5, 2.5], SHOTS, streamer.receivers, layer=4)(TRUTH**-2.0)
    np.testing.assert_allclose(streamer.to_channels(simulated), recorded, rtol=1e-9)
    expected = np.where(streamer.mask, simulated, np.nan)
    np.testing.assert_allclose(streamer.to_matrix(recorded), expected, rtol=1e-9)


def test_positions_that_differ_by_rounding_share_a_row():
    shots = np.column_stack([np.arange(50) * 0.1, np.zeros(50), np.ones(50)])
    offsets = np.column_stack([np.arange(20) * 0.1, np.zeros((20, 2))])
    streamer = ji.Streamer(shots.astype(np.float32) + offsets.astype(np.float32)[:, None])
    np.testing.assert_allclose(streamer.receivers[:, 0], np.arange(69) * 0.1, rtol=1e-6)
    counts = np.ma.masked_equal(np.arange(1000).reshape(20, 50), 7)
    returned = streamer.to_channels(streamer.to_matrix(counts))
    np.testing.assert_array_equal(returned, np.where(counts.mask, np.nan, counts.data))


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        ji.GaussNewton(cg_steps=5),
        ji.SA(ji.Subset(4), ji.GaussNewton(cg_steps=3)),
        ji.Coupled(ji.Rademacher(4), ji.GaussNewton(cg_steps=3)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_masked_route_fits_the_recorded_traces(line, method):
    streamer, forward, recorded = line
    options = {"noise": 1e-3, "mask": streamer.mask, "transform": ji.VelocityBounds(1500, 3000)}
    problem = ji.Problem(forward, streamer.to_matrix(recorded), **options)
    start = problem.transform.inverse(START**-2.0)
    result = ji.invert(problem, start, method, key=jax.random.key(0), target=0, max_steps=10)
    before, after = (
        np.nanmean(np.abs(shot_by_shot(TOWED, 2.5, np.asarray(velocity)) - recorded) ** 2) / 1e-6
        for velocity in (START, ji.velocity(result.model))
    )
    assert_close(problem.chi2(start), before, 1e-9)
    assert after < 0.2 * before


@pytest.mark.long
def test_the_default_inversion_takes_a_streamer(line):
    streamer, forward, recorded = line
    data = streamer.to_matrix(recorded)
    result = ji.invert_waveforms(forward, data, START, mask=streamer.mask, sweeps=1)
    assert np.linalg.norm(result.velocity - TRUTH) < 0.8 * np.linalg.norm(START - TRUTH)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ji.Streamer(SHOTS), r"shape \(channels, shots, 2 or 3\)"),
        (lambda: ji.Streamer(TOWED * np.nan), "no live channel"),
        (lambda: ji.Streamer(TOWED + np.inf), "finite, or NaN"),
        (lambda: ji.Streamer(TOWED[[0, 1, 0]]), "Channels 0 and 2 of shot 0"),
        (lambda: ji.Streamer(TOWED).to_matrix(np.ones((9, 8))), "channels by shots"),
        (lambda: ji.Streamer(TOWED).to_channels(np.ones((8, 9))), "receivers by shots"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
