import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import Survey, assert_close

import jaxinv as ji


class Blur:
    """A linear problem, whose Tikhonov solutions dense algebra gives: the data are K m."""

    def __init__(self):
        rng, self.x = np.random.default_rng(0), np.linspace(0, 1, 40)
        self.K = np.exp(-50 * (rng.uniform(size=(150, 1)) - self.x) ** 2)
        self.data = self.K @ (2 + np.sin(7 * self.x)) + 0.05 * rng.normal(size=150)
        self.forward = ji.ForwardModel(lambda m, u: u / m, np.ones((40, 1)), self.K, solver=ji.CG())
        self.D, self.start = np.diff(np.eye(40), axis=0), np.full(40, 2.0)

    def problem(self, **options):
        penalty = {"regularizer": lambda m: jnp.sum(jnp.diff(m) ** 2) / 2}
        return ji.Problem(self.forward, self.data[:, None], **penalty | options)

    def inverse(self, weight):
        return np.linalg.solve(self.K.T @ self.K + weight * self.D.T @ self.D, self.K.T)

    def mean_square(self, weight):
        return np.mean((self.K @ self.inverse(weight) @ self.data - self.data) ** 2)


BLUR = Blur()


def test_the_result_is_the_tikhonov_solution_just_below_the_target():
    result = ji.invert(BLUR.problem(noise=0.05), BLUR.start, ji.Occam(), target=1.4)
    weight = scipy.optimize.brentq(lambda w: BLUR.mean_square(w) / 0.05**2 - result.chi2, 1e-3, 1e3)
    assert 0.9 * 1.4 <= 1.001 * result.chi2 <= 1.001 * 1.4
    assert result.history[-1].regularization_weight == pytest.approx(weight / 0.05**2, rel=0.03)
    assert_close(result.params, BLUR.inverse(weight) @ BLUR.data, 2e-3)


@pytest.mark.long
def test_limits_and_a_given_weight_hold():
    def weights(problem=None, **limits):
        problem = problem or BLUR.problem(noise=0.05)
        result = ji.invert(problem, BLUR.start, ji.Occam(**limits), target=1.4)
        return result, [record.regularization_weight for record in result.history[1:]]

    held, used = weights(min_weight=1e5)
    assert (held.status, min(used)) == ("stalled", pytest.approx(1e5))
    assert "held at 1e+05" in held.message
    assert_close(held.params, BLUR.inverse(1e5 * 0.05**2) @ BLUR.data, 1e-3)
    assert max(weights(max_weight=10.0)[1]) == pytest.approx(10)
    passed, used = weights(soft_min_weight=1e5)
    assert (passed.converged, used[-2] > used[-1]) == (True, True)
    assert pytest.approx(1e5) in used
    assert min(weights(soft_min_weight=1e5, min_weight=9e4)[1]) == pytest.approx(1e5)
    given, used = weights(BLUR.problem(noise=0.05, regularization_weight=1e5))
    assert (given.status, set(used)) == ("minimum_reached", {1e5})


