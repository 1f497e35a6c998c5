import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close, random_array

import jaxinv as ji
from jaxinv import krylov

KEY = jax.random.key(0)
AUGMENTED = ["pcgls", "augmented_cgls", "arrgmres", "r3gmres"]
METHODS = ["cgls", "gmres", "rrgmres", *AUGMENTED]


def run(name, matrix, b, W, **options):
    return getattr(krylov, name)(matrix, b, *[W][: name in AUGMENTED], **options)


def krylov_basis(matrix, vector, count):
    basis = vector[:, None] / np.linalg.norm(vector)
    while basis.shape[1] < count:
        basis = np.linalg.qr(np.column_stack([basis, matrix @ basis[:, -1]]))[0]
    return basis


def best_fit(matrix, b, *spaces):
    basis = np.column_stack(spaces)
    return basis @ np.linalg.lstsq(matrix @ basis, b)[0]


def system(kind, size=40):
    rng = np.random.default_rng(0)
    matrix = random_array(rng, (size, size), kind == "complex") / size**0.5
    matrix = (matrix + matrix.T) / 2 if kind == "symmetric" else matrix
    b, W = (random_array(rng, shape, kind == "complex") for shape in (size, (size, 2)))
    return matrix + 2 * np.eye(size), b, W


@pytest.mark.parametrize("kind", ["symmetric", "nonsymmetric", "complex"])
@pytest.mark.parametrize("name", METHODS)
def test_iterates_are_the_best_fits_in_their_spaces(name, kind):
    A, b, W = system(kind)
    AH, P = A.conj().T, np.eye(40) - A @ W @ np.linalg.pinv(A @ W)
    generator, seed = {
        "cgls": (AH @ A, AH @ b),
        "augmented_cgls": (AH @ A, AH @ b),
        "pcgls": (AH @ P @ A, AH @ P @ b),
        "gmres": (A, b),
        "rrgmres": (A, A @ b),
        "r3gmres": (A, A @ b),
        "arrgmres": (P @ A, P @ A @ b),
    }[name]
    result = run(name, A, b, W, max_steps=8, keep_iterates=True)
    for step in range(1, 9):
        expected = best_fit(A, b, krylov_basis(generator, seed, step), *[W][: name in AUGMENTED])
        assert_close(result.iterates[step], expected, 1e-8)
        assert result.chi2_history[step] == pytest.approx(np.mean(np.abs(A @ expected - b) ** 2))
        relative = np.linalg.norm(A @ expected - b) / np.linalg.norm(b)
        assert result.residual_history[step] == pytest.approx(relative)
    assert_close(result.value, result.iterates[8], 0)
    assert (result.status, bool(result.converged), int(result.steps)) == ("completed", True, 8)


def test_the_residual_history_is_the_datas_whatever_the_noise_start_and_damping():
    A, b, W = system("nonsymmetric")
    result = krylov.cgls(A, b, noise=0.3, x0=W[:, 0], damp=0.2, max_steps=20, keep_iterates=True)
    assert 0 < result.steps < 20
    expected = np.linalg.norm(result.iterates @ A.T - b, axis=1) / np.linalg.norm(b)
    assert_close(result.residual_history, expected, 1e-10)


def test_pcgls_is_cgls_in_the_standard_form_of_the_second_difference():
    A, b, _ = system("nonsymmetric", 24)
    L = np.diff(np.eye(24), 2, axis=0)
    W = scipy.linalg.null_space(L)
    weighted_inverse = (np.eye(24) - W @ np.linalg.pinv(A @ W) @ A) @ np.linalg.pinv(L)
    B = A @ weighted_inverse
    expected = best_fit(A, b, W, weighted_inverse @ krylov_basis(B.T @ B, B.T @ b, 3))
    result = krylov.pcgls(A, b, krylov.polynomials(24, 1), krylov.integration(2), max_steps=3)
    assert_close(result.value, expected, 1e-8)


