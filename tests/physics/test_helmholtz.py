import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import assert_close, random_array
from scipy.special import hankel1

import jaxinv as ji

KEY = jax.random.key(0)


def uniform(grid, velocity=2000.0):
    return ji.squared_slowness(np.full(grid.shape, velocity))


def green(receivers, sources, wavelength):
    distance = np.linalg.norm(receivers[:, None] - sources, axis=-1)
    return 0.25j * hankel1(0, 2 * np.pi * distance / wavelength), distance / wavelength


def small(frequency=8.0, **options):
    rng = np.random.default_rng(0)
    grid = ji.Grid((14, 10), 20.0)
    sources, receivers = (rng.uniform(0.05, 1, (n, 2)) * grid.extent for n in (3, 4))
    model = ji.squared_slowness(rng.uniform(1500, 2500, grid.shape))
    return ji.Helmholtz(grid, frequency, sources, receivers, **{"layer": 4} | options), model


def test_green_function_on_and_off_the_nodes_and_at_the_walls():
    grid = ji.Grid((104, 104), 10.0)
    sources = np.array([[520, 520], [523.3, 515], [520, 0], [0, 0]])
    receivers = np.random.default_rng(0).uniform(0, 1040, (2000, 2))
    receivers[:200, 1] = 0
    data = ji.Helmholtz(grid, [20.0, 4.0], sources, receivers)(uniform(grid))
    for values, wavelength in zip(data, (100, 500), strict=True):
        expected, distance = green(receivers, sources, wavelength)
        assert np.abs(values / expected - 1)[(distance > 0.5) & (distance < 5)].max() < 0.03


@pytest.mark.parametrize("free_surface", [False, True])
def test_green_function_between_the_nodes_next_to_the_walls(free_surface):
    line = np.column_stack([np.linspace(5, 155, 9), np.full(9, 5.0)])
    points = np.vstack([line, line[1:, ::-1], 160 - line, line + np.array([0, 10])])
    grid = ji.Grid((16, 16), 10.0)
    data = ji.Helmholtz(grid, 20.0, points, points, free_surface=free_surface)(uniform(grid))
    (direct, distance), (ghost, _) = (green(points, points * (1, side), 100) for side in (1, -1))
    is_far = distance > 0.35
    errors = data[is_far] - direct[is_far] + free_surface * ghost[is_far]
    assert np.abs(errors / direct[is_far]).max() < 0.03


@pytest.mark.parametrize("boundary", ["pml", "attenuation"])
def test_free_surface_acts_as_a_mirror_source(boundary):
    grid = ji.Grid((40, 30), (10.0, np.linspace(6, 11, 30)))
    sources, mirrored = np.array([[203.0, 27]]), np.array([[203.0, -27]])
    forward = ji.Helmholtz(grid, 20.0, sources, sources, free_surface=True, boundary=boundary)
    nodes = np.stack(np.meshgrid(*grid.nodes, indexing="ij"), -1).reshape(-1, 2)
    (direct, distance), (ghost, _) = green(nodes, sources, 100), green(nodes, mirrored, 100)
    fields = forward.fields(uniform(grid))
    assert_close(fields[distance > 0.5], (direct - ghost)[distance > 0.5], 0.01)
    assert not fields.reshape(grid.node_shape)[:, 0].any()


@pytest.mark.long
@pytest.mark.compute_bound
def test_converges_in_3d():
    source = np.array([[21.0, 19, 22]])
    receivers = np.random.default_rng(0).uniform(90, 140, (30, 3))
    distance = np.linalg.norm(receivers - source, axis=1, keepdims=True)
    expected = np.exp(2j * np.pi * distance / 100) / (4 * np.pi * distance)
    errors = []
    for cells in (7, 14):
        grid = ji.Grid((cells,) * 3, 140 / cells)
        # The layers keep their thickness, or their reflections would set a floor.
        data = ji.Helmholtz(grid, 20.0, source, receivers, layer=cells)(uniform(grid))
        errors.append(np.abs(data / expected - 1).max())
    assert errors[1] < min(0.02, errors[0] / 4)


@pytest.mark.parametrize("free_surface", [False, True])
def test_direct_iterative_and_scipy_solves_agree(free_surface):
    grid, points = ji.Grid((50, 30), 20.0), np.array([[105.0, 30], [830, 410]])
    model = ji.squared_slowness(1500 + 3 * grid.centers[1] + 400 * (grid.centers[0] > 600))
    solver = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian(), max_steps=200)
    direct, iterative = (
        ji.Helmholtz(grid, 7.0, points, points, free_surface=free_surface, solver=choice)
        for choice in (None, solver)
    )
    matrix = direct.equations.matrix(model, 14 * np.pi).to_scipy().tocsc()
    probes = direct.equations.sources.to_scipy()
    expected = probes @ scipy.sparse.linalg.splu(matrix).solve(probes.T.toarray() + 0j)
    assert_close(direct(model), expected, 1e-9)
    assert_close(iterative(model), expected, 1e-6)
    assert_close(expected, expected.T, 1e-10)


