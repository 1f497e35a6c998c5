import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, random_array

import jaxinv as ji


def test_a_sparse_matrix_is_the_sum_of_its_entries():
    rows, columns, values = np.array([0, 2, 2, 1]), [1, 0, 0, 1], [1, 2j, 3, 4]
    matrix, dense = ji.SparseMatrix(rows, columns, values, 3), np.zeros((3, 3), complex)
    dense[0, 1], dense[2, 0], dense[1, 1] = 1, 3 + 2j, 4
    rows[:] = 0  # The matrix has a copy.
    assert matrix.shape == (3, 3)
    assert_close(matrix.to_scipy().toarray(), dense, 0)
    assert_close(matrix(np.arange(3)), dense @ np.arange(3), 1e-15)
    assert_close(matrix.transpose().apply(jnp.eye(3)), dense.T, 1e-15)


@pytest.mark.parametrize("solver", [ji.NestedDissection(), ji.CG(rtol=1e-12)])
def test_finite_elements_of_your_own_in_a_forward_model(solver):
    """Linear elements on a ring, each of which conducts and leaks."""
    rng, ends = np.random.default_rng(0), np.column_stack([np.arange(40), np.arange(1, 41) % 40])
    rows, columns = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
    sources, receivers = random_array(rng, (40, 3), True), rng.normal(size=(5, 40))

    def values(model):
        return (model[:, None] * np.array([1.1, -1, -1, 1.1])).ravel()

    def assemble(model):
        return ji.SparseMatrix(rows, columns, values(model), 40, symmetric=True)

    def exact(model):
        matrix = jnp.zeros((40, 40)).at[rows, columns].add(values(model))
        return receivers @ jnp.linalg.solve(matrix, sources)

    forward = ji.ForwardModel(ji.Assembled(assemble), sources, receivers, solver=solver)
    model, start = rng.uniform(1, 2, 40), np.ones(40)
    problem = ji.Problem(forward, exact(model))
    misfit = jax.value_and_grad(lambda m: jnp.sum(jnp.abs(exact(m) - exact(model)) ** 2) / 2)
    assert_close(problem.misfit_and_gradient(start), jax.jit(misfit)(start), 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 3], [0, 1], [1, 1], 3), r"rows must lie between 0 and 2, but rows\[1\] is 3"),
        (([0, 1], [-1, 1], [1, 1], 3), r"columns\[0\] is -1"),
        (([0, 2**32], [0, 1], [1, 1], 3), r"rows\[1\] is"),
        (([0.0, 1.0], [0, 1], [1, 1], 3), "rows must be whole numbers"),
        (([[0, 1]], [0, 1], [1, 1], 3), r"of shape \(1, 2\)"),
        (([0, 1], [0, 1], [1, 1, 1], 3), "share one shape"),
        (([0, 1], [0, 1], [1, np.nan], 3), r"values\[1\] is nan"),
        (([0, 1], [0, 1], [1, 1], 0), "size must be a whole number"),
    ],
)
def test_bad_entries(arguments, message):
    with pytest.raises(ValueError, match=message):
        ji.SparseMatrix(*arguments)


def test_mistakes_in_use():
    matrix = ji.SparseMatrix([0, 1], [0, 1], [1, 1], 2)
    with pytest.raises(TypeError, match="Only values may be traced"):
        jax.jit(lambda rows: ji.SparseMatrix(rows, [0], [1.0], 1))(np.array([0]))
    with pytest.raises(ValueError, match="acts on 2 values, but got 3"):
        ji.solve(matrix, np.ones(3))
    with pytest.raises(TypeError, match=r"not as a ji\.SparseMatrix"):
        ji.solve(matrix, np.ones(2), solver=ji.CG(preconditioner=ji.Multigrid()))
    with pytest.raises(ValueError, match=r"A\[0, 1\] is -1 and A\[1, 0\] is 0.*both triangles"):
        ji.SparseMatrix([0, 0, 1], [0, 1, 1], [2, -1, 2], 2, symmetric=True)


@pytest.mark.parametrize("entries", [([], [], []), ([0, 1, 1], [0, 0, 1], [1, 2, 3])])
def test_an_empty_row_fails(entries):
    with pytest.raises(RuntimeError, match="did not converge"):
        ji.solve(ji.SparseMatrix(*entries, 3), np.ones(3), solver=ji.NestedDissection())


@pytest.mark.kernels
def test_a_pattern_is_ordered_once(monkeypatch):
    import pymetis

    calls, order = [], pymetis.nested_dissection
    monkeypatch.setattr(pymetis, "nested_dissection", lambda *a: calls.append(1) or order(*a))
    matrix = scipy.sparse.diags_array([1.0, 5, 2], offsets=(-3, 0, 1), shape=(57, 57))
    for scale, columns in (1, 1), (2, 1), (3, 2):
        b = np.ones((57, columns))
        x = ji.solve(scale * matrix, b, solver=ji.NestedDissection()).value
        assert_close(scale * matrix @ np.asarray(x), b, 1e-12)
    assert len(calls) == 1


def test_fill_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 1e7)
    matrix = scipy.sparse.random_array((5000, 5000), density=1e-3, rng=0)
    with pytest.raises(MemoryError, match=r"GB for 5,000 unknowns.*ji\.GMRES"):
        ji.solve(matrix + scipy.sparse.eye_array(5000), np.ones(5000), solver=ji.NestedDissection())


STARVED = """
import resource, jax, numpy as np, jaxinv as ji
stencil = ji.diffusion_stencil(ji.Grid((35, 35, 35)), 1.0, 1.0)
solve = jax.jit(lambda a, b: ji.solve(a, b, solver=ji.NestedDissection()).converged)
b = jax.numpy.ones(36**3)
solve = solve.lower(stencil, b).compile()
for spare in [*range(0, 100, 5), 4000]:
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + (20 + spare) * 10**6, resource.RLIM_INFINITY))
    try:
        print(bool(solve(stencil, b)))
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.kernels
@pytest.mark.skipif(sys.platform != "linux", reason="limits memory in Linux's way")
def test_a_failed_allocation_is_an_error_after_which_solves_go_on():
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}  # Further arenas reserve room ahead.
    command = [sys.executable, "-c", STARVED]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "jaxinv's solver ran out of memory" in run.stdout
    assert "False" not in run.stdout
    assert run.stdout.endswith("True\n")


@pytest.mark.parametrize("transposed", [False, True])
def test_wide_products_and_their_gradients_match_dense_algebra(transposed):
    # Entries repeat, some rows are empty, and one is longer than several slices.
    rng = np.random.default_rng(0)
    rows, columns = np.append(rng.integers(0, 9, 40), np.full(30, 11)), rng.integers(1, 13, 70)
    values, block = random_array(rng, 70, True), random_array(rng, (13, 5), True)

    def sparse(values, block):
        matrix = ji.SparseMatrix(rows, columns, values, 13)
        return (matrix.transpose() if transposed else matrix).apply(block)

    def dense(values, block):
        matrix = jnp.zeros((13, 13), complex).at[rows, columns].add(values)
        return (matrix.T if transposed else matrix) @ block

    def with_gradients(product):
        value, pull_back = jax.vjp(product, values, block)
        return value, pull_back(value)

    assert_close(*(jax.jit(with_gradients, static_argnums=0)(f) for f in (sparse, dense)), 1e-13)
