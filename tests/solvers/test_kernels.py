"""The C++ kernels against dense algebra and pure JAX. CI also runs this file under sanitizers."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close, random_array
from matrices import (
    TYPES,
    both_ways,
    check_against_superlu,
    dense,
    random_entries,
    random_stencil,
    saddle_point,
    shuffled_rows,
    skew,
    stored_zeros,
)

import jaxinv as ji
from jaxinv.solvers import kernels

pytestmark = pytest.mark.kernels
DIRECT, MULTIGRID = ji.NestedDissection(), ji.CG(preconditioner=ji.Multigrid())


def test_the_kernels_are_built_and_used():
    assert kernels.have_kernels(np.float64)
    stencil, b = ji.diffusion_stencil(ji.Grid((5, 5)), 1.0, 1.0), np.ones(36)
    for solver, kernel in (DIRECT, "jaxinv_substitute"), (MULTIGRID, "jaxinv_cg"):
        solve = jax.jit(lambda b, solver=solver: ji.solve(stencil, b, solver=solver).value)
        assert kernel in solve.lower(b).as_text()
        with ji.pure_jax():
            assert kernel not in solve.lower(b).as_text()


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", TYPES)
def test_random_patterns(dtype, symmetric):
    rng = np.random.default_rng([symmetric, TYPES.index(dtype)])
    # From forests of single nodes to fronts that several threads share.
    few, many = rng.integers([2, 200], [40, 300]).tolist()
    for size, per_row in (1, 0), (few, 0.4), (many, 1), (700, 4):
        entries = random_entries(rng, size, per_row, dtype, symmetric)
        matrix = ji.SparseMatrix(*entries, size, symmetric=symmetric)
        check_against_superlu(matrix, rng, rng.choice([1, 2, 7, 33, 150]))


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", TYPES)
def test_random_stencils(dtype, symmetric):
    rng = np.random.default_rng([symmetric, TYPES.index(dtype)])
    for longest in (300,), (70, 70), (14, 14, 14):
        shape = tuple(rng.integers(1, longest).tolist())
        stencil = random_stencil(rng, shape, dtype, symmetric)
        check_against_superlu(stencil, rng, rng.choice([1, 3, 16, 70]))


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("size", [5, 230])
def test_a_front_is_pivoted_over_all_its_rows(size, symmetric):
    rng = np.random.default_rng(size)
    matrix = random_array(rng, (size, size), True)
    matrix = (matrix + matrix.T if symmetric else matrix) * (1 - np.eye(size))
    matrix[: size // 2, : size // 2] = 0
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    matrix = ji.SparseMatrix(rows, columns, matrix.ravel(), size, symmetric=symmetric)
    check_against_superlu(matrix, rng, 3, rtol=1e-10)


@pytest.mark.parametrize("make", [saddle_point, shuffled_rows, stored_zeros, skew])
def test_scipy_matrices_with_zeros_on_the_diagonal(make):
    rng = np.random.default_rng(0)
    matrix = make(rng)
    b = rng.normal(size=(matrix.shape[0], 2))
    solver = ji.NestedDissection(rtol=1e-12)
    x, pull_back = jax.vjp(lambda b: ji.solve(matrix, b, solver=solver).value, b)
    expected = [np.linalg.solve(a, b) for a in (matrix.toarray(), matrix.toarray().T)]
    assert_close((x, *pull_back(b)), expected, 1e-9)


@pytest.mark.parametrize("symmetric", [False, True])
def test_transformations_agree_with_dense_algebra(symmetric):
    rng = np.random.default_rng(1)
    rows, columns, values = random_entries(rng, 30, 2, complex, symmetric)
    b, weights = random_array(rng, (3, 30, 2), True), rng.uniform(1, 2, (3, 30))

    def by_kernel(values, b):
        matrix = ji.SparseMatrix(rows, columns, values, 30, symmetric=symmetric)
        return ji.solve(matrix, b, solver=DIRECT).value

    def by_lapack(values, b):
        return jnp.linalg.solve(dense(rows, columns, values, 30), b)

    def transformed(solve):
        def at(weights, b):
            return solve(weights[rows] * values * weights[columns], b)

        def loss(weights):
            return jnp.sum(jnp.abs(at(weights, b[0])) ** 2)

        over_columns = jax.vmap(at, (None, 0))
        return (
            over_columns(weights[0], b),
            jax.vmap(over_columns, (0, None))(weights, b),
            jax.vmap(at)(weights, b),
            jax.vmap(jax.grad(loss))(weights),
            jax.hessian(loss)(weights[0]),
            jax.grad(lambda w: jax.grad(loss)(w) @ weights[1])(weights[0]),
        )

    assert_close(
        *(jax.jit(transformed, static_argnums=0)(f) for f in (by_kernel, by_lapack)), 1e-11
    )


def diffusion(rng, shape, dtype=np.float64):
    widths = [np.exp(np.cumsum(rng.uniform(0, 0.1, count))) for count in shape]
    conductivity = np.exp(rng.normal(size=shape))
    stencil = jax.jit(lambda c: ji.diffusion_stencil(ji.Grid(shape, widths), c, 0.05))(conductivity)
    return stencil.astype(dtype)


def full_stencil(shape):
    """With corners, both of each pair of offsets, and coefficients that point off the grid."""
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=len(shape)) if any(o)]
    center = {(0,) * len(shape): np.full(shape, len(offsets) + 0.01)}
    return ji.Stencil(center | dict.fromkeys(offsets, -1.0))


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: diffusion(rng, (3, 2)),
        lambda rng: diffusion(rng, (400,)),
        lambda rng: diffusion(rng, (37, 22), np.float32),
        lambda rng: diffusion(rng, (20, 13, 18)),
        lambda rng: full_stencil((1, 19, 30)),
        lambda rng: full_stencil((7, 6, 9)),
    ],
)
def test_multigrid_is_that_of_pure_jax(make):
    rng = np.random.default_rng(2)
    stencil = make(rng)
    b = rng.normal(size=(np.prod(stencil.shape), 11)).astype(stencil.dtype)
    b[:, 3] = 0

    def run(stencil, b):
        return ji.Multigrid().set_up(stencil), ji.solve(stencil, b, solver=MULTIGRID)

    cycle, solution = jax.jit(run)(stencil, b)
    with ji.pure_jax():
        expected_cycle, expected = jax.jit(run)(stencil, b)
    assert_close((cycle.levels, cycle.scale), (expected_cycle.levels, expected_cycle.scale), 1e-5)
    assert np.abs(solution.steps - expected.steps).max() <= 1
    exact = scipy.sparse.linalg.spsolve(stencil.to_scipy().astype(float).tocsc(), b)
    assert_close(solution.value, exact, 1e-7 if b.dtype == float else 1e-4)
    residuals = np.linalg.norm(b - stencil.to_scipy() @ np.asarray(solution.value), axis=0)
    reported = solution.residual * np.linalg.norm(b, axis=0)
    assert_close(reported, residuals, 1e-3 if b.dtype == float else 0.3)


@pytest.mark.parametrize("solver", [DIRECT, ji.CG(preconditioner=ji.Multigrid(), rtol=1e-12)])
def test_transformations_agree_with_pure_jax(solver):
    rng, grid = np.random.default_rng(3), ji.Grid((15, 12))
    models, b = rng.uniform(1, 3, (2, *grid.shape)), random_array(rng, (2, 16 * 13), True)

    def solve(model, b):
        return ji.solve(ji.diffusion_stencil(grid, model, 0.1), b, solver=solver).value

    @jax.jit
    def transformed(models):
        gradient = jax.grad(lambda model: jnp.sum(jnp.abs(solve(model, b[0])) ** 2))
        return jax.vmap(solve)(models, b), jax.jvp(gradient, (models[0],), (models[1],))

    with ji.pure_jax():
        expected = transformed(models)
    assert_close(transformed(models), expected, 1e-9)


@pytest.mark.parametrize("solver", [DIRECT, MULTIGRID])
def test_concurrent_calls_give_the_same_bits(solver):
    rng = np.random.default_rng(4)
    stencils = [diffusion(rng, shape) for shape in ((90, 70), (17, 18, 19))]
    cases = [(stencil, rng.normal(size=(np.prod(stencil.shape), 5))) for stencil in stencils]
    solve = jax.jit(lambda stencil, b: ji.solve(stencil, b, solver=solver).value)
    alone = [np.asarray(solve(*case)) for case in cases]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda case: np.asarray(solve(*case)), cases * 9))
    np.testing.assert_equal(together, alone * 9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", [DIRECT, MULTIGRID])
def test_columns_and_matrices_of_any_size(solver, dtype):
    rng, huge = np.random.default_rng(5), dtype(np.finfo(dtype).max ** 0.7)
    stencil, b = diffusion(rng, (16, 14), dtype), rng.normal(size=17 * 15).astype(dtype)
    scales, solve = (
        np.array([1, huge, 1 / huge, 0], dtype),
        jax.jit(ji.solve, static_argnames="solver"),
    )
    solution = solve(stencil, b[:, None] * scales, solver=solver)
    x, rtol = np.asarray(solution.value), 1e-4 if dtype == np.float32 else 1e-7
    assert_close(x[:, :3] / scales[:3], np.tile(x[:, :1], 3), rtol)
    assert not x[:, 3].any()
    assert solution.steps[3] == 0
    for scale in scales[1:3]:
        scaled = jax.tree.map(lambda values, scale=scale: scale * values, stencil)
        assert_close(
            solve(scaled, b[:, None] * scales[[0] * 4], solver=solver).value[:, 0] * scale,
            x[:, 0],
            rtol,
        )


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("diagonal", [2, 3])
def test_subdomains_that_resonate_are_delayed(diagonal, symmetric):
    """With these whole numbers, many pivot blocks are exactly singular."""
    offsets = [(1, 0), (0, 1)] + ([] if symmetric else [(-1, 0), (0, -1)])
    coefficients = {(0, 0): np.full((60, 46), 1.0 * diagonal)} | dict.fromkeys(offsets, -1.0)
    stencil = ji.Stencil(coefficients, symmetric=symmetric)
    assert DIRECT.set_up(stencil, 60 * 46, np.dtype(float)).delayed.any()
    check_against_superlu(stencil, np.random.default_rng(0), 3, DIRECT, rtol=1e-7)


def test_refinement_recovers_what_a_small_pivot_loses():
    rng = np.random.default_rng(6)
    stencil = ji.Stencil({(0,): np.full(400, 1e-6), (1,): 1.0}, symmetric=True)
    b = rng.normal(size=(400, 2))
    solution = ji.solve(stencil, b, solver=ji.NestedDissection(rtol=1e-12))
    assert solution.steps.min() > 1
    assert_close(solution.value, np.linalg.solve(stencil.to_scipy().toarray(), b), 1e-10)


@pytest.mark.parametrize(
    "kind",
    [ji.NestedDissection, lambda **o: ji.CG(preconditioner=ji.Multigrid(), max_steps=50, **o)],
)
def test_what_cannot_be_solved_fails_in_the_way_that_was_asked_for(kind):
    rng = np.random.default_rng(7)
    sound = diffusion(rng, (20, 20))
    singular = ji.diffusion_stencil(ji.Grid((20, 20)), 1.0)
    singular = jax.tree.unflatten(jax.tree.structure(sound), jax.tree.leaves(singular))
    matrices = [singular, jax.tree.map(jnp.zeros_like, sound)]
    matrices += [jax.tree.map(lambda a, x=x: a.at[3, 4].set(x), sound) for x in (np.nan, np.inf)]
    b = np.eye(441, 2) * [1, 0]
    solve = jax.jit(ji.solve, static_argnames="solver")
    for matrix in matrices:
        solution = solve(matrix, b, solver=kind(on_failure="nan"))
        assert solution.converged.tolist() == [False, True]
        np.testing.assert_array_equal(solution.value, np.tile([np.nan, 0], (441, 1)))
        with pytest.raises(RuntimeError, match="did not converge"):
            jax.block_until_ready(solve(matrix, b, solver=kind()))
    # A column that is not finite spoils no other.
    b = np.column_stack([np.full(441, np.nan), np.ones(441)])
    assert solve(sound, b, solver=kind(on_failure="nan")).converged.tolist() == [False, True]


@pytest.mark.parametrize("asymmetry", [1e-3, 3.0])
def test_a_false_promise_of_symmetry_gives_no_wrong_value(asymmetry):
    rng = np.random.default_rng(8)
    rows, columns, values = random_entries(rng, 60, 3, float, True)
    values *= 1 + asymmetry * rng.normal(size=len(values))
    with pytest.raises(ValueError, match=r"symmetric=True, but A\[\d+, \d+\] is"):
        ji.SparseMatrix(rows, columns, values, 60, symmetric=True)

    hidden = jax.jit(lambda v: ji.SparseMatrix(rows, columns, v, 60, symmetric=True))(values)
    b, matrix = rng.normal(size=60), dense(rows, columns, values, 60)
    found = both_ways(hidden, b, ji.NestedDissection(on_failure="nan"))
    # Refinement or the Krylov method makes up for it, in the adjoint solve too, or the solve fails.
    for x, own in zip(found, (matrix, matrix.T), strict=True):
        if asymmetry < 1 or not np.isnan(x).all():
            assert_close(x, np.linalg.solve(own, b), 1e-7)


def test_the_kernels_check_the_patterns_that_they_get():
    rng, refused = np.random.default_rng(9), 0
    listed = np.array([1, 0, 3, 0, 1, 2, 2, 0, 1, 2, 0, 0, 1, 2, 0, 1, 2], np.int32)
    grid = np.insert(random_stencil(rng, (4, 5), float, True).layout(), 0, 0)
    for sound in [listed, grid] * 300:
        words = sound[: rng.choice([len(sound), rng.integers(len(sound))])].copy()
        words[rng.uniform(size=len(words)) < 0.1] = rng.choice(
            [-(2**31), -1, 0, 1, 2, 3, 2**31 - 1]
        )
        try:
            assert kernels.analyze(words, 1e6).factors >= 1
        except ValueError:
            refused += 1
    assert 100 < refused < 600

    results = [jax.ShapeDtypeStruct((3,), dtype) for dtype in (bool, np.int64, np.int32)]
    with pytest.raises(Exception, match="wrong type or size"):
        jax.block_until_ready(kernels.call("factorize", results, jnp.array(listed), jnp.ones(4)))


def test_the_cycle_alone_is_that_of_pure_jax():
    rng, grid = np.random.default_rng(0), ji.Grid((9, 6, 7), [1.0, 2.0, np.geomspace(1, 9, 7)])
    stencil = ji.diffusion_stencil(grid, np.exp(rng.normal(size=grid.shape)), 0.1)
    cycle, rows = ji.Multigrid().set_up(stencil), jnp.asarray(rng.normal(size=(3, *stencil.shape)))
    assert_close(cycle.of_rows(rows), jax.vmap(cycle)(rows), 1e-4)
