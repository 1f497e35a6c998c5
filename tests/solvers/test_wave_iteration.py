"""`BiCGStab` with `ShiftedLaplacian`, over a seeded family of wave problems."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import assert_close, random_array
from scipy.ndimage import gaussian_filter

import jaxinv as ji
from jaxinv.solvers.coarsening import StackedStencil

SHIFT, RTOL, CONTRAST = 0.5, 1e-8, 3.0
SOLVER = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian(SHIFT), rtol=RTOL, max_steps=2000)
DEEP = ji.BiCGStab(preconditioner=ji.ShiftedLaplacian(SHIFT, levels=3), rtol=RTOL, max_steps=2000)


def gradient(rng, shape):
    return np.broadcast_to(np.linspace(1, 1.75, shape[-1]), shape)


def uniform(rng, shape):
    return np.ones(shape)


def thin_layers(rng, shape):
    return np.broadcast_to(rng.choice([1, CONTRAST**0.5, CONTRAST], shape[-1]), shape)


def bodies(rng, shape):
    return np.where(gaussian_filter(rng.normal(size=shape), 3) > 0, 1, CONTRAST)


def slow_ball(rng, shape):
    """It traps waves by total reflection."""
    places = (np.indices(shape).T + 0.5) / shape - 0.5
    return np.where(np.linalg.norm(places, axis=-1).T < 0.3, 1, CONTRAST)


# Velocities, the slowest of which is 1, with the points to the shortest wavelength.
FAMILY = [(uniform, 5), (gradient, 8), (thin_layers, 6), (bodies, 8), (bodies, 25), (gradient, 200)]


@eqx.filter_jit
def assemble(forward, model, wavenumber):
    return forward.equations.matrix(model, wavenumber)


@eqx.filter_jit
def solve(matrix, b, solver=SOLVER):
    return ji.solve(matrix, b, solver=solver)


def wave_problem(grid, velocities, points, **options):
    """A matrix, a point source, and the number of wavelengths along the grid's diagonal."""
    rng = np.random.default_rng(0)
    wavelength = points * max(widths.max() for widths in grid.widths)
    source = rng.uniform(0.1, 0.9, (1, grid.ndim)) * grid.extent
    forward = ji.Helmholtz(grid, 1.0, source, source, solver=SOLVER, **options)
    matrix = assemble(
        forward, velocities(rng, grid.shape) ** -2.0, np.array(2 * np.pi / wavelength)
    )
    b = forward.equations.sources.to_scipy().toarray()[0] + 0j
    return matrix, b, np.linalg.norm(grid.extent) / wavelength


def most_steps(wavelengths):
    """A bound for waves that leave the grid after going along its diagonal and back.

    With the exact inverse of the damped matrix, the eigenvalues lie in the disc on [0, 1]. Waves
    that leave after n wavelengths keep them 1 / (π `SHIFT` n) from zero, so each of a step's two
    products gains twice that. Without waves, each product should at least halve the residual.
    """
    products_for_each_e_fold = np.pi * SHIFT * wavelengths + 1 / np.log(2)
    return np.log(1 / RTOL) * products_for_each_e_fold / 2


def residual(matrix, x, b):
    return np.linalg.norm(matrix.to_scipy() @ np.asarray(x) - b) / np.linalg.norm(b)


def assert_solves_family(grid, solver, **options):
    for velocities, points in FAMILY:
        matrix, b, wavelengths = wave_problem(grid, velocities, points, **options)
        solution, member = solve(matrix, b, solver), (velocities.__name__, points)
        assert residual(matrix, solution.value, b) <= RTOL, member
        assert solution.steps <= most_steps(wavelengths), member


