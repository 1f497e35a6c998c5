"""Any differentiable function as a forward model."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close

import jaxinv as ji
from jaxinv.forward import autodiff

CELLS, SOURCES = 12, 40
GRID, KEY = ji.Grid((CELLS,), 1 / CELLS), jax.random.key(0)
HEATERS = np.random.default_rng(0).uniform(size=(CELLS, SOURCES)) ** 4
TRUTH, START = 0.6 * np.sin(np.linspace(0, 6, CELLS)), np.zeros(CELLS)


def heat(model, weights, radiation=0.0):
    """Explicit steps of diffusion with the decay exp(model). Its data are times by cells."""

    def step(u, _):
        u += 0.2 * jnp.diff(jnp.pad(u, 1), 2) - 0.1 * jnp.exp(model) * u - radiation * u**2
        return u, u

    return jax.lax.scan(step, HEATERS @ weights, length=6)[1][1::2]


def radiating(model, weights):
    return heat(model, weights, 0.2)


@jax.custom_vjp
def reverse_only(model, weights):
    return heat(model, weights)


reverse_only.defvjp(lambda *arguments: jax.vjp(heat, *arguments), lambda pull, y: pull(y))


def each_source(function, model):
    return np.stack([function(model, unit) for unit in np.eye(SOURCES)], axis=-1)


def problem_of(function=heat, linear=True, **options):
    forward = ji.Simulator(function, sources=SOURCES, grid=GRID, linear=linear)
    data = forward(TRUTH) + 2e-3 * np.random.default_rng(1).normal(size=forward.data_shape)
    return ji.Problem(forward, data, noise=2e-3, **options)


def test_data_and_mixes_are_those_of_the_function():
    forward, expected = ji.Simulator(heat, SOURCES, like=START), each_source(heat, TRUTH)
    assert forward.data_shape == expected.shape
    assert_close(forward(TRUTH), expected, 1e-13)
    mix = np.random.default_rng(0).normal(size=(SOURCES, 3, 2)) @ [1, 1j]
    assert_close(forward(TRUTH, mix), expected @ mix, 1e-13)


@pytest.mark.parametrize("held", [64, 3])
def test_derivatives_are_the_same_whether_the_tape_is_kept_or_not(held, monkeypatch):
    monkeypatch.setattr(autodiff, "HELD_COLUMNS", held)
    problem = problem_of(lambda model, weights: heat(model, weights))
    residual = jax.vmap(lambda model: jax.vmap(heat, (None, 1), -1)(model, np.eye(SOURCES)))
    jacobian = jax.jacfwd(lambda m: residual(m[None]).ravel())(START) / 2e-3
    gradient = jacobian.T @ (residual(START[None])[0] - problem.observations.data).ravel() / 2e-3
    assert_close(problem.misfit_and_gradient(START)[1], gradient, 1e-11)
    assert_close(jax.grad(problem.misfit)(START), gradient, 1e-11)
    method = ji.GaussNewton(cg_steps=1, preconditioner=None)
    result = ji.invert(problem, START, method, max_steps=1)
    assert_close(
        result.params, -gradient @ gradient / np.sum((jacobian @ gradient) ** 2) * gradient, 1e-9
    )
    # The start, an adjoint and a tangent, and the trial. Without a tape each product takes two.
    assert result.solves == SOURCES * (4 if held == 64 else 6)


def test_the_memory_of_a_gradient_does_not_grow_with_the_sources():
    def slow(model, weights):
        steps = jax.lax.scan(
            lambda u, _: (u * jnp.cos(model), None), weights.sum() + model, length=500
        )
        return steps[0][:2]

    def memory(sources):
        forward, model = ji.Simulator(slow, sources), np.ones(100)
        problem = ji.Problem(forward, np.ones((2, sources)))
        programs = (
            jax.jit(each) for each in (jax.grad(problem.misfit), problem.misfit_and_gradient)
        )
        return [p.lower(model).compile().memory_analysis().temp_size_in_bytes for p in programs]

    assert np.all(np.divide(memory(1024), memory(128)) < 1.2)


METHODS = {
    "default": None,
    "explicit": ji.GaussNewton(jacobian="explicit"),
    "Occam": ji.Occam(),
    "L-BFGS": ji.LBFGS(),
    "adaptive": ji.AdaptiveGaussNewton(),
    "two-sided": ji.Adaptive(ji.TwoSided(ji.Gaussian(4), ji.Gaussian(4))),
    "SAA": ji.SAA(ji.Rademacher(16)),
    "Adam": ji.SA(ji.Rademacher(8), optax.adam(0.05)),
    "SVRG": ji.SVRG(ji.Gaussian(8)),
    "Kaczmarz": ji.Kaczmarz(4),
    "importance": ji.ImportanceSampling(10),
    "coupled": ji.Coupled(ji.Gaussian(8)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "default")) for name in METHODS]
)
def test_every_method_fits_it(name):
    problem = problem_of()
    result = ji.invert(problem, START, METHODS[name], max_steps=300)
    assert result.converged
    assert np.linalg.norm(result.model - TRUTH) < 0.1 * np.linalg.norm(TRUTH)


@pytest.mark.long
def test_its_posterior_and_its_minimum_are_those_of_dense_algebra():
    problem = problem_of(regularizer=ji.NormalPrior(std=0.5))
    minimum = ji.minimize(problem, START)
    assert minimum.converged
    hessian = jax.hessian(problem.objective)(minimum.params)
    assert (
        np.abs(np.linalg.solve(hessian, jax.grad(problem.objective)(minimum.params))).max() < 1e-8
    )
    jacobian = jax.jacfwd(problem.forward)(minimum.params).reshape(-1, CELLS) / 2e-3
    covariance = np.linalg.inv(jacobian.T @ jacobian + 4 * np.eye(CELLS))
    assert_close(ji.laplace(problem, minimum.params).std, np.sqrt(np.diag(covariance)), 0.05)


def test_a_run_resumes_and_a_changed_function_is_seen(tmp_path):
    settings = types.SimpleNamespace(gain=1.0)
    problem, path = problem_of(lambda m, w: settings.gain * heat(m, w)), tmp_path / "run.zip"
    ji.invert(problem, START, max_steps=1, checkpoint=path)
    resumed = ji.invert(problem, START, checkpoint=path)
    assert resumed.history == ji.invert(problem, START).history
    settings.gain = 2.0
    assert_close(problem.forward(TRUTH), 2 * each_source(heat, TRUTH), 1e-13)
    with pytest.raises(ji.io.FormatError, match="forward model"):
        ji.invert(problem, START, checkpoint=path)


def test_a_nonlinear_one_gets_unit_vectors_and_is_fitted_by_subsets():
    def guarded(model, weights):
        is_unit = (weights.max() == 1) & (jnp.abs(weights).sum() == 1)
        return radiating(model, weights) * jnp.where(is_unit, 1, jnp.nan)

    problem = problem_of(guarded, linear=False)
    assert_close(problem.forward(TRUTH), each_source(radiating, TRUTH), 1e-13)
    assert ji.invert(problem, START, ji.Adaptive(ji.Subset(6))).converged
    with pytest.raises(ValueError, match="not linear in its weights"):
        ji.invert(problem, START, ji.AdaptiveGaussNewton())
    with pytest.raises(ValueError, match="not linear in its weights"):
        problem.forward(TRUTH, np.ones((SOURCES, 1)))


def test_a_custom_vjp_runs_under_first_order_methods_and_gauss_newton_says_what_it_lacks():
    problem = problem_of(reverse_only)
    result = ji.invert(problem, START)
    assert result.converged
    assert "LBFGS" in result.method
    for run in ji.minimize, lambda *given: ji.invert(*given, ji.GaussNewton()):
        with pytest.raises(TypeError, match="lacks the forward-mode derivative"):
            run(problem, START)


def settling(model, weights):
    return jax.lax.while_loop(lambda u: u.max() > 0.1, lambda u: u / (2 + model), HEATERS @ weights)


@pytest.mark.parametrize(
    ("function", "linear", "message"),
    [
        (radiating, True, "not linear.*linear=False"),
        (lambda m, w: heat(m, w) + 1, True, "not linear.*linear=False"),
        (lambda m, w: heat(m, w).sum(), True, "simulator must return one array.*a scalar"),
        (lambda m, w: (m, w), True, "simulator must return one array"),
        (lambda m, w: heat(m, w)[0], True, r"simulator returns the shape \(12,\)"),
        (lambda m, w: np.exp(m) * heat(m, w), True, "simulator cannot be traced"),
        (lambda m, w: jnp.stack(3 * [settling(m, w)]), False, "Differentiating the simulator"),
    ],
)
def test_a_faulty_function_is_named_in_the_first_line(function, linear, message):
    forward = ji.Simulator(function, SOURCES, linear=linear)
    with pytest.raises((TypeError, ValueError), match=f"^.*{message}"):
        ji.invert(ji.Problem(forward, np.ones((3, CELLS, SOURCES)), noise=1.0), START)


def test_a_subclass_prepares_once_for_all_its_columns():
    class Resolvent(ji.AbstractForward):
        data_shape = CELLS, SOURCES

        def prepare(self, model):
            return jax.scipy.linalg.lu_factor(jnp.diag(jnp.exp(model)) + 0.1)

        def simulate(self, factors, mix):
            return jax.scipy.linalg.lu_solve(factors, HEATERS @ mix)

    data = np.linalg.solve(np.diag(np.exp(TRUTH)) + 0.1, HEATERS)
    assert_close(ji.invert(ji.Problem(Resolvent(), data, noise=1e-7), START).model, TRUTH, 1e-5)


@pytest.mark.long
def test_complex_data_a_dict_for_a_model_and_a_data_map_in_float32():
    def spectrum(model, weights):
        return model["gain"] * jnp.fft.fft(heat(model["decay"], weights), axis=0)[1]

    with jax.enable_x64(False):
        truth, start = {"gain": 1.5, "decay": TRUTH}, {"gain": 1.0, "decay": START}
        forward = ji.Simulator(spectrum, SOURCES)
        data = forward(truth)
        for given, observe in (data, None), (jnp.abs(data), jnp.abs):
            result = ji.invert(ji.Problem(forward, given, noise=1e-4, observe=observe), start)
            assert result.converged
            assert_close(result.model["decay"], TRUTH, 0.02)
