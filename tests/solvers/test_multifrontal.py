"""The direct solver in pure JAX, against dense algebra and SuperLU."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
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
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.sparse_matrix import Sparsity
from jaxinv.solvers import analysis, batches, fronts
from jaxinv.solvers.fronts import Tree
from jaxinv.solvers.ordering import matched_graph

DIRECT = ji.NestedDissection()


@pytest.fixture(autouse=True)
def without_kernels(monkeypatch):
    """With a CPU's small fronts on any device, so that these small matrices have several levels."""
    monkeypatch.setattr(fronts, "default_platform", lambda: "cpu")
    with ji.pure_jax():
        yield


def graded_mesh_matrix(size, ndim, seed):
    """On Delaunay cells whose width varies a thousandfold, around five centres."""
    rng = np.random.default_rng(seed)
    offsets = rng.normal(size=(size, ndim))
    offsets *= 10 ** rng.uniform(-3, 0, (size, 1)) / np.linalg.norm(offsets, axis=1)[:, None]
    cells = scipy.spatial.Delaunay(rng.uniform(size=(5, ndim))[np.arange(size) % 5] + offsets)
    rows, columns = cells.simplices.repeat(ndim + 1, 1), np.tile(cells.simplices, ndim + 1)
    values = np.where(rows == columns, ndim + 0.01, -1.0)
    return ji.SparseMatrix(rows.ravel(), columns.ravel(), values.ravel(), size, symmetric=True)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", TYPES)
def test_random_patterns(dtype, symmetric):
    rng = np.random.default_rng([symmetric, TYPES.index(dtype)])
    size = int(rng.integers(200, 700))
    entries = random_entries(rng, size, rng.uniform(0.3, 3), dtype, symmetric)
    check_against_superlu(ji.SparseMatrix(*entries, size, symmetric=symmetric), rng, 3)


@pytest.mark.parametrize(
    ("shape", "dtype", "symmetric"),
    [
        ((1,), float, True),
        ((1, 300), float, False),
        ((37, 22), complex, True),
        ((6, 9, 8), float, False),
    ],
)
def test_random_stencils(shape, dtype, symmetric):
    rng = np.random.default_rng(len(shape))
    check_against_superlu(random_stencil(rng, shape, dtype, symmetric), rng, 2)


def test_a_transposed_matrix_whose_levels_have_several_batches(monkeypatch):
    monkeypatch.setattr(batches, "LEAST_SAVING", 0)
    monkeypatch.setattr(batches, "SAVING_FACTOR", 4)
    rng, mesh = np.random.default_rng(0), graded_mesh_matrix(400, 3, seed=0)
    rows, columns, values = mesh.entries()
    values = values * np.where(rows == columns, 1, rng.uniform(size=len(rows)))
    matrix = ji.SparseMatrix(rows, columns, values, 400).transpose()
    assert max(map(len, Tree(matrix.sparsity, False).levels)) > 1
    check_against_superlu(matrix, rng, 2)


def eliminate_on_the_host(tree, values):
    """The determinant's logarithm, from the tree's tables alone, one front at a time."""
    entries = np.concatenate([values, np.append(values, 0)[tree.diagonal], [1]])
    total, updates = 0, None
    for level in tree.levels:
        widest, new_updates = max(batch.boundary.shape[1] for batch in level), []
        for batch in level:
            (count, pivots), width = batch.pivots.shape, batch.in_children.shape[2]
            blocks = np.zeros((count, width, pivots)), np.zeros((count, pivots, width - pivots))
            for block, placement in zip(blocks, (batch.left, batch.right), strict=True):
                assert (np.diff(placement.targets) > 0).all()  # A GPU relies on distinct targets.
                block.flat[placement.targets] = entries[placement.entries]
            matrices = np.zeros((count, width, width))
            matrices[:, :, :pivots], matrices[:, :pivots, pivots:] = blocks
            for number, front in enumerate(matrices):
                for first, places in zip(
                    batch.children[:, number], batch.in_children[:, number], strict=True
                ):
                    front += updates[np.ix_(first + places, places)]
                block, right = front[:pivots, :pivots], front[:pivots, pivots:]
                update = front[pivots:, pivots:] - front[pivots:, :pivots] @ np.linalg.solve(
                    block, right
                )
                new_updates.append(np.pad(update, (0, widest - len(update))))
                total += np.linalg.slogdet(block)[1]
        updates = np.vstack(new_updates)
    return total


