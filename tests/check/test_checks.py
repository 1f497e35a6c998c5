import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji

KEY = jax.random.key(0)
POINT = {"a": jnp.linspace(-1, 1, 50), "b": (2.0, jnp.array([1 + 2j, -1j]))}
MATRIX = np.random.default_rng(0).normal(size=(6, 6)) + 6 * np.eye(6)


def smooth(params, sine=jnp.sin):
    scale, phases = params["b"]
    return scale * jnp.sum(sine(params["a"]) ** 2) + jnp.sum(jnp.abs(phases + 1) ** 3)


def sine_with_slope(factor):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (factor * jnp.cos(x) * g,))
    return sine


@pytest.mark.parametrize("seed", range(5))
def test_the_gradient_check_tells_right_from_slightly_wrong(seed):
    key = jax.random.key(seed)
    right = ji.check.gradient(smooth, POINT, key=key)
    assert right.passed
    assert right.order == pytest.approx(2, abs=0.1)
    one_entry_off = sine_with_slope(jnp.ones(50).at[7].set(1.5))
    for sine in (sine_with_slope(1.01), one_entry_off, sine_with_slope(jnp.nan)):
        wrong = ji.check.gradient(lambda p, sine=sine: smooth(p, sine), POINT, key=key)
        assert not wrong.passed
        assert "FAILED" in str(wrong)


def test_a_wrong_gradient_shows_first_order():
    report = ji.check.gradient(lambda p: smooth(p, sine_with_slope(2.0)), POINT, key=KEY)
    assert report.order == pytest.approx(1, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "params"),
    [
        (lambda x: jnp.sum(3 * x), jnp.ones(4)),
        (lambda x: jnp.sum(x**2 + x**3), jnp.zeros(4)),
        (lambda x: jnp.sum(x**3), jnp.zeros(4)),
        (lambda p: p[0] ** 2 + 1e-13 * jnp.sin(p[1]), (300.0, 1.0, "unused", 2.0)),
        (lambda x: 1e-13 * jnp.sum(jnp.log(x)), jnp.array([1e-9, 1.0, 1e9])),
        (lambda x: 1e4 + jnp.sum(jnp.sin(x)), jnp.arange(3.0)),
        (lambda x: jnp.sum(jnp.sin(x)), jnp.arange(30, dtype=jnp.float32) / 10),
        (lambda net: net(jnp.ones(2)), eqx.nn.MLP(2, 3, 4, 1, jnp.tanh, key=KEY)),
    ],
)
def test_right_gradients_pass_in_awkward_cases(function, params):
    assert ji.check.gradient(function, params, key=KEY)


@pytest.mark.parametrize("params", [jnp.arange(3.0), jnp.arange(3, dtype=jnp.float32)])
def test_a_stopped_gradient_is_caught(params):
    assert not ji.check.gradient(lambda x: 50 + jax.lax.stop_gradient(x @ x), params, key=KEY)


def test_a_leaf_that_matters_little_is_checked_too():
    def function(params):
        return params[0] @ params[0] + jax.lax.stop_gradient(params[1] @ params[1])

    assert not ji.check.gradient(function, (jnp.full(12, 3e3), jnp.ones(12)), key=KEY)


def test_the_adjoint_check_catches_a_wrong_transpose():
    def solver(transpose):
        return lambda b: jax.lax.custom_linear_solve(
            lambda x: MATRIX @ x,
            b,
            lambda _, b: jnp.linalg.solve(MATRIX, b),
            lambda _, b: jnp.linalg.solve(transpose, b),
        )

    assert ji.check.adjoint(solver(MATRIX.T), jnp.ones(6), key=KEY)
    assert not ji.check.adjoint(solver(MATRIX), jnp.ones(6), key=KEY)
    assert ji.check.adjoint(sine_with_slope(1.0), jnp.ones(6), key=KEY)
    assert not ji.check.adjoint(sine_with_slope(1.1), jnp.ones(6), key=KEY)


def test_the_adjoint_check_catches_a_missing_conjugate():
    matrix, x = (MATRIX + 1j * MATRIX.T)[:4], jnp.ones(6, complex)
    assert ji.check.adjoint(lambda x: matrix @ x, x, key=KEY)
    for adjoint, right in ((matrix.conj().T, True), (matrix.T, False)):
        pull = functools.partial(jnp.matmul, adjoint)
        report = ji.check.adjoint(lambda x: matrix @ x, x, key=KEY, adjoint=pull)
        assert report.passed is right


def test_the_symmetry_check_catches_a_wrong_product(small_dc):
    def product(vector):
        return small_dc.problem.gauss_newton_product(small_dc.start, vector)

    assert ji.check.symmetry(product, small_dc.start, key=KEY)
    assert not ji.check.symmetry(lambda v: product(v.at[0].set(0)), small_dc.start, key=KEY)


def test_reports_plot():
    for check in (ji.check.gradient, ji.check.adjoint):
        report = check(smooth, POINT, key=KEY)
        ax = report.plot()
        assert "passed" in ax.get_title()
        assert len(ax.lines) == len(report.table)


def test_a_failed_gradient_check_names_the_leaf():
    def partly_stopped(params):
        return jnp.sum(params["a"] ** 2) + 1e-3 * jax.lax.stop_gradient(params["b"]) ** 2

    report = ji.check.gradient(partly_stopped, {"a": np.ones(3), "b": 1.0})
    assert "wrong in params['b'], or" in repr(report)


def test_the_sketch_check_tells_biased_from_unbiased():
    class Unscaled(ji.AbstractSketch):
        def draw(self, key, sources):
            return jax.random.normal(key, (sources, self.size))

    class SparesOne(ji.AbstractSketch):
        def draw(self, key, sources):
            return ji.Rademacher(self.size).draw(key, sources).at[77].set(0)

    for kind in (ji.Gaussian, ji.Rademacher, ji.Subset, Unscaled, SparesOne):
        assert ji.check.unbiased(kind(2), 200).passed == (kind.__name__ in dir(ji))


@pytest.mark.parametrize("factor", [1.0, 1.1, 0.5, 0.0, -1.0])
def test_a_large_gradient_in_float32_passes_only_if_it_is_right(factor):
    x, sine = np.random.default_rng(0).uniform(0.5, 1.5, (200, 200)), sine_with_slope(factor)
    report = ji.check.gradient(jax.jit(lambda x: jnp.sum(sine(x))), np.float32(x))
    assert (report.passed, report.inconclusive) == (factor == 1, False)
    assert report.slopes[0] == pytest.approx(factor * report.slopes[1], rel=0.02)
    assert "by the gradient and" in repr(report)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_missing_gradient_among_many_leaves_is_named(dtype):
    @jax.jit
    def function(leaves):
        return sum(x @ x for x in leaves[:-1]) + 1e-4 * jax.lax.stop_gradient(leaves[-1] ** 2)

    report = ji.check.gradient(function, [np.ones(900, dtype)] * 11 + [np.ones((), dtype)])
    assert not report.passed
    assert report.inconclusive == (dtype == np.float32)  # There rounding swallows the term.
    assert "in params[11]" in repr(report)