def lecture_example(number):
    if number <= 2:
        example = ji.examples.deriv2(32)
        W = np.column_stack([np.ones(32), np.arange(1, 33)])
        return example._replace(truth=example.truth ** (1 if number == 1 else 3)), W, 1e-5
    example = ji.examples.gravity(100)
    W = krylov.piecewise_constant(100, [50] if number == 3 else [50, 75])
    return example._replace(truth=example.truth + (np.arange(100) >= 50)), W, 10.0**-number


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("number", "error", "over_rr", "over_arr"),
    [(1, 2.5e-4, 20, 4), (2, 4e-4, 10, 3), (3, 0.03, 3, 2), (4, 0.02, 4, 3)],
)
@pytest.mark.long
def test_r3gmres_wins_on_the_lectures_examples(number, error, over_rr, over_arr, dtype):
    example, W, level = lecture_example(number)
    data = jax.vmap(lambda key: example.noisy_data(key, level)[0])(jax.random.split(KEY, 50))

    def best(name):
        def iterates(b):
            A = example.operator.astype(dtype)
            return run(name, A, b, W, max_steps=25, keep_iterates=True).iterates

        found = jax.vmap(iterates)(data.astype(dtype))
        assert found.dtype == dtype
        return np.median(example.model_error(found).min(axis=1))

    assert best("r3gmres") <= min(error, best("rrgmres") / over_rr, best("arrgmres") / over_arr)


@pytest.mark.parametrize("name", METHODS)
def test_discrepancy_stops_at_the_first_fit_and_degenerate_systems_stay_finite(name):
    A, b, W = system("symmetric")
    solve = jax.jit(lambda A, b, noise: run(name, A, b, W, noise=noise, max_steps=12))
    for scale in (1.0, 1e-80):
        result = solve(scale * A, scale * b, scale * 0.1)
        assert result.status == "target_reached"
        assert np.mean((A @ result.value - b) ** 2) / 0.01 == pytest.approx(result.chi2)
        assert result.history[-1].chi2 <= 1.2 < result.history[-2].chi2
    assert solve(A, b, 1e-12).status == "out_of_steps"

    zero, exact = solve(A, 0 * b, 1e-30), solve(3 * np.eye(40), b, 1e-30)
    assert zero.status == exact.status == "target_reached"
    assert not zero.value.any()
    assert_close(exact.value, b / 3, 1e-12)
    singular = np.diag(np.arange(40) % 3.0)
    for matrix, reachable in [(singular, np.arange(40) % 3 > 0), (0 * A, False)]:
        result = solve(matrix, b, 1e-30)
        assert result.status == "breakdown"
        np.testing.assert_allclose(matrix @ result.value, reachable * b, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["gmres", "cgls"])
def test_a_step_that_gains_nothing_is_no_breakdown(name, dtype):
    rng = np.random.default_rng(0)
    square = rng.normal(size=(20, 20))
    turn = np.linalg.qr(square)[0]
    shift, skew = np.roll(np.eye(20), 1, axis=0), np.eye(20, k=1) - np.eye(20, k=-1)
    steps = 20 if name == "gmres" else 100
    solve = jax.jit(lambda A, b: run(name, A, b, None, max_steps=steps))
    cases = [(turn @ shift @ turn.T, turn[:, 0]), (shift, np.eye(20)[0])]
    for matrix in (skew, square - square.T, 1e-6 * turn @ skew @ turn.T, square):
        cases += [(matrix, b) for b in rng.normal(size=(20, 20))]
    for matrix, b in cases:
        result = solve(matrix.astype(dtype), b.astype(dtype))
        assert result.converged
        assert_close(result.value, np.linalg.solve(matrix, b), 1e4 * np.finfo(dtype).eps)


