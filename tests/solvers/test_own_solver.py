import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import Chain, assert_close, random_array
from jax.scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve

import jaxinv as ji


class DenseLU(ji.AbstractSolver):
    def prepare(self, matrix):
        return lu_factor(matrix.to_dense())

    def apply_inverse(self, state, b, transposed):
        return lu_solve(state, b, trans=int(transposed))


class SuperLU(ji.AbstractSolver):
    ordering: str = "COLAMD"

    def prepare(self, matrix):
        return matrix.entries()

    def apply_inverse(self, state, b, transposed):
        def on_host(*arrays):
            rows, columns, values, b = map(np.asarray, arrays)
            matrix = scipy.sparse.csc_array((values, (rows, columns)), (len(b), len(b)))
            factors = scipy.sparse.linalg.splu(matrix, self.ordering)
            return factors.solve(b, "T" if transposed else "N")

        return jax.pure_callback(on_host, b, *state, b)


def solver_from(prepare=DenseLU.prepare, apply_inverse=DenseLU.apply_inverse, **options):
    methods = {"prepare": prepare, "apply_inverse": apply_inverse}
    return type("Mine", (ji.AbstractSolver,), methods)(**options)


def dc(solver):
    a, b, receivers = np.random.default_rng(0).uniform(0, 5, (3, 4, 2))
    forward = ji.DCResistivity(ji.Grid((6, 5)), (a, b), receivers, solver=solver)
    return forward, forward.grid.shape


def helmholtz(solver):
    sources, receivers = np.random.default_rng(0).uniform(0, 5, (2, 3, 2))
    forward = ji.Helmholtz(ji.Grid((6, 5)), [0.08, 0.1], sources, receivers, layer=3, solver=solver)
    return forward, forward.grid.shape


def ert(solver):
    forward = ji.ERT([[0, 0], [1, 0.2], [2, 0.1], [3, 0]], refinement=1, solver=solver)
    return forward, forward.grid.shape


def nonsymmetric(solver):
    chain, diagonal = Chain(complex_=True), np.arange(12)
    rows, columns = (np.append(each, diagonal) for each in np.indices((12, 12)))
    operator = ji.Assembled(lambda m: ji.SparseMatrix(rows, columns, jnp.append(chain.base, m), 12))
    solver = solver or ji.NestedDissection()
    return ji.ForwardModel(operator, chain.sources, chain.receivers, solver=solver), (12,)


def matrix_free(solver):
    return Chain(complex_=True).forward(solver), (12,)


@pytest.mark.parametrize(
    ("physics", "solver"),
    [
        (dc, DenseLU()),
        (ert, SuperLU("MMD_AT_PLUS_A")),
        (helmholtz, SuperLU()),
        (nonsymmetric, SuperLU()),
        pytest.param(helmholtz, DenseLU(), marks=pytest.mark.long),
        pytest.param(nonsymmetric, DenseLU(), marks=pytest.mark.long),
        pytest.param(matrix_free, DenseLU(), marks=pytest.mark.long),
    ],
)
def test_any_physics_gives_the_default_solvers_data_and_derivatives(physics, solver):
    def derivatives(forward, shape):
        model, direction = np.random.default_rng(1).uniform(1, 2, (2, *shape))
        gradient = jax.grad(lambda model: jnp.sum(jnp.abs(forward(model) - 0.1) ** 2))
        return jax.jit(lambda m: (jax.jvp(forward, (m,), (direction,)), gradient(m)))(model)

    assert_close(derivatives(*physics(solver)), derivatives(*physics(None)), 1e-8)


@pytest.mark.parametrize("physics", [dc, helmholtz, ert, nonsymmetric])
@pytest.mark.long
def test_gauss_newton_takes_the_same_steps(physics):
    def inverted(forward, shape):
        data = forward(np.random.default_rng(1).uniform(1, 2, shape))
        problem = ji.Problem(forward, data, noise=1e-6, transform=ji.Log())
        # Many CG steps would amplify rounding, whichever the solver.
        result = ji.invert(problem, np.zeros(shape), ji.GaussNewton(cg_steps=3), max_steps=2)
        assert result.history[-1].chi2 < result.history[0].chi2 / 2
        return result.model, result.solves

    assert_close(inverted(*physics(SuperLU())), inverted(*physics(None)), 1e-6)


@pytest.mark.long
def test_born_modelling_keeps_the_state():
    def image(forward, shape):
        born = ji.Born(forward, np.ones(shape))
        return born.adjoint(born(np.ones(shape)))

    assert_close(image(*helmholtz(SuperLU())), image(*helmholtz(None)), 1e-8)


RNG = np.random.default_rng(0)
A, B = 4 * np.eye(6) + random_array(RNG, (6, 6)), random_array(RNG, (6, 2))
VALUES = random_array(RNG, (3, 3, 2), True)
MATRICES = [
    ji.Stencil({(0, 0): 5 + VALUES[0], (1, -1): VALUES[1], (-1, 0): VALUES[2]}),
    ji.Stencil({(0, 0): 5 + VALUES[0], (1, -1): VALUES[1], (0, 1): VALUES[2]}, symmetric=True),
    ji.SparseMatrix([*range(6), 0, 0, 4], [*range(6), 3, 3, 1], np.arange(1.0, 10), 6).transpose(),
    A,
]