def test_shifted_laplacian_has_the_right_transpose_for_a_nonsymmetric_stencil():
    rng = np.random.default_rng(0)
    sides = {
        offset: rng.uniform(-1.1, -0.9, (40, 30)) for offset in [(1, 0), (-1, 0), (0, 1), (0, -1)]
    }
    stencil = ji.Stencil(sides | {(0, 0): -sum(sides.values()) - 0.2 - 0.02j})
    cycle = ji.ShiftedLaplacian().set_up(stencil)
    u, v = random_array(rng, (2, 1200), True)
    assert_close(v @ cycle(u), u @ cycle.transpose()(v), 1e-4)


@pytest.mark.parametrize("reciprocity", [False, True])
def test_derivatives_of_several_frequencies(reciprocity):
    forward, model = small([5.0, 8.0], spectrum=[2j, 1 - 1j], reciprocity=reciprocity)
    assert forward.data_shape == (2, 4, 3)
    problem = ji.Problem(forward, forward(1.05 * model), noise=0.01, transform=ji.Log())
    assert ji.check.gradient(jax.jit(problem.misfit), jnp.log(model), key=KEY).passed
    assert ji.check.adjoint(jax.jit(forward), model, key=KEY).passed


def test_spectrum_and_mixes_scale_the_data():
    both, model = small([5.0, 8.0], spectrum=[2j, 1 - 1j])
    mix = ji.Gaussian(2).draw(KEY, 3)
    assert_close(both(model, mix)[1], (1 - 1j) * small(8.0)[0](model) @ mix, 1e-10)


def test_bad_input_is_named():
    forward, model = small()
    with pytest.warns(UserWarning, match="highest safe frequency is 10 Hz"):
        small(25.0)[0].check_model(uniform(forward.grid, 1000.0))
    for wrong, message in [
        (1e6 * model, "look like km/s"),
        (ji.velocity(model), "looks like a velocity"),
        (model.at[2, 3].set(0), r"must be positive.*\[2, 3\]"),
        (model.T, "x first and depth last"),
    ]:
        with pytest.raises(ValueError, match=message):
            forward(wrong)
    with pytest.raises(ValueError, match=r"velocity\[1\] is -1500"):
        ji.squared_slowness(np.array([1500.0, -1500]))
    inside = np.array([[10.0, 0]])
    for arguments, options, message in [
        ((5.0, inside - 20, inside), {}, "sources must lie in the grid"),
        ((5.0, inside, inside), {"free_surface": True}, "below the free surface"),
        ((0.0, inside, inside), {}, "frequency must be positive"),
        (([5.0, 6.0], inside, inside), {"spectrum": [1.0]}, "one value a frequency"),
    ]:
        with pytest.raises(ValueError, match=message):
            ji.Helmholtz(forward.grid, *arguments, **options)


def test_kilometres_throughout_give_the_same_data():
    grid, points = ji.Grid((14, 10), 0.02), np.array([[0.05, 0.03], [0.2, 0.1]])
    metres = ji.Helmholtz(ji.Grid((14, 10), 20.0), 8.0, 1e3 * points, 1e3 * points, layer=4)
    kilometres = ji.Helmholtz(grid, 8.0, points, points, layer=4)
    assert_close(kilometres(uniform(grid, 2.0)), metres(uniform(grid)), 1e-9)


def test_the_pml_follows_the_wavelength():
    """A line of 10 km along the top of the grid, at 20 to 5,000 points a wavelength."""
    grid, points = ji.Grid((500, 10), 20.0), np.array([20, 90, 99, 370, 1500, 5000])
    receivers, sources = np.c_[[300.0, 2100, 6100, 9600], np.full(4, 20)], np.array([[100.0, 20]])
    data = ji.Helmholtz(grid, 100 / points, sources, receivers)(uniform(grid))
    np.testing.assert_allclose(data, [green(receivers, sources, 20 * n)[0] for n in points], 0.03)


@pytest.mark.long
def test_very_long_waves_in_3d_by_the_iteration():
    grid, x = ji.Grid((20, 4, 4), 20.0), np.array([160.0, 320])
    solver = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian())
    forward = ji.Helmholtz(grid, 0.05, [[40, 40, 20]], np.c_[x + 40, [[40, 20]] * 2], solver=solver)
    exact = np.exp(2j * np.pi * x / 40_000) / (4 * np.pi * x)
    np.testing.assert_allclose(forward(uniform(grid))[:, 0], exact, 0.03)
