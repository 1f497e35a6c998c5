"""Electrodes in 3-D, in boreholes and in water, against analytic earths."""

import jax
import numpy as np
import pytest
from earths import arrays, resistances, two_layers, wenner

import jaxinv as ji
from jaxinv.physics.ert import memory

X = np.arange(10.0)
ACROSS = [(i, 8 + i, j, 8 + j) for i in range(8) for j in range(8) if 0 < abs(i - j) < 4]
HOLES = np.array([(x, -depth) for x in (0, 4.0) for depth in range(1, 9)])
# The electrodes, their readings, the site, and the depths of the layers' boundary.
SITES = {
    "surface": (np.c_[X, 0 * X], arrays(10, 6), {}, (1, 3)),
    "boreholes": (HOLES, np.vstack([arrays(8, 6), ACROSS]), {"ground": 0.0}, (2, 4.5)),
    "a buried line": (np.c_[X, 0 * X - 0.2], arrays(10, 6), {"ground": 0.0}, (1, 3)),
    "the bed": (np.c_[X, 0 * X - 2], arrays(10, 6), {"water_level": 0.0}, (2,)),
    "floating": (np.c_[X, 0 * X], arrays(10, 6), {"water_level": 0.0, "ground": -2.0}, (2,)),
    "towed": (np.c_[X, 0 * X - 1.2], arrays(10, 6), {"water_level": 0.0, "ground": -3.0}, (3,)),
}


def on_map(profile):
    """Turned by 37°, and far from the origin."""
    x, z = profile.T
    return np.column_stack([500_000 + 0.8 * x, 6_000_000 + 0.6 * x, z])


def layers(forward, depth):
    """The nodes' depth that is nearest, and which cells lie above it."""
    depths = -forward.nodes[..., -1].reshape(-1, forward.grid.node_shape[-1])[0]
    thickness = depths[np.abs(depths - depth).argmin()]
    return thickness, np.broadcast_to(
        (depths[1:] + depths[:-1]) / 2 < thickness, forward.grid.shape
    )


def worst_error(electrodes, readings, site, depths):
    survey, forward = ji.ERTSurvey(electrodes, readings, **site), ji.ERT(electrodes, **site)
    ratios = [survey.predict(forward(np.full(forward.grid.shape, 1 / 70))) / 70]
    for depth in depths:
        thickness, is_upper = layers(forward, depth)
        for lower in (10, 1000):
            exact = survey.predict(two_layers(electrodes, thickness, 100, lower))
            ratios.append(survey.predict(forward(1 / np.where(is_upper, 100, lower))) / exact)
    return np.abs(np.array(ratios) - 1).max()


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (i % 2 == 0)) for i, n in enumerate(SITES)]
)
def test_profiles_within_one_percent(name):
    print(error := worst_error(*SITES[name]))
    assert error < 0.01


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (i > 0)) for i, n in enumerate(SITES)]
)
def test_three_dimensions_within_two_percent(name):
    electrodes, *rest = SITES[name]
    print(error := worst_error(on_map(electrodes), *rest))
    assert error < 0.02


@pytest.mark.long
def test_electrodes_between_the_nodes_within_two_percent():
    grid = np.array([(x, y, 0.0) for y in range(3) for x in range(10)])
    scattered = grid + np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape) * (1, 1, 0)
    print(error := worst_error(scattered, arrays(10, 6), {}, (1, 3)))
    assert error < 0.02


@pytest.mark.long
def test_geometric_factors_on_a_ridge_are_those_of_its_images():
    """Flanks of 45° make a quarter-space. The last four electrodes are buried in it."""
    across = np.arange(-4, 5.0)
    electrodes = np.vstack(
        [np.c_[across, 0 * across, -np.abs(across)], np.c_[0 * across, across + 6, 0 * across]]
        + [(0.5, 2, -depth) for depth in range(2, 6)]
    )
    ridge = np.array([(x, y, -abs(x)) for x in (-900, 0, 900.0) for y in (-900, 900)])
    readings = np.vstack([wenner(9, 2), 9 + wenner(9, 2), [(18, 21, 19, 20), (2, 12, 19, 20)]])
    x, y, z = electrodes.T
    images = np.array([(x, y, z), (z, y, x), (-z, y, -x), (-x, y, -z)])
    with np.errstate(divide="ignore"):
        exact = np.sum(1 / np.linalg.norm(images[:, :, None] - electrodes.T[:, :, None], axis=1), 0)
    survey = ji.ERTSurvey(electrodes, readings, ground=ridge)
    ratios = survey.geometric_factor * resistances(exact / (4 * np.pi), readings)
    print(ratios.round(3))
    np.testing.assert_allclose(ratios, 1, rtol=0.02)


def test_a_chargeable_layer_and_its_phase():
    """Seigel's chargeability is the derivative of ln ρₐ along η, here by a complex step."""
    electrodes, readings, _, _ = SITES["surface"]
    survey, forward = ji.ERTSurvey(electrodes, readings), ji.ERT(electrodes)
    thickness, is_upper = layers(forward, 2)
    conductivity = 1 / np.where(is_upper, 100, 20)

    def exact_phase(angle):
        return -np.angle(
            survey.predict(two_layers(electrodes, thickness, 100, 20 / np.exp(1j * angle)))
        )

    def log_readings(model):
        return jax.numpy.log(survey.predict(forward(model)))

    _, apparent = jax.jvp(log_readings, (conductivity,), (-0.1 * ~is_upper * conductivity,))
    np.testing.assert_allclose(apparent, 0.1 * exact_phase(1e-6) / 1e-6, atol=0.01 * 0.1)
    phase = -log_readings(conductivity * np.exp(0.3j * ~is_upper)).imag
    np.testing.assert_allclose(phase, exact_phase(0.3), atol=0.01 * 0.3)


def test_bad_sites_are_named(monkeypatch):
    line = np.c_[X, 0 * X]
    for electrodes, site, message in [
        (HOLES, {}, "both at x = 0.*give the ground"),
        (HOLES * (1, -1), {"ground": 0.0}, r"electrode at \(0, 1\) lies 1 m above the ground"),
        (line, {"ground": -3.0, "water_level": -1.0}, "1 m above the water"),
        (line, {"water_level": 0.0}, "nowhere above the ground.*give the bed"),
        (line, {"ground": np.zeros((3, 3))}, r"points of shape \(count, 2\)"),
        (line, {"water_resistivity": 1.0}, "needs its level"),
        (line, {"chargeability": 1.0, "phase": 1.0}, "not both"),
    ]:
        with pytest.raises(ValueError, match=message):
            ji.ERTSurvey(electrodes, wenner(10, 2), **site)
    monkeypatch.setattr(memory, "device_memory", lambda: 2**24)
    with pytest.raises(MemoryError, match=r"about 1 GiB.*overlapping parts"):
        ji.invert_ert(ji.ERTSurvey(on_map(line), wenner(10, 2), 100.0))