def test_the_tables_of_many_patterns_give_the_determinant(monkeypatch):
    """This compiles nothing, so it can try forests, stars, dense rows and fine groupings."""
    rng = np.random.default_rng(0)
    monkeypatch.setattr(batches, "LEAST_SAVING", 0)
    for _ in range(60):
        monkeypatch.setattr(batches, "SAVING_FACTOR", 10 ** rng.uniform(-1, 2))
        size = int(rng.integers(1, 400))
        rows, columns, values = random_entries(rng, size, rng.choice([0, 0.4, 1, 4]), float, False)
        hubs = rng.integers(size, size=rng.integers(3)).repeat(size)
        rows, columns = np.append(rows, hubs), np.append(columns, np.arange(len(hubs)) % size)
        values = np.append(values, rng.uniform(size=len(hubs)) / size / 4)
        matrix = ji.SparseMatrix(rows, columns, values, size)
        summed = matrix.to_scipy().toarray()
        distinct = summed[matrix.sparsity.distinct[:2]]
        found = eliminate_on_the_host(Tree(matrix.sparsity, False), distinct)
        assert found == pytest.approx(np.linalg.slogdet(summed)[1], rel=1e-11)


@pytest.mark.parametrize(("size", "ndim"), [(4000, 2), (20_000, 2), (3000, 3), (10_000, 3)])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_padding_at_most_triples_the_factors_of_a_graded_mesh(size, ndim, platform, monkeypatch):
    monkeypatch.setattr(fronts, "default_platform", lambda: platform)
    matrix = graded_mesh_matrix(size, ndim, seed=size)
    tree, unpadded = fronts.tree_of(matrix.sparsity, True), 0
    for batch in itertools.chain(*tree.levels):
        pivots = (batch.pivots < size).sum(axis=1)
        # A boundary is padded with the first unknown, so this count errs on the low side.
        unpadded += pivots @ (pivots + (batch.boundary != tree.places[0]).sum(axis=1))
    assert tree.cost.factors <= 3 * unpadded


@pytest.mark.parametrize("symmetric", [False, True])
def test_transformations_agree_with_dense_algebra(symmetric):
    rng, size = np.random.default_rng(1), 400
    rows, columns, values = random_entries(rng, size, 1, complex if symmetric else float, symmetric)
    b, weights = random_array(rng, (2, size, 2)), rng.uniform(1, 2, (2, size))
    assert len(Tree(ji.SparseMatrix(rows, columns, values, size).sparsity, symmetric).levels) > 1

    def by_fronts(values, b):
        matrix = ji.SparseMatrix(rows, columns, values, size, symmetric=symmetric)
        return ji.solve(matrix, b, solver=DIRECT).value

    def by_lapack(values, b):
        return jnp.linalg.solve(dense(rows, columns, values, size), b)

    def transformed(solve):
        def at(weights, b):
            return solve(weights[rows] * values * weights[columns], b)

        gradient = jax.grad(lambda weights: jnp.sum(jnp.abs(at(weights, b[0])) ** 2))
        if symmetric:
            return jax.vmap(at)(weights, b), jax.jvp(gradient, (weights[0],), (weights[1],))
        second = jax.grad(lambda w: gradient(w) @ weights[1])(weights[0])
        return jax.vmap(at, (None, 0))(weights[0], b), second

    assert_close(
        *(jax.jit(transformed, static_argnums=0)(f) for f in (by_fronts, by_lapack)), 1e-11
    )


