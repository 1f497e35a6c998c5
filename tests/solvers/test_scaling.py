"""A solve's verdict does not depend on how the rows are scaled."""

import contextlib

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close

import jaxinv as ji

JACOBI = {"preconditioner": ji.Jacobi()}
GENERAL = [ji.GMRES(), ji.BiCGStab(), ji.GMRES(**JACOBI), ji.BiCGStab(**JACOBI)]
MULTIGRID = ji.CG(preconditioner=ji.Multigrid())


def name(solver):
    return solver.name + " with Jacobi" * (getattr(solver, "preconditioner", None) is not None)


@pytest.fixture(params=[pytest.param("kernels", marks=pytest.mark.kernels), "pure JAX"])
def backend(request):
    with ji.pure_jax() if request.param == "pure JAX" else contextlib.nullcontext():
        yield


def laplacian(side):
    line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


@pytest.fixture(scope="module")
def penalized():
    """u = 1 on the left and 0 on the right, so u = 1 − x."""
    space = ji.FiniteElements(ji.rectangle_mesh((1, 1), size=0.1), 1)
    body, walls = space.stiffness(np.ones(space.mesh.shape)), ("left", "right")
    load = np.asarray(space.face_integrals("left").sum(axis=0)).ravel()
    masses = space.boundary_mass(1.0, walls[0]) + space.boundary_mass(1.0, walls[1])
    return lambda penalty: (body + penalty * masses, penalty * load, 1 - space.mesh.points[:, 0])


@pytest.mark.parametrize(
    "solver", [*GENERAL, ji.CG(), ji.CG(**JACOBI), ji.NestedDissection()], ids=name
)
def test_penalty_rows_fool_no_solver(solver, penalized):
    for penalty in 1e9, 1e12, 1e30:
        matrix, b, expected = penalized(penalty)
        # The balanced matrix has a condition number of about 100.
        assert_close(ji.solve(matrix, b, solver=solver).value, expected, 1e-5)


def test_penalty_rows_fool_no_solver_of_a_function(penalized):
    matrix, b, expected = penalized(1e12)
    for solver in ji.GMRES(), ji.CG():
        assert_close(ji.solve(lambda x: matrix(x), b, solver=solver).value, expected, 1e-5)


def test_penalty_rows_do_not_fool_multigrid(backend):
    grid = ji.Grid((40, 30), 1.0)
    plain, walls = ji.diffusion_stencil(grid, 1.0), np.zeros((41, 31))
    walls[[0, -1]] = 1e12
    diagonal = {(0, 0): plain.coefficients[0, 0] + walls}
    matrix = ji.Stencil(plain.coefficients | diagonal, symmetric=True)
    expected = np.broadcast_to(np.linspace(1, 0, 41)[:, None], walls.shape)
    solution = ji.solve(matrix, (walls * expected).ravel(), solver=MULTIGRID)
    assert_close(solution.value, expected.ravel(), 1e-5)


def check_scaled_rows(solver):
    rng, matrix = np.random.default_rng(0), laplacian(20)
    scales = 10 ** rng.uniform(-8, 8, 400)
    # The second column's only entry lies in the smallest row, so the largest rows' rounding errors
    # exceed its norm.
    b = np.c_[rng.normal(size=400), np.arange(400) == scales.argmin()]
    scaled = scipy.sparse.diags_array(scales) @ matrix
    found = ji.solve(scaled, scales[:, None] * b, solver=solver).value
    for column, expected in zip(found.T, np.linalg.solve(matrix.toarray(), b).T, strict=True):
        assert_close(column, expected, 2e-5)  # The condition number is 180.


@pytest.mark.parametrize("solver", GENERAL, ids=name)
def test_an_iteration_solves_rows_of_any_scale(solver):
    check_scaled_rows(solver)


def test_the_direct_solver_solves_rows_of_any_scale(backend):
    check_scaled_rows(ji.NestedDissection())


def inclusion(contrast):
    grid = ji.Grid((32, 32), 1 / 32)
    x, z = grid.centers
    return ji.diffusion_stencil(grid, np.where(np.hypot(x - 0.5, z - 0.5) < 0.2, contrast, 1), 1.0)


@pytest.mark.parametrize("solver", [ji.NestedDissection(), MULTIGRID], ids=["direct", "multigrid"])
def test_a_backward_error_at_rounding_level_is_accepted_unless_the_matrix_is_singular(
    solver, backend
):
    b = np.ones(33 * 33)
    # The field tends to that of a perfect conductor, as one over the contrast.
    expected = scipy.sparse.linalg.spsolve(inclusion(1e6).to_scipy().tocsc(), b)
    solution = ji.solve(inclusion(1e10), b, solver=solver)
    assert solution.residual > 1e-6
    assert_close(solution.value, expected, 1e-3)
    floating = ji.diffusion_stencil(ji.Grid((32, 32), 0.1), 0.1)
    for singular in inclusion(1e20), floating:
        for source in b, np.eye(len(b))[500]:
            with pytest.raises(RuntimeError, match="did not converge"):
                ji.solve(singular, source, solver=solver).value.block_until_ready()


@pytest.mark.parametrize("weight", [1e-6, 1e-10, 1e-14])
def test_the_direct_solver_solves_a_kkt_system_with_a_small_diagonal(weight, backend):
    block, small = laplacian(40), weight * scipy.sparse.eye_array(1600)
    matrix = scipy.sparse.block_array([[small, block], [block, -small]]).tocsr()
    solution = ji.solve(matrix, matrix @ np.ones(3200), solver=ji.NestedDissection())
    assert_close(solution.value, np.ones(3200), 1e-5)  # The condition number is 700.


@pytest.mark.parametrize("conductivity", [1e-4, 1e-8])
def test_a_resistive_body_with_good_contacts_has_its_voltages_in_float32(conductivity):
    def voltages():
        mesh = ji.disc_mesh(radius=0.1, electrodes=8)
        return np.asarray(ji.EIT(mesh)(np.full(mesh.shape, conductivity)))

    expected = voltages()
    with jax.enable_x64(False):
        assert_close(voltages(), expected, 3e-3)  # It is what a solve in float32 settles for.
