import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji

N = 14
KRYLOV = [ji.CG, ji.BiCGStab, ji.GMRES]
STRUCTURES = {
    "symmetric": (False, lambda a: a + a.T),
    "nonsymmetric": (False, lambda a: 2 * a),
    "complex symmetric": (True, lambda a: a + a.T),
    "hermitian": (True, lambda a: a + a.conj().T),
    "complex": (True, lambda a: 2 * a),
}
CASES = [
    # The Hermitian case tells the plain transpose from the conjugate one.
    pytest.param(structure, solver, marks=[] if structure == "hermitian" else pytest.mark.long)
    for structure in STRUCTURES
    for solver in KRYLOV
    if solver is not ji.CG or structure in ("symmetric", "hermitian")
]
LAPLACIAN = 2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)


@pytest.mark.parametrize(("structure", "solver"), CASES)
def test_derivatives_to_second_order_match_dense_algebra(structure, solver):
    complex_, shaped = STRUCTURES[structure]
    rng = np.random.default_rng(1)
    parts = np.array([0.2 * shaped(random_array(rng, (N, N), complex_)) for _ in range(3)])
    columns = random_array(rng, (3, N, 2), complex_)
    weights = random_array(rng, (N, 2), complex_)
    rough_inverse = np.linalg.inv(6 * np.eye(N) + parts[0])

    def iterative(matrix, b):
        method = solver(rtol=1e-12, preconditioner=lambda r: rough_inverse @ r)
        return ji.solve(lambda x: matrix @ x, b, solver=method).value

    def derivatives(solve):
        def loss(p):
            x = solve(
                6 * jnp.eye(N) + jnp.tensordot(jnp.sin(p), parts, 1), jnp.tensordot(p, columns, 1)
            )
            return jnp.sum(jnp.abs(x) ** 2 + (weights * x).real)

        def all_orders(p):
            gradient, pull_back = jax.vjp(jax.grad(loss), p)
            return jax.jvp(loss, (p,), (p,)), gradient, pull_back(p), jax.hessian(loss)(p)

        return jax.jit(all_orders)(jnp.array([0.7, -0.4, 0.5]))

    assert_close(derivatives(iterative), derivatives(jnp.linalg.solve), 1e-8)


@pytest.mark.parametrize("solver", KRYLOV)
def test_columns_of_any_scale_and_zero(solver):
    b = np.zeros((60, 4))
    b[7] = 1, 1e-200, 1e200, 0
    solution = ji.solve(lambda x: LAPLACIAN @ x, b, solver=solver(rtol=1e-11))
    assert solution.converged.all()
    for column, scale in enumerate(b[7, :3]):
        assert_close(solution.value[:, column] / scale, np.linalg.inv(LAPLACIAN)[:, 7], 1e-8)
    assert not solution.value[:, 3].any()
    assert solution.steps[3] == 0


@pytest.mark.parametrize("solver", KRYLOV)
def test_a_truncated_solve_reports_its_true_residual(solver):
    b = np.eye(60)[7]
    solution = ji.solve(lambda x: LAPLACIAN @ x, b, solver=solver(max_steps=3, on_failure="accept"))
    assert not solution.converged
    assert solution.steps == 3
    assert solution.residual == pytest.approx(np.linalg.norm(b - LAPLACIAN @ solution.value))


@pytest.mark.parametrize("solver", [ji.BiCGStab(), ji.GMRES(restart=12)])
def test_point_source_in_a_flow(solver):
    stencil = ji.Stencil({(0, 0): np.full((20, 20), 7.0), (-1, 0): -4, (1, 0): -1, (0, 1): -1})
    b = np.eye(400)[210]
    exact = np.linalg.solve(stencil.to_scipy().toarray(), b)
    assert_close(ji.solve(stencil, b, solver=solver).value, exact, 1e-7)


def test_adjoint_solves_get_the_transposed_preconditioner():
    matrix = random_array(np.random.default_rng(0), (N, N), True)
    inverse = np.linalg.inv(matrix)
    one_step = ji.GMRES(max_steps=1, preconditioner=lambda r: inverse @ r)
    jacobian = jax.jacrev(
        lambda b: ji.solve(lambda x: matrix @ x, b, solver=one_step).value, holomorphic=True
    )(jnp.ones(N, complex))
    assert_close(jacobian, inverse, 1e-8)


def test_vmap_over_matrices_and_mixed_types():
    def solve(shift):
        return ji.solve(lambda x: LAPLACIAN @ x + shift * x, np.arange(60))

    shifts = jnp.array([1j, 2 + 1j])
    solutions = jax.jit(jax.vmap(solve))(shifts)
    assert solutions.converged.tolist() == [True, True]
    for shift, value in zip(shifts, solutions.value, strict=True):
        assert_close(value, np.linalg.solve(LAPLACIAN + shift * np.eye(60), np.arange(60)), 1e-7)