@pytest.mark.parametrize("make", [saddle_point, shuffled_rows, stored_zeros, skew])
def test_zeros_on_the_diagonal(make):
    rng = np.random.default_rng(0)
    matrix = make(rng)
    b, solver = rng.normal(size=(matrix.shape[0], 2)), ji.NestedDissection(rtol=1e-12)
    x, pull_back = jax.vjp(lambda b: ji.solve(matrix, b, solver=solver).value, b)
    expected = [np.linalg.solve(a, b) for a in (matrix.toarray(), matrix.toarray().T)]
    assert_close((x, *pull_back(b)), expected, 1e-9)


def test_the_shuffled_rows_of_a_grid_are_matched():
    """SciPy's own bipartite matching would not finish on this one."""
    matrix = ji.diffusion_stencil(ji.Grid((99, 99)), 1.0, 0.1).to_scipy()
    matrix = matrix[np.random.default_rng(0).permutation(100**2)]
    rows = matched_graph(Sparsity(*matrix.nonzero(), 100**2)).rows
    assert len(set(rows)) == 100**2
    assert matrix[rows].diagonal().all()


def test_a_pattern_is_analyzed_once(monkeypatch):
    calls, dissect = [], fronts.dissect
    monkeypatch.setattr(fronts, "dissect", lambda *graph: calls.append(1) or dissect(*graph))
    matrix = scipy.sparse.diags_array([1.0, 5, 2], offsets=(-4, 0, 1), shape=(58, 58))
    for scale, columns in (1, 1), (2, 1), (3, 2):
        b = np.ones((58, columns))
        x = ji.solve(scale * matrix, b, solver=DIRECT).value
        assert_close(scale * matrix @ np.asarray(x), b, 1e-12)
    assert len(calls) == 1


def test_subdomains_that_resonate_or_nearly_do():
    """With a diagonal of 2 or 3, many pivot blocks are exactly singular."""
    b = np.random.default_rng(0).normal(size=(60 * 46, 2))
    solve = jax.jit(lambda stencil: ji.solve(stencil, b, solver=DIRECT))

    def stencil(diagonal):
        return ji.Stencil(
            {(0, 0): np.full((60, 46), diagonal), (1, 0): -1, (0, 1): -1}, symmetric=True
        )

    detunings = np.append(0, 10.0 ** np.arange(-15, -2))
    for diagonal in np.add.outer([2, 3], detunings).ravel():
        matrix = stencil(diagonal).to_scipy().tocsc()
        assert_close(solve(stencil(diagonal)).value, scipy.sparse.linalg.spsolve(matrix, b), 1e-6)


def test_a_krylov_method_finishes_where_refinement_diverges():
    """A resonant grid is shifted, and two more unknowns have an eigenvalue near minus the shift."""
    rng = np.random.default_rng(0)
    grid = ji.Stencil({(0, 0): np.full((24, 22), 2.0), (1, 0): -1, (0, 1): -1}, symmetric=True)
    pair = np.array([[1, 1], [1, 1]]) - 8e-6 * np.eye(2)
    matrix = scipy.sparse.block_diag([grid.to_scipy(), pair])
    b = rng.normal(size=(530, 2)) * [1, 0]
    solution = ji.solve(matrix, b, solver=DIRECT)
    assert solution.steps[0] > 2
    assert_close(solution.value, np.linalg.solve(matrix.toarray(), b), 1e-6)


def test_unknowns_in_different_units_need_no_refinement():
    rng, mesh = np.random.default_rng(0), graded_mesh_matrix(300, 2, seed=1)
    units, (rows, columns, values) = 10 ** rng.uniform(-5, 5, 300), mesh.entries()
    matrix = ji.SparseMatrix(
        rows, columns, units[rows] * values * units[columns], 300, symmetric=True
    )
    x = rng.normal(size=300)
    solution = ji.solve(matrix, matrix(x / units), solver=DIRECT)
    assert solution.steps == 1
    assert_close(solution.value * units, x, 1e-8)