@pytest.mark.long
@pytest.mark.parametrize("complex_", [False, True])
def test_start_and_damping_are_those_of_scipy(complex_):
    rng = np.random.default_rng(0)
    A, b, x0 = (random_array(rng, shape, complex_) for shape in ((30, 20), 30, 20))
    for name in ("cgls", "augmented_cgls", "pcgls"):
        W = np.ones((20, 1))
        result = run(name, A, b, W, x0=x0, damp=2.0)
        change = np.linalg.solve(A.conj().T @ A + 4 * np.eye(20), A.conj().T @ (b - A @ x0))
        assert_close(result.value, x0 + change, 1e-10)
        assert result.chi2 == pytest.approx(np.mean(np.abs(A @ result.value - b) ** 2))
        assert result.converged
    early = krylov.cgls(lambda x: A @ x, b, x0=x0, damp=2.0, max_steps=4, keep_iterates=True)
    assert_close(early.value, scipy.sparse.linalg.lsqr(A, b, 2.0, iter_lim=4, x0=x0)[0], 1e-10)
    assert_close(early.iterates[0], x0, 0)
    assert (early.status, early.solves) == ("completed", 1 + 2 * 4)


@pytest.mark.long
def test_a_start_shifts_every_search_space_and_a_solved_problem_is_a_success():
    A, b, W = system("nonsymmetric")
    x0 = np.linspace(0, 1, 40)
    for name in ("gmres", "r3gmres"):
        shifted = run(name, A, b - A @ x0, W, max_steps=8)
        assert_close(run(name, A, b, W, max_steps=8, x0=x0).value, x0 + shifted.value, 1e-12)
    result = krylov.cgls(A[:, :5], b, max_steps=30)
    assert (result.status, bool(result.converged)) == ("minimum_reached", True)
    assert_close(result.value, np.linalg.lstsq(A[:, :5], b)[0], 1e-12)


@pytest.mark.parametrize(
    "function", [lambda x: 2 * x + 1e-9, lambda x: x + 1e-6 * x**3, jnp.abs, jnp.tanh, jnp.sort]
)
def test_a_function_that_is_not_linear_is_refused(function):
    with pytest.raises(ValueError, match=r"^A is not linear"):
        krylov.gmres(function, np.ones(20), max_steps=3)


def test_filters_pass_for_linear_and_conjugation_only_where_factors_are_real():
    kernel, x = (
        np.exp(-0.5 * (np.arange(-40, 41) / 8) ** 2, dtype=np.float32),
        np.ones(200, np.float32),
    )
    blurred = krylov.cgls(lambda v: jnp.convolve(v, kernel, "valid"), x[:120], like=x, max_steps=2)
    assert blurred.converged
    b = np.arange(4) + 1j
    assert_close(krylov.cgls(jnp.conj, b, max_steps=2).value, b.conj(), 1e-12)
    with pytest.raises(ValueError, match="for complex a and b"):
        krylov.gmres(jnp.conj, b, max_steps=2)


def test_pcgls_stops_at_the_damped_minimum_of_a_wide_matrix():
    rng = np.random.default_rng(0)
    for _ in range(10):
        A, b = rng.normal(size=(12, 12)) @ rng.normal(size=(12, 30)), rng.normal(size=12)
        result = krylov.pcgls(A, b, np.ones((30, 1)), damp=1e-3)
        assert result.converged
        assert_close(result.value, A.T @ np.linalg.solve(A @ A.T + 1e-6 * np.eye(12), b), 1e-6)


def test_a_subspace_that_the_krylov_space_holds_does_no_harm():
    A, b, _ = system("nonsymmetric")
    plain = krylov.rrgmres(A, b, max_steps=5).value
    assert_close(krylov.r3gmres(A, b, (A @ b)[:, None], max_steps=5).value, plain, 1e-9)


def test_r3gmres_takes_one_product_a_step():
    A, b, W = system("nonsymmetric")
    calls = []

    def product(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: calls.append(1) or A @ np.asarray(x), like, x)

    result = jax.block_until_ready(krylov.r3gmres(product, b, W, max_steps=7))
    assert len(calls) == result.solves == 2 + 1 + 7


