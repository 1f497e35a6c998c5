import jax
import numpy as np
import pytest
import scipy.special
from earths import arrays, two_layers
from helpers import assert_close

import jaxinv as ji
from jaxinv.physics.ert.wavenumbers import wavenumber_quadrature

LAYOUTS = {
    "even": 5.0 * np.arange(24),
    "uneven": 1000 + 5 * np.cumsum([2, 2, 2, 2, 1, 1.1, 0.9, 1, 1, 1.2, 1, 1, 2, 2, 3, 2.0]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_uniform_and_two_layer_earths_within_one_percent(layout):
    x = LAYOUTS[layout]
    electrodes = np.column_stack([x, np.full_like(x, 80)])
    survey, forward = ji.ERTSurvey(electrodes, arrays(len(x))), ji.ERT(electrodes)
    uniform = survey.predict(forward(np.full(forward.grid.shape, 1 / 70)))
    np.testing.assert_allclose(uniform, 70, rtol=0.01)

    depths = forward.grid.nodes[1]
    for depth, lower in [(5, 10), (5, 1000), (15, 10), (10, 1), (10, 10_000)]:
        thickness = depths[np.abs(depths - depth).argmin()]
        model = np.where(forward.grid.centers[1] < thickness, 1 / 100, 1 / lower)
        exact = survey.predict(two_layers(np.c_[x, 0 * x], thickness, 100, lower))
        np.testing.assert_allclose(survey.predict(forward(model)), exact, rtol=0.01)


def test_the_mesh_follows_a_slope():
    """Far from its ends, a slope is a tilted half-space."""
    x = np.concatenate([[-300], np.arange(8.0), [300]])
    potentials = np.asarray(
        (forward := ji.ERT(np.column_stack([x, 0.3 * x])))(np.ones(forward.grid.shape))
    )
    wenner = potentials[3, 1] - potentials[3, 7] - potentials[5, 1] + potentials[5, 7]
    assert 2 * np.pi * 2 * np.hypot(1, 0.3) * wenner == pytest.approx(1, rel=0.01)


def test_both_solvers_agree_and_the_gradient_is_right():
    electrodes = np.column_stack([[3.0, 0, 1, 2, 4, 5], np.zeros(6)])
    direct = ji.ERT(electrodes)
    iterative = ji.ERT(electrodes, solver=ji.CG(max_steps=60, preconditioner=ji.Multigrid()))
    model = np.exp(np.random.default_rng(0).normal(size=direct.grid.shape))
    potentials = direct(model)
    assert_close(iterative(model), potentials, 1e-7)
    assert_close(potentials, potentials.T, 1e-10)
    assert ji.check.gradient(direct, model, key=jax.random.key(0))


def test_geometric_factors_and_unusable_readings():
    electrodes = np.column_stack([2.0 * np.arange(5), np.zeros(5)])
    readings = [
        (0, 3, 1, 2),
        (0, 1, 2, 3),
        (0, -1, 2, -1),
        (0, 1, 1, 2),
        (0, 4, 2, -1),
        (0, 3, 1, 2),
    ]
    survey = ji.ERTSurvey(electrodes, readings, [1, 1, 1, 1, 1, -1])
    np.testing.assert_allclose(survey.geometric_factor[:3], np.pi * np.array([4, -12, 8]))
    assert survey.valid.tolist() == [True] * 3 + [False] * 3
    assert "coincide" in survey.rejected[3]
    assert "not a positive" in survey.rejected[5]


def test_bad_input():
    electrodes = np.column_stack([[0.0, 1, 2, 1], np.zeros(4)])
    with pytest.raises(ValueError, match=r"electrodes\[1\] and electrodes\[3\]"):
        ji.ERT(electrodes)
    with pytest.raises(ValueError, match=r"readings\[0, 3\] is 3"):
        ji.ERTSurvey(electrodes[:3], [(0, 1, 2, 3)])


def test_geometric_factors_on_a_slope_are_a_tilted_half_spaces():
    x = np.concatenate([[-300], np.arange(8.0), [300]])
    survey = ji.ERTSurvey(np.column_stack([x, 0.5 * x]), [(1, 4, 2, 3), (2, 1, 5, 6)])
    expected = np.pi * np.hypot(1, 0.5) * np.array([2, 3 * 4 * 5])
    np.testing.assert_allclose(survey.geometric_factor, expected, rtol=0.01)


@pytest.mark.parametrize("length", np.geomspace(3, 3000, 7))
def test_the_wavenumbers_reproduce_a_point_source_with_positive_weights(length):
    wavenumbers, weights = wavenumber_quadrature(1.0, length)
    r = np.geomspace(1, length, 50)
    assert (weights > 0).all()
    assert_close(r * (scipy.special.k0(np.outer(r, wavenumbers)) @ weights), np.ones(50), 2e-3)