def test_edge_elements_in_the_air():
    """The curl's null space makes every pivot block there nearly singular."""
    conductivity = np.broadcast_to(np.where(np.arange(8) < 3, 1e-8, 0.02), (8, 8, 8))
    matrix = CurlCurl([np.full(8, 50.0)] * 3, [jnp.asarray(8e-6 * conductivity)] * 3)
    b = np.zeros((3, 8, 8, 8), complex)
    b[0, 4, 4, 5] = 1
    solution = ji.solve(matrix, b.ravel(), solver=DIRECT)
    assert solution.steps <= 2
    assert np.linalg.norm(matrix.to_scipy() @ np.asarray(solution.value) - b.ravel()) < 1e-8


def test_a_singular_or_non_finite_matrix_is_a_failed_solve():
    sound = ji.diffusion_stencil(ji.Grid((20, 20)), 1.0, 0.1)
    matrices = [ji.diffusion_stencil(ji.Grid((20, 20)), 1.0), jax.tree.map(jnp.zeros_like, sound)]
    matrices += [jax.tree.map(lambda a, x=x: a.at[3, 4].set(x), sound) for x in (np.nan, np.inf)]
    solve = jax.jit(lambda *system: ji.solve(*system, solver=ji.NestedDissection(on_failure="nan")))
    for matrix in matrices:
        solution = solve(matrix, np.eye(441, 2) * [1, 0])
        assert solution.converged.tolist() == [False, True]
        np.testing.assert_array_equal(solution.value, np.tile([np.nan, 0], (441, 1)))
    assert not solve(ji.SparseMatrix([], [], [], 3), np.ones(3)).converged
    # A column that is not finite spoils no other.
    b = np.column_stack([np.full(441, np.nan), np.ones(441)])
    assert solve(sound, b).converged.tolist() == [False, True]


def test_a_false_promise_of_symmetry_gives_no_wrong_value():
    rng = np.random.default_rng(8)
    rows, columns, values = random_entries(rng, 200, 1, float, True)
    values *= 1 + 0.3 * rng.normal(size=len(values))
    hidden = jax.jit(lambda v: ji.SparseMatrix(rows, columns, v, 200, symmetric=True))(values)
    b, matrix = rng.normal(size=200), dense(rows, columns, values, 200)
    expected = [np.linalg.solve(a, b) for a in (matrix, matrix.T)]
    assert_close(both_ways(hidden, b, DIRECT), expected, 1e-6)


def test_a_cpu_gets_no_batched_lapack_call():
    """Two of those at once would wait for each other's threads forever."""

    def solve(conductivity):
        stencil = ji.diffusion_stencil(ji.Grid((30, 30)), conductivity, 0.1)
        return ji.solve(
            stencil, np.ones(31 * 31), solver=ji.NestedDissection(on_failure="nan")
        ).value

    traced = jax.jit(jax.vmap(solve)).trace(np.ones((2, 30, 30)))
    lines = traced.lower(lowering_platforms=("cpu",)).as_text().splitlines()
    calls = [line for line in lines if "@lapack_" in line]
    assert calls
    assert all('num_batch_dims = "0"' in line for line in calls)


def test_factors_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    matrix = graded_mesh_matrix(3000, 3, seed=3000)
    needed = analysis.memory_needed(matrix, matrix.dtype, 1, np.inf)
    stored = jax.eval_shape(lambda matrix: DIRECT.set_up(matrix, 3000, matrix.dtype), matrix)
    values = sum(leaf.size for leaf in jax.tree.leaves(stored))
    assert values == fronts.tree_of(matrix.sparsity, True).cost.factors < needed / 8
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 0.9 * needed)
    with pytest.raises(MemoryError, match=f"{needed / 1e9:.3g} GB for 3,000 unknowns.*Jacobi"):
        ji.solve(matrix, np.ones(3000), solver=DIRECT)
