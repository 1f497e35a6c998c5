"""EIT images, from the data of a finer mesh."""

import functools

import jax
import numpy as np
import optax
import pytest

import jaxinv as ji

pytestmark = pytest.mark.long

NOISE, WATER = 1e-3, 2.0
MESH = ji.disc_mesh(size=0.15, electrodes=16)
CONTACTS = 0.01 * np.exp(0.5 * np.random.default_rng(0).normal(size=16))


def body(mesh, phase=0):
    x, y = mesh.centers
    bodies = [np.hypot(x - 0.4, y - 0.2) < 0.25, np.hypot(x + 0.35, y + 0.3) < 0.3]
    return WATER * np.select(bodies, [3 + phase, 0.3], 1)


@functools.cache
def recorded(phase=0):
    """With the bodies, and without."""
    fine, rng = ji.disc_mesh(size=0.07, electrodes=16), np.random.default_rng(1)
    forward = ji.EIT(ji.FiniteElements(fine, 2), contact_impedance=CONTACTS)
    models = body(fine, phase), np.full(fine.shape, WATER)
    return [np.asarray(forward(model)) + NOISE * rng.normal(size=(16, 16)) for model in models]


def error(conductivity, phase=0):
    """Of ln σ, relative to that of the water alone."""
    logs = np.log(np.array([conductivity, np.full(MESH.shape, WATER)]) / body(MESH, phase))
    found, start = np.abs(logs) ** 2 @ MESH.volumes
    return (found / start) ** 0.5


@functools.cache
def forward():
    return ji.EIT(ji.FiniteElements(MESH, 2))


@pytest.mark.compute_bound
def test_absolute_images_with_gaps_and_an_unknown_noise():
    data = np.where(np.random.default_rng(2).random((16, 16)) < 0.1, np.nan, recorded()[0])
    smooth, blocky = (ji.invert_eit(forward(), data, blocky=each) for each in (False, True))
    assert error(blocky.conductivity) < error(smooth.conductivity) < 0.6
    # The uniform start already fits the strongest modes, which must not end cross-validation.
    assert smooth.result.noise == pytest.approx(NOISE, rel=0.25)


def test_a_difference_image_takes_the_water_and_the_contacts_from_the_reference(tmp_path):
    data, reference = recorded()
    options = {"reference": reference, "noise": 2**0.5 * NOISE}
    image = ji.invert_eit(forward(), data, **options)
    assert image.result.converged
    assert error(image.conductivity) < 0.75
    assert image.background == pytest.approx(WATER, rel=0.01)
    assert np.abs(image.contact_impedance - CONTACTS).max() < 0.001

    options["checkpoint"] = tmp_path / "run.ckpt"
    with pytest.warns(RuntimeWarning, match="was stopped"):
        ji.invert_eit(forward(), data, callback=interrupt, **options)
    resumed = ji.invert_eit(forward(), data, **options)
    assert np.array_equal(resumed.conductivity, image.conductivity)


def interrupt(record, params):
    if record.step == 1:
        raise KeyboardInterrupt


@pytest.mark.parametrize("guess", [1e-4, 1e-2, 1.0])
def test_contacts_do_not_explain_the_bodies_when_driven_electrodes_are_skipped(guess):
    voltages = recorded()[0]
    with jax.enable_x64(False):
        physics = ji.EIT(ji.FiniteElements(MESH, 2), contact_impedance=guess)
        driven = np.abs(np.asarray(physics.currents))
        data = np.where(driven.T @ driven > 0, np.nan, voltages)
        image = ji.invert_eit(physics, data, noise=NOISE)
    assert image.result.converged
    assert error(image.conductivity) < 0.75


def test_complex_voltages_give_a_complex_conductivity():
    data, reference = recorded(3j)
    image = ji.invert_eit(forward(), data, reference=reference, noise=2**0.5 * NOISE)
    assert error(image.conductivity, 3j) < 0.75
    assert body(MESH, 3j)[np.angle(image.conductivity).argmax()].imag > 0


def test_voltages_of_the_wrong_sign_or_shape_are_named():
    with pytest.raises(ValueError, match="opposite in sign"):
        ji.invert_eit(forward(), -recorded()[0])
    with pytest.raises(ValueError, match=r"reference must have shape \(16, 16\)"):
        ji.invert_eit(forward(), recorded()[0], reference=np.ones(256))


METHODS = {
    "default": None,
    "L-BFGS": ji.LBFGS(),
    "Adam": ji.Optax(optax.adam(0.02)),
    "Kaczmarz": ji.Kaczmarz(4),
    "SAA": ji.SAA(ji.Gaussian(12)),
    "SA": ji.SA(ji.Rademacher(8)),
    "SVRG": ji.SVRG(ji.Subset(4)),
    "importance": ji.ImportanceSampling(8),
    "two-sided": ji.Adaptive(ji.TwoSided(ji.Gaussian(4))),
    "truncated SVD": lambda data: ji.SAA(ji.TruncatedSVD(12, data)),
    "coupled": ji.Coupled(ji.Gaussian(8)),
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_and_sketch_fits_eit(name):
    linear = ji.EIT(MESH)
    data = linear(body(MESH)) + NOISE * jax.random.normal(jax.random.key(0), (16, 16))
    mask = np.random.default_rng(0).random((16, 16)) < 0.9 if name == "coupled" else None
    problem = ji.Problem(linear, data, noise=NOISE, transform=ji.Log(), mask=mask)
    method = METHODS[name](data) if name == "truncated SVD" else METHODS[name]
    result = ji.invert(problem, np.full(MESH.shape, np.log(WATER)), method, max_steps=60)
    assert error(result.model) < 0.9


GAPS = (np.arange(16)[:, None] - np.arange(16)) % 16


def coarse_tank(*patterns):
    mesh = ji.disc_mesh(0.1, electrodes=16, size=0.03, finest=0.015)
    body = np.where(np.hypot(mesh.centers[0] - 0.04, mesh.centers[1] - 0.02) < 0.025, 0.1, 0.5)
    return ji.EIT(mesh, *patterns, contact_impedance=1e-3), body, np.full(mesh.shape, 0.5)


@pytest.mark.long
def test_complex_voltages_need_no_complex_contacts():
    tank, *models = coarse_tank()
    data, reference = (np.asarray(tank(model * (1 + 0.1j))) for model in models)
    image = ji.invert_eit(tank, data, reference=reference)
    assert image.background == pytest.approx(0.5 + 0.05j, rel=0.01)
    ratio, inside = np.abs(image.conductivity / image.background), models[0] < 0.5
    assert np.median(ratio[inside]) < 0.5 < 0.9 < np.median(ratio[~inside])


@pytest.mark.long
def test_misordered_voltages_are_refused():
    tank, _, water = coarse_tank()
    voltages, rotated = np.asarray(tank(water)), np.full((16, 16), np.nan)
    for j in range(16):
        rotated[~np.isin(GAPS[:, j], (0, 1, 15)), j] = voltages[(j + 2 + np.arange(13)) % 16, j]
    with pytest.raises(ValueError, match=r"No uniform body explains the reference.*driven pair"):
        ji.invert_eit(tank, rotated, reference=rotated)


def test_magnitudes_are_refused():
    opposite = np.eye(16) - np.roll(np.eye(16), 8, 0)
    tank, _, water = coarse_tank(opposite, opposite)
    magnitudes = np.where(np.isin(GAPS, (0, 8)), np.nan, np.abs(tank(water)))
    with pytest.raises(ValueError, match="magnitudes"):
        ji.invert_eit(tank, magnitudes, reference=magnitudes)