def test_failure_raises_also_under_jit():
    def solve(b):
        return ji.solve(lambda x: LAPLACIAN @ x, b, solver=ji.CG(max_steps=3)).value

    for function in (solve, jax.jit(solve)):
        with pytest.raises(Exception, match="did not converge"):
            jax.block_until_ready(function(jnp.ones(60)))


def test_failed_tangent_and_adjoint_solves_are_not_silent():
    eigenvector = jnp.asarray(np.linalg.eigh(LAPLACIAN)[1][:, 5])  # It converges in one step.

    def entry(on_failure):
        solver = ji.CG(max_steps=2, on_failure=on_failure)
        return lambda b: ji.solve(lambda x: LAPLACIAN @ x, b, solver=solver).value[3]

    assert jnp.isfinite(entry("raise")(eigenvector))
    for derive in (jax.grad, lambda f: lambda b: jax.jvp(f, (b,), (jnp.ones(60),))[1]):
        with pytest.raises(Exception, match="did not converge"):
            jax.block_until_ready(jax.jit(derive(entry("raise")))(eigenvector))
        assert jnp.isnan(derive(entry("nan"))(eigenvector)).all()


def test_only_the_failed_column_becomes_nan():
    b = np.column_stack([np.linalg.eigh(LAPLACIAN)[1][:, 5], np.ones(60)])
    solution = ji.solve(lambda x: LAPLACIAN @ x, b, solver=ji.CG(max_steps=2, on_failure="nan"))
    assert jnp.isnan(solution.value).any(axis=0).tolist() == [False, True]


@pytest.mark.parametrize("solver", KRYLOV)
def test_a_singular_system_fails(solver):
    diagonal = jnp.arange(5.0)
    solver = solver(on_failure="accept", max_steps=200)
    assert not ji.solve(lambda x: diagonal * x, jnp.ones(5), solver=solver).converged


def test_float32_works_by_default_and_explains_its_limit():
    matrix, b = jnp.asarray(LAPLACIAN, jnp.float32), jnp.cos(jnp.arange(60, dtype=jnp.float32) / 30)
    solution = ji.solve(lambda x: matrix @ x, b, solver=ji.CG())
    assert solution.value.dtype == jnp.float32
    assert_close(solution.value, np.linalg.solve(LAPLACIAN, b), 1e-4)
    for rtol in (1e-10, 3e-7):  # The first is refused at once, and the second fails in the solve.
        with pytest.raises(Exception, match="jax_enable_x64"):
            jax.block_until_ready(ji.solve(lambda x: matrix @ x, b, solver=ji.CG(rtol=rtol)))


def test_a_rebound_closure_is_not_stale():
    def matvec(x):
        return scale * x

    for scale in (2.0, 4.0):
        assert ji.solve(matvec, jnp.ones(3)).value[0] == pytest.approx(1 / scale)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ji.solve(lambda x: x, np.ones((2, 2, 2))), r"b must have shape"),
        (lambda: ji.solve(lambda x: x, np.array([1, np.nan])), r"b\[1\] is nan"),
        (lambda: ji.solve(lambda x: x[1:], np.ones(3)), r"matvec must map .*\(2,\)"),
        (lambda: ji.solve(lambda x: x, np.ones(3), solver=ji.NestedDissection()), "ji.Stencil"),
        (lambda: ji.CG(rtol=0.0), "rtol"),
        (lambda: ji.CG(max_steps=0), "max_steps"),
        (lambda: ji.GMRES(on_failure="ignore"), "on_failure"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_stencil_s_wide_product_has_the_plain_one_s_derivatives(symmetric):
    rng = np.random.default_rng(0)
    block = jnp.asarray(rng.normal(size=(12, 40, 2)) @ [1, 1j])

    def derivatives(apply):
        def product(values):
            coefficients = {(0, 0): values**2, (1, -1): 1j * values, (0, 1): 2.0}
            return apply(ji.Stencil(coefficients, symmetric=symmetric), block)

        def of(values):
            pull = jax.linear_transpose(jax.linearize(product, values)[1], values)
            twice = jax.linear_transpose(pull, block)((values,))
            return pull(block), twice, jax.hessian(lambda v: (abs(product(v)) ** 2).sum())(values)

        return jax.jit(jax.vmap(of, 1))(jnp.arange(24.0).reshape(3, 2, 4))

    wide, plain = derivatives(ji.Stencil.apply_wide), derivatives(ji.Stencil.apply)
    jax.tree.map(lambda got, expected: assert_close(got, expected, 1e-12), wide, plain)


def test_a_large_right_hand_side_on_the_device_is_checked_too():
    b = jnp.zeros(2**22 + 1).at[7].set(jnp.nan)
    with pytest.raises(ValueError, match=r"b\[7\] is nan"):
        ji.solve(lambda x: x, b)
