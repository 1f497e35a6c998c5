import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji

GRID = ji.Grid((30, 14), 100.0)
X, Z = GRID.centers
WATER = Z < 200
START = np.where(WATER, 1500, 1800 + 0.5 * Z)
TRUTH = START + 300 * (abs(X - 1500) < 500) * (abs(Z - 700) < 200)
FREQUENCIES = [1.5, 2.2, 3.0]


def survey(frequencies=FREQUENCIES, sources=12, **options):
    shots, line = (np.linspace([100, 100], [2900, 100], count) for count in (sources, 40))
    return ji.Helmholtz(GRID, frequencies, shots, line, layer=4, **options)


def noisy(forward, share=0.02, velocity=TRUTH):
    clean = np.asarray(forward(ji.squared_slowness(velocity)))
    noise = share * np.sqrt(np.mean(np.abs(clean) ** 2, axis=(-2, -1), keepdims=True))
    real, imaginary = np.random.default_rng(0).normal(size=(2, *clean.shape)) / 2**0.5
    return clean + noise * (real + 1j * imaginary), noise


def error(result):
    return np.linalg.norm(result.velocity - TRUTH) / np.linalg.norm(START - TRUTH)


@pytest.fixture(scope="module")
def given():
    data, noise = noisy(survey())
    return {"forward": survey(), "data": data, "velocity": START, "noise": noise, "fixed": WATER}


@pytest.fixture(scope="module")
def one_sweep(given):
    return ji.invert_waveforms(**given, sweeps=1)


def test_each_frequency_alone_gives_its_own_data():
    forward, model = survey(spectrum=[1, 2j, 3]), TRUTH**-2.0
    assert_close(
        np.stack([each(model) for each in forward.each_frequency()]), forward(model), 1e-12
    )


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("knows_noise", [True, False])
def test_the_default_fits_the_signal_and_not_the_noise(given, knows_noise):
    result = ji.invert_waveforms(**given | ({} if knows_noise else {"noise": None}))
    assert (result.status, result.converged) == ("completed", True)
    assert error(result) < 0.6
    assert_close(result.velocity[WATER], START[WATER], 1e-12)
    squares = np.abs((given["forward"](result.model) - given["data"]) / given["noise"]) ** 2
    assert 0.85 < squares.mean() < 1.2
    scale = 1 if knows_noise else 0.02**2
    np.testing.assert_allclose(result.part_chi2, scale * squares.mean(axis=(1, 2)), rtol=0.2)
    assert ("not judged" in result.message) != knows_noise


@pytest.mark.long
def test_few_sources_are_fitted_exactly_and_a_start_that_fits_is_kept():
    forward = survey(sources=5)
    data, noise = noisy(forward, 0.2, START)
    result = ji.invert_waveforms(forward, data, START, noise=noise, target=1.2, sweeps=1)
    assert_close(result.velocity, START, 1e-12)
    assert result.history[-1].exact
    assert result.chi2 == pytest.approx(np.mean(abs((forward(START**-2.0) - data) / noise) ** 2))
    assert result.solves == 5 * (result.history[-1].stage + 2 + len(FREQUENCIES))


@pytest.mark.long
def test_order_and_unusable_frequencies_change_nothing(given, one_sweep):
    forwards = [survey(9.0), survey([3.0, 1.5]), survey(2.2), survey(1.0)]
    data, noise = (given[name][[0, 2, 0, 1, 0]] for name in ("data", "noise"))
    changed = {"forward": forwards, "data": data, "noise": noise}
    with pytest.warns(UserWarning, match=r"1 of 4 frequencies are left out.*3\.75 Hz"):
        result = ji.invert_waveforms(
            **given | changed, mask=np.arange(5)[:, None, None] < 4, sweeps=1
        )
    assert result.frequencies == tuple(FREQUENCIES)
    assert_close(result.model, one_sweep.model, 1e-9)


@pytest.mark.long
def test_a_frequency_that_is_half_a_period_off_waits_and_is_named(given):
    data = given["data"] * np.array([1, 1, -1])[:, None, None]
    result = ji.invert_waveforms(**given | {"data": data}, sweeps=1)
    assert error(result) < 0.8
    assert "At 3 Hz the residual is larger than the data" in result.message
    assert "frequencies are not fitted to the noise" in result.message
    with pytest.warns(UserWarning, match="At 1.5, 2.2, 3 Hz.*estimate_spectrum=True"):
        ji.invert_waveforms(**given | {"data": -given["data"]}, sweeps=1, max_steps=0)