def test_sparse_matrices_functions_and_real_unknowns_with_complex_data():
    rng = np.random.default_rng(0)
    A, b = random_array(rng, (9, 6), True), random_array(rng, 9, True)
    sparse = krylov.cgls(scipy.sparse.csr_array(A), b, max_steps=6)
    assert_close(sparse.value, np.linalg.lstsq(A, b)[0], 1e-8)
    real = krylov.cgls(lambda x: A @ x.ravel(), b, max_steps=6, like=np.zeros((2, 3)))
    expected = np.linalg.lstsq(np.vstack([A.real, A.imag]), np.append(b.real, b.imag))[0]
    assert_close(real.value, expected.reshape(2, 3), 1e-8)


@pytest.mark.long
def test_a_ramp_helps_to_deblur_an_image():
    example = ji.examples.blurred_image((32, 40))
    b, noise = example.noisy_data(KEY, 0.01)
    plain = krylov.rrgmres(example.operator, b, noise=noise)
    helped = krylov.r3gmres(example.operator, b, krylov.polynomials((32, 40), 1), noise=noise)
    errors = [example.model_error(x) for x in (helped.value, plain.value, b)]
    assert errors == sorted(errors)


def test_examples_match_their_reference_values_and_analytic_data():
    for example, norms in [
        (ji.examples.deriv2(32), (0.10123984267, 1.7872515501)),
        (ji.examples.gravity(100), (6.4593184795, 7.9056941504)),
    ]:
        found = np.linalg.norm(example.operator, 2), np.linalg.norm(example.truth)
        assert found == pytest.approx(norms, rel=1e-9)
    t = (np.arange(200) + 0.5) / 200
    s, u = np.abs(12 * t - 6), np.pi / 2 * t
    phillips = (6 - s) * (1 + np.cos(np.pi * s / 3) / 2) + 4.5 / np.pi * np.sin(np.pi * s / 3)
    for example, data in [
        (ji.examples.phillips(200), phillips * (12 / 200) ** 0.5),
        (ji.examples.baart(200), 2 * np.sinh(u) / u * (np.pi / 400) ** 0.5),
    ]:
        assert_close(example.operator @ example.truth, data, 1e-3)
    # Straight ahead from straight behind, the slit's kernel is (cos 0 + cos 0)².
    assert ji.examples.shaw(5).operator[2, 2] == pytest.approx(4 * np.pi / 5)


def test_bad_input_is_named():
    A, b, W = system("symmetric")
    for call, message in [
        (lambda: krylov.gmres(A[:, :30], b, max_steps=2), "square operator, but A is 40 × 30"),
        (lambda: krylov.gmres(lambda x: x[:30], b, max_steps=2), r"maps shape \(40,\) to \(30,\)"),
        (lambda: krylov.cgls(lambda x: A[:, :30] @ x, b, max_steps=2), "pass like="),
        (lambda: krylov.r3gmres(A, b, W[:, [0, 1, 0]], max_steps=2), "rank-deficient"),
        (lambda: krylov.r3gmres(A, b, W.T, max_steps=2), r"W must have shape \(40, p\)"),
        (lambda: krylov.r3gmres(A, b, W, max_steps=38), "only 37 steps"),
        (lambda: krylov.cgls(lambda x: A @ x + 1, b, max_steps=2), "A is not linear"),
        (lambda: krylov.cgls(A, b, damp=-1.0), "damp must be finite and not negative"),
        (lambda: krylov.cgls(A, b, x0=b[:3], max_steps=2), r"x0 must have shape \(40,\)"),
        (lambda: krylov.cgls(A, b), "max_steps or noise"),
        (lambda: krylov.cgls(A, b * np.nan, max_steps=2), "b must be finite"),
        (lambda: krylov.piecewise_constant(10, [4, 4]), "rising"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    failed = krylov.cgls(lambda x: jnp.nan * x, b, max_steps=3)
    assert failed.status == "solver_failure"
    assert np.isfinite(failed.value).all()