@pytest.mark.parametrize("solver", [SOLVER, DEEP], ids=["two grids", "four grids"])
def test_solves_the_family_in_2d(solver):
    assert_solves_family(ji.Grid((48, 32), 1.0), solver, free_surface=True)


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (ji.Grid((14, 14, 14), 1.0), {"free_surface": True}),
        (ji.Grid((16, 20, 20), (1.0, 0.7, np.geomspace(0.3, 1, 20))), {"layer": 4}),
    ],
    ids=["free surface", "stretched cells and a thin PML"],
)
@pytest.mark.parametrize("solver", [SOLVER, DEEP], ids=["two grids", "four grids"])
def test_solves_the_family_in_3d(grid, options, solver):
    assert_solves_family(grid, solver, **options)


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("velocities", [uniform, gradient, thin_layers, bodies, slow_ball])
def test_gives_the_direct_data_in_3d_and_steps_grow_no_faster_than_the_wavelengths(velocities):
    def problem(cells):
        grid = ji.Grid((cells,) * 3, 1.0)
        return wave_problem(grid, velocities, 8, layer=8, free_surface=True)[:2]

    (matrix, b), (large_matrix, large_b) = problem(16), problem(48)
    small, large = solve(matrix, b), solve(large_matrix, large_b)
    assert_close(small.value, solve(matrix, b, ji.NestedDissection()).value, 1e-6)
    assert residual(large_matrix, large.value, large_b) <= RTOL
    assert large.steps <= 3 * small.steps


def test_coarse_waves_keep_their_phase_in_every_direction():
    wavenumber, grid = 2 * np.pi / 8, ji.Grid((8,) * 3, 1.0)
    matrix = wave_problem(grid, uniform, 8, layer=2)[0]
    coarse = jax.jit(lambda matrix: StackedStencil.of(matrix).coarsened(True))(matrix)
    center = tuple(count // 2 for count in coarse.shape)
    row, offsets = np.asarray(coarse.stack[..., *center]), np.indices((3, 3, 3)).T - 1
    for direction in [1, 0, 0], [0, 1, 1], [1, 1, 1], [3, 1, 2]:
        phases = 2 * wavenumber * (offsets @ direction).T / np.linalg.norm(direction)
        slower, faster = ((row.real * np.cos(s * phases)).sum() for s in (0.995, 1.005))
        assert slower < 0 < faster


def test_takes_more_levels_only_if_the_coarse_factors_do_not_fit(monkeypatch):
    matrix = wave_problem(ji.Grid((24,) * 3, 1.0), uniform, 8, layer=4)[0]

    def levels(memory, copies):
        monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: memory)
        return SOLVER.suited_to(matrix, matrix.dtype, copies).preconditioner.levels

    assert levels(1e10, copies=1) == 1 < levels(1e10, copies=1000) < levels(1, copies=1)


def test_damps_a_stencil_whose_rows_are_turned_in_the_complex_plane():
    # Where two layers of a PML meet, complex cell widths turn the rows by 100°.
    shape, wave_term = (13, 11), -2.5
    links = dict.fromkeys([(1, 0), (0, 1)], -np.ones(shape))
    degrees = -ji.Stencil(links, symmetric=True)(np.ones(shape))
    coefficients = links | {(0, 0): degrees + wave_term}
    for shift in (SHIFT, -SHIFT):
        for turn in np.exp(1j * np.radians([0, 100, 150, 180])):
            stencil = ji.Stencil({o: turn * c for o, c in coefficients.items()}, symmetric=True)
            cycle = ji.ShiftedLaplacian(shift).set_up(stencil)
            # At four points a wavelength, the inner nodes get the largest damping.
            found = (cycle.scale * cycle.levels[0].matrix.diagonal() / turn)[1:-1, 1:-1]
            assert_close(found, np.full(found.shape, 4 + (1 + 1j * shift) * wave_term), 1e-6)


def test_gmres_solves_a_nonsymmetric_stencil_and_its_transpose_in_float32():
    rng, shape = np.random.default_rng(0), (40, 30)
    rows = rng.uniform(0.9, 1.1, shape)
    sides = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -rows)
    coefficients = sides | {(0, 0): (4 - 0.6 - 0.06j) * rows}
    solver = ji.GMRES(preconditioner=ji.ShiftedLaplacian(), rtol=1e-5)
    b = random_array(rng, 1200, True)
    factors = scipy.sparse.linalg.splu(ji.Stencil(coefficients).to_scipy().tocsc())
    with jax.enable_x64(False):
        stencil, single = ji.Stencil(coefficients), b.astype(np.complex64)
        x, pull_back = jax.vjp(lambda b: solve(stencil, b, solver).value, single)
        (y,) = pull_back(single)
    # The condition number is at most the largest row norm over the least damping, about 150.
    assert_close(np.asarray(x), factors.solve(b), 2e-3)
    assert_close(np.asarray(y), factors.solve(b, "T"), 2e-3)