@pytest.mark.long
@pytest.mark.parametrize("factor", [0.6, 1.5, 1000])
def test_a_wrong_amplitude_is_named(given, factor):
    with pytest.warns(UserWarning, match="times as large.*estimate_spectrum=True"):
        ji.invert_waveforms(**given | {"data": factor * given["data"]}, max_solves=1)


@pytest.mark.long
def test_a_budget_stops_it_and_a_checkpoint_resumes_it(given, one_sweep, tmp_path, capsys):
    seen, options = [], {"sweeps": 1, "checkpoint": tmp_path / "run.zip"}
    short = ji.invert_waveforms(
        **given, **options, max_solves=500, callback=lambda _, velocity: seen.append(velocity)
    )
    assert (short.status, short.converged, short.part_chi2) == ("out_of_steps", False, ())
    assert 500 <= short.solves < 600
    assert_close(seen[0], START, 1e-12)
    assert_close(seen[-1], short.velocity, 1e-12)
    resumed = ji.invert_waveforms(**given, **options, progress=True)
    assert "stage 20/20" in capsys.readouterr().err
    assert_close(resumed.model, one_sweep.model, 1e-9)
    assert resumed.solves == one_sweep.solves
    ji.io.write_result(tmp_path / "result.zip", resumed)
    assert repr(ji.io.read_result(tmp_path / "result.zip")) == repr(resumed)


@pytest.mark.long
def test_bounds_hold_with_gaps_and_an_unknown_wavelet(given):
    data, _ = noisy(survey(spectrum=[3j, -200, 1e-3]))
    mask = np.random.default_rng(1).uniform(size=data.shape) < 0.7
    changed = {"data": np.where(mask, data, np.nan), "noise": None, "fixed": None}
    result = ji.invert_waveforms(
        **given | changed, mask=mask, bounds=(1500, 2500), estimate_spectrum=True, sweeps=2
    )
    assert 1500 <= result.velocity.min() < result.velocity.max() <= 2500
    assert error(result) < 0.8


@pytest.mark.long
def test_three_dimensions_in_float32():
    grid = ji.Grid((10, 10, 8), 100.0)
    top = np.stack(np.meshgrid([200.0, 500, 800], [200.0, 500, 800], 50.0), -1).reshape(-1, 3)
    start = np.full(grid.shape, 2000.0)
    truth = start + 150 * np.exp(-sum((axis - 450) ** 2 for axis in grid.centers) / 250**2)
    with jax.enable_x64(False):
        forward = ji.Helmholtz(grid, 3.5, top, top + np.array([0, 0, 700]), layer=3)
        result = ji.invert_waveforms(forward, forward(truth**-2.0), start, sweeps=1, max_steps=1)
    assert result.velocity.dtype == np.float32
    assert np.linalg.norm(result.velocity - truth) < 0.8 * np.linalg.norm(start - truth)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"forward": []}, "must be a ji.Helmholtz"),
        ({"forward": [survey(), survey(sources=3)]}, "must share their grid"),
        ({"data": np.ones((3, 12, 40), complex)}, "frequencies by receivers by sources"),
        ({"data": np.ones((3, 40, 12))}, "must be complex"),
        ({"data": np.array([1j, 0, 1]).reshape(3, 1, 1) * np.ones((40, 12))}, r"\[1\] is all zero"),
        ({"data": np.full((3, 40, 12), np.nan + 0j)}, "finite where it is not masked"),
        ({"velocity": START.T}, "x first and depth last"),
        ({"velocity": START / 1000}, "unit of length"),
        ({"velocity": START**-2.0}, "not as a squared slowness"),
        ({"forward": survey([20, 30, 40])}, "Refine the grid"),
        ({"noise": np.ones(3)}, r"noise\[:, None, None\]"),
        ({"noise": 0}, "noise must be positive"),
        ({"mask": np.ones((12, 40), bool)}, "mask must broadcast"),
        ({"fixed": WATER.T}, "fixed must broadcast"),
        ({"fixed": True}, "every cell"),
        ({"fixed": START}, "true or false"),
        ({"bounds": [1500]}, "a pair"),
        ({"bounds": (3000, 1500)}, "exceed slowest"),
        ({"bounds": (1500, 2000)}, "within the bounds"),
        ({"sweeps": 0}, "sweeps must be"),
        ({"target": -1}, "not be negative"),
        ({"mask": np.eye(40, 12) == 0, "sketch": ji.Rademacher(4)}, "cannot be mixed"),
    ],
)
def test_bad_input(given, changed, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ji.invert_waveforms(**given | changed)
