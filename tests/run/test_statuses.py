"""A status, a message or a warning says what happened in that run."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Chain, Tally

import jaxinv as ji

NEWTON = ji.GaussNewton()


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("penalty", [ji.Smoothness, ji.TotalVariation])
def test_the_minimum_for_a_given_weight_is_a_success(square, penalty):
    problem = square.problem(regularizer=penalty(square.grid), regularization_weight=5.0)

    def objective(method):
        result = ji.invert(problem, square.start, method, target=0, max_steps=3000)
        assert (result.status, result.converged) == ("minimum_reached", True)
        assert "noise" not in result.message
        return float(problem.misfit(result.params) + 5 * problem.regularizer(result.params))

    best = objective(ji.GaussNewton(min_progress=1e-6))
    for method in (NEWTON, ji.AdaptiveGaussNewton(), ji.LBFGS()):
        assert objective(method) == pytest.approx(best, rel=5e-3)


def test_a_minimum_above_the_target_says_so_and_a_wrong_gradient_finds_none(square):
    heavy = square.problem(regularizer=ji.Smoothness(square.grid), regularization_weight=1e5)
    result = ji.invert(heavy, square.start, NEWTON)
    assert result.status == "minimum_reached"
    assert "lower regularization_weight" in repr(result)

    hidden = square.problem(
        regularizer=lambda p: jnp.sum(jax.lax.stop_gradient(p) ** 2), regularization_weight=1e4
    )
    assert ji.invert(hidden, square.start, NEWTON).status == "stalled"


def test_a_stall_names_only_the_causes_that_apply(square, tmp_path):
    causes = ["bounds", "ji.Log()", "cg_steps", "sample", "weight", "Noise"]

    def named(problem, start, method, **options):
        result = ji.invert(problem, start, method, **options)
        assert result.status == "stalled"
        ji.io.write_result(tmp_path / "result.zip", result, overwrite=True)
        assert ji.io.read_result(tmp_path / "result.zip").message == result.message
        return [cause for cause in causes if cause in result.message]

    assert named(square.problem(noise=1e-4), square.start, NEWTON) == ["Noise"]
    assert named(
        square.problem(), square.start, ji.GaussNewton(cg_steps=1, min_progress=0.1), target=0
    ) == ["cg_steps"]
    assert "sample" in named(square.problem(), square.start, ji.SAA(ji.Gaussian(1)))
    wide = ji.Bounded(0.01, 1e4)
    assert named(
        square.problem(transform=wide, noise=1e-4), wide.inverse(square.truth), NEWTON
    ) == ["Noise"]
    tight = square.problem(transform=ji.Bounded(0.9, 1.1))
    assert named(tight, square.start, NEWTON) == ["bounds", "Noise"]


def test_a_fit_to_the_default_noise_is_flagged(square):
    omitted = ji.Problem(square.forward, square.data, transform=ji.Log())
    with pytest.warns(UserWarning, match="noise, which defaulted to 1") as caught:
        result = ji.invert(omitted, square.start, NEWTON)
    assert caught[0].filename == __file__
    assert "defaulted to 1" in repr(result)
    with warnings.catch_warnings(action="error"):
        assert ji.invert(square.problem(noise=1.0), square.start, NEWTON).steps == 0
        assert ji.invert(omitted, square.start, NEWTON, target=2e-6).converged


def test_weights_that_fit_two_axes_are_flagged(square):
    rising = np.logspace(-3, -1, 30)
    for name, values in (("noise", rising), ("mask", rising > 0.01)):
        with pytest.warns(UserWarning, match=rf"{name} has shape \(30,\).* over the sources\."):
            square.problem(**{name: values})
    with warnings.catch_warnings(action="error"):
        for noise in (rising[None], rising[:, None], np.ones(30), np.outer(rising, rising)):
            square.problem(noise=noise)
        Chain().problem(noise=rising[:7])


def test_real_data_for_complex_physics_are_flagged(square):
    waves, chain = ji.Helmholtz(square.grid, 0.5, square.a, square.receivers), Chain(complex_=True)
    amplitudes = np.ones((30, 30))
    with pytest.warns(UserWarning, match="data are real.*observe="):
        ji.Problem(waves, amplitudes, noise=1e-3).chi2(square.truth)
    with pytest.warns(UserWarning, match="data are real"):
        ji.invert(
            ji.Problem(chain.forward(), chain.data.real, noise=1e-3),
            chain.start,
            ji.SA(ji.Gaussian(1)),
            max_steps=0,
        )
    with warnings.catch_warnings(action="error"):
        ji.Problem(waves, amplitudes, observe=jnp.abs).chi2(square.truth)
        square.problem().chi2(square.start, np.full((30, 1), 1j))


def test_a_staged_result_says_what_it_fitted(square):
    stages = [square.problem(), square.problem(noise=1e-2)]
    assert "only for the last of 2 stages" in repr(ji.invert(stages, square.start, NEWTON))
    assert "first of 2 stages" in repr(ji.invert(stages, square.start, NEWTON, max_solves=1))


class Bold(ji.AbstractMethod):
    measures: bool = True

    def step(self, problem, params, target, key):
        params = params - problem.misfit_and_gradient(params)[1]
        return params, ji.Report(params, problem.chi2(params) if self.measures else np.nan, 90)


def test_a_method_of_ones_own_that_diverges_ends_with_a_status(square):
    methods = {"bold": Bold(), "blind": Bold(measures=False), "newton": NEWTON}
    with pytest.warns(RuntimeWarning, match="must be positive and finite"):
        runs = ji.compare(square.problem(), square.start, methods, runs=1).runs
    statuses = [runs[name][0].result.status for name in methods]
    assert statuses == ["diverged", "diverged", "target_reached"]
    assert (runs["blind"][0].result.model == 1).all()


def test_a_misfit_that_explodes_is_divergence(square):
    class Growing(ji.AbstractMethod):
        def step(self, problem, params, target, key):
            return params - 1, ji.Report(params - 1, problem.chi2(params - 1), 30, exact=True)

    with pytest.warns(RuntimeWarning, match="reported a chi² of"):
        assert ji.invert(square.problem(), square.start, Growing()).status == "diverged"


def test_its_failed_solve_ends_with_a_status_and_its_bug_raises():
    chain = Chain()
    with pytest.warns(RuntimeWarning, match="GMRES missed"):
        result = ji.invert(chain.problem(chain.forward(ji.GMRES(max_steps=1))), chain.start, Bold())
    assert result.status == "solver_failure"

    class Buggy(ji.AbstractMethod):
        def step(self, problem, params, target, key):
            problem.misfit(params, np.ones((2, 2)))

    with pytest.raises(ValueError, match="W must have shape"):
        ji.invert(chain.problem(), chain.start, Buggy())


def test_polyaks_step_gets_the_objective(square):
    penalty = ji.Smoothness(square.grid)
    problem = square.problem(regularizer=penalty, regularization_weight=5.0)
    start = 0.1 * square.distance
    misfit, gradient = problem.misfit_and_gradient(start)
    value, gradient = misfit + 5 * penalty(start), gradient + 5 * jax.grad(penalty)(start)
    result = ji.invert(problem, start, optax.polyak_sgd(), max_steps=1)
    np.testing.assert_allclose(result.params, start - value / np.sum(gradient**2) * gradient, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.chain(optax.sgd(1e-5), optax.scale_by_backtracking_linesearch(15, store_grad=True)),
        optax.chain(optax.adam(0.03), optax.contrib.reduce_on_plateau()),
    ],
)
def test_optax_line_searches_run_and_their_solves_are_counted(optimizer):
    chain, tally = Chain(), Tally(ji.GMRES())
    problem = chain.problem(chain.forward(tally.solver, reciprocity=False))
    result = ji.invert(problem, chain.start, optimizer, max_steps=10)
    assert result.chi2 < result.history[0].chi2 / 2
    assert result.solves == tally.columns


def test_slips_in_the_noise_the_sign_and_the_start_are_named(small_dc):
    chain = Chain(complex_=True)
    assert "times abs(data)" in ji.invert(chain.problem(noise=100.0), chain.start).message
    conjugate = ji.Problem(chain.forward(), chain.data.conj(), noise=chain.noise)
    assert "their conjugate" in ji.invert(conjugate, chain.start).message

    forward, uniform = small_dc.problem.forward, np.ones(small_dc.grid.shape)
    options = {"noise": small_dc.noise, "transform": lambda p: jnp.exp(p) * uniform}
    result = ji.invert(ji.Problem(forward, small_dc.data, **options), -2.0)
    assert "only a constant was fitted" in result.message
    with pytest.raises(TypeError, match=r"pass ji\.Assembled"):
        ji.ForwardModel(lambda model: np.diag(model), np.eye(2), np.eye(2))