@pytest.mark.parametrize("given", MATRICES, ids=["stencil", "symmetric", "sparse", "dense"])
def test_the_forms_of_the_matrix_agree(given):
    expected, seen = given if given is A else np.asarray(given.apply(jnp.eye(6))), []

    def prepare(self, matrix):
        seen.append(matrix)
        return DenseLU.prepare(self, matrix)

    solution = ji.solve(given, B, solver=solver_from(prepare))
    assert_close(solution.value, np.linalg.solve(expected, B), 1e-12)
    (matrix,) = seen
    assert (matrix.size, matrix.dtype) == (6, expected.dtype)
    forms = jax.jit(lambda m: (m.to_dense(), m.T.to_dense(), m @ B, m.T @ B[:, 0]))(matrix)
    assert_close(forms, (expected, expected.T, expected @ B, expected.T @ B[:, 0]), 1e-14)
    with pytest.raises(ValueError, match="a row for each unknown"):
        matrix @ B.T


def test_a_callback_needs_no_rule_for_batches_of_right_hand_sides():
    matrix = scipy.sparse.csr_array(A)
    jacobian = jax.jacrev(lambda b: ji.solve(matrix, b, solver=SuperLU()).value)(B[:, 0])
    assert_close(jacobian, np.linalg.inv(A), 1e-12)


def test_a_rough_inverse_is_refined_and_its_settings_stay_static():
    class SingleCholesky(ji.AbstractSolver):
        dtype: type

        def __init__(self, bits):
            self.dtype = {32: np.float32, 64: np.float64}[bits]

        def prepare(self, matrix):
            return cho_factor(matrix.to_dense().astype(self.dtype))  # an array and a bool

        def apply_inverse(self, state, b, transposed):
            size = jnp.abs(b).max(axis=0)  # It makes NaN of a zero column.
            return cho_solve(state, (b / size).astype(self.dtype)) * size.astype(self.dtype)

    matrix, b = A @ A.T, B * (1, 0)
    solution = ji.solve(matrix, b, solver=SingleCholesky(32))
    assert solution.steps.tolist() == [2, 0]
    assert_close(solution.value, np.linalg.solve(matrix, b), 1e-10)


def test_a_wrong_answer_is_a_failed_solve():
    with pytest.raises(RuntimeError, match=r"did not converge\. Check Mine\.apply_inverse"):
        ji.solve(A, B, solver=solver_from(apply_inverse=lambda self, state, b, transposed: b))

    forgetful = solver_from(apply_inverse=lambda self, lu, b, _: lu_solve(lu, b), on_failure="nan")
    upper = np.eye(6) + 3 * np.eye(6, k=1)
    x, pull_back = jax.vjp(lambda b: ji.solve(upper, b, solver=forgetful).value, B)
    assert np.isfinite(x).all()
    assert np.isnan(pull_back(B)[0]).all()


@pytest.mark.long
def test_a_wrong_solver_ends_an_inversion_with_a_status():
    chain, wrong = Chain(), solver_from(apply_inverse=lambda self, state, b, transposed: b)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = ji.invert(chain.problem(chain.forward(wrong)), chain.start, ji.GaussNewton())
    assert result.status == ji.Status.SOLVER_FAILURE


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"apply_inverse": lambda s, _, b, t: b[:, 0]}, ValueError, r"shape \(6, 2\).*\(6,\)"),
        ({"apply_inverse": lambda s, _, b, t: (b, 0)}, TypeError, "one array.*tuple"),
        ({"apply_inverse": lambda s, _, b, t: 1j * b}, TypeError, "float64 like b"),
        ({"apply_inverse": lambda s, _, b, t: np.array(b)}, TypeError, "inverse cannot be traced"),
        ({"apply_inverse": lambda s, _, b: b}, TypeError, "Mine.apply_inverse failed"),
        ({"apply_inverse": ji.AbstractSolver.apply_inverse}, TypeError, "Mine lacks apply_inverse"),
        ({"prepare": lambda s, matrix: lambda b: b}, TypeError, "arrays, but it holds a function"),
        ({"prepare": lambda s, matrix: matrix.entries()}, TypeError, "lists no entries"),
    ],
)
def test_mistakes_are_named(methods, error, message):
    with pytest.raises(error, match=message):
        ji.solve(A, B, solver=solver_from(**methods))


def test_a_solver_may_change_the_indices_that_it_is_given():
    """As one would for a library that counts from 1."""
    stencil = ji.Stencil({(0,): np.full(3, 2.0), (1,): -1.0}, symmetric=True)
    rows, columns, _ = ji.SystemMatrix(stencil, 3, np.dtype(float)).entries()
    rows += 1
    columns += 1
    assert stencil.to_scipy().toarray().tolist() == [[2, -1, 0], [-1, 2, -1], [0, -1, 2]]