def test_cross_validation_agrees_with_dense_algebra():
    def score(weight):
        trace = np.trace(BLUR.K @ BLUR.inverse(weight))
        return BLUR.mean_square(weight) / (1 - 1.4 * trace / 150) ** 2

    result = ji.invert(BLUR.problem(), BLUR.start, ji.Occam())
    weight = result.history[-1].regularization_weight
    assert (result.status, result.target) == ("minimum_reached", 0)
    assert score(weight) <= 1.02 * min(map(score, np.geomspace(1e-4, 1e2, 100)))
    assert_close(result.params, BLUR.inverse(weight) @ BLUR.data, 1e-3)
    assert result.noise == pytest.approx(0.05, rel=0.1)
    assert f"noise at {result.noise:.3g}" in repr(result)
    scaled = ji.invert(BLUR.problem(noise=1e-3), BLUR.start, ji.Occam(rule="gcv"))
    assert 1e-3 * scaled.noise == pytest.approx(result.noise, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("physics", ["DC", "waves"])
def test_an_unknown_noise_at_most_doubles_the_model_error(physics):
    survey = Survey(physics)
    known = min(survey.error(survey.invert(m).params) for m in (ji.Occam(), ji.GaussNewton()))
    for data, loss in ((survey.data, None), (survey.spoiled, ji.StudentT())):
        result = survey.invert(ji.Occam(), data, noise=None, loss=loss)
        error, ratio = survey.error(result.params), result.noise / survey.noise
        print(f"{physics}, {loss}: {known:.3f} known, {error:.3f} by GCV, noise {ratio:.2f} times")
        assert error <= 2 * known
        assert ratio == pytest.approx(1, abs=0.15)


@pytest.mark.long
@pytest.mark.parametrize("physics", ["DC", "waves"])
@pytest.mark.parametrize("method", [ji.GaussNewton(), ji.Occam()], ids=["Gauss-Newton", "Occam"])
def test_total_variation_beats_smoothness_on_blocks_and_is_flat_between_edges(physics, method):
    survey, errors, flat = Survey(physics, blocky=True), [], []
    for penalty in (ji.Smoothness, ji.TotalVariation):
        params = survey.invert(method, regularizer=penalty(survey.grid)).params
        errors.append(survey.error(params))
        flat.append(np.mean(np.abs([np.diff(params), np.diff(params.T)]) < 0.03))
    print(f"{physics}: errors {np.round(errors, 3)}, flat shares {np.round(flat, 2)}")
    assert errors[1] < 0.8 * errors[0]
    assert flat[0] < 0.4 < 0.7 < flat[1]


@pytest.mark.long
def test_occam_takes_any_pytree_in_single_precision():
    with jax.enable_x64(False):
        survey = Survey("DC")
        problem = survey.problem(transform=lambda p: jnp.exp(p["field"] + p["level"]))
        result = ji.invert(problem, {"field": survey.start, "level": 0.5}, ji.Occam())
    assert (result.converged, result.model.dtype) == (True, np.float32)
    assert survey.error(np.log(result.model)) < 0.4


def test_what_occam_cannot_weigh_is_refused():
    with pytest.raises(ValueError, match="curvature, which is zero here"):
        ji.invert(BLUR.problem(noise=0.05, regularizer=jnp.sum), BLUR.start, ji.Occam())
    halves = BLUR.data[:50], BLUR.data[50:]
    split = ji.Problem(BLUR.forward, halves, observe=lambda d: (d[:50, 0], d[50:, 0]))
    for problem in (split, ji.Joint([BLUR.problem()] * 2)):
        with pytest.raises(ValueError, match="nothing weighs several kinds of data"):
            ji.invert(problem, BLUR.start, ji.Occam())


def test_an_entry_without_a_regularizer_gets_the_default():
    start, penalty = {"a": BLUR.start, "b": BLUR.start}, {"a": jnp.sum}
    problem = BLUR.problem(noise=0.05, transform=lambda p: p["a"] + p["b"], regularizer=penalty)
    posed = ji.Occam().posed(problem, jax.tree.map(jnp.asarray, start))
    assert posed.regularizer(start | {"b": BLUR.start + 3}) == pytest.approx(80 + 40 * 9 / 2)


@pytest.mark.long
def test_a_signal_in_a_few_data_is_not_taken_for_outliers(square):
    line, (x, z) = np.linspace([0.02, 0], [0.98, 0], 17), square.grid.centers
    forward = ji.DCResistivity(square.grid, (line[:-1], line[1:]), (line[:-1], line[1:]))
    truth = -2 * np.exp(-300 * ((x - 0.28) ** 2 + (z - 0.03) ** 2))
    clean, errors = np.asarray(forward(np.exp(truth))), []
    noise = 1e-3 * clean.std()
    for loss in (None, ji.Huber()):
        data = clean + noise * square.white[:16, :16]
        problem = ji.Problem(forward, data, noise=noise, transform=ji.Log(), loss=loss)
        errors.append(np.linalg.norm(ji.invert(problem, square.start, ji.Occam()).params - truth))
    assert max(errors) <= 2 * errors[0] < np.linalg.norm(truth)
