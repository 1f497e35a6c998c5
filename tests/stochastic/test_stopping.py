"""The statistical promises, by Monte Carlo over whole runs."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.stats

import jaxinv as ji
from jaxinv.problem.iterate import Iterate
from jaxinv.stochastic.sampling import draw_sample
from jaxinv.stochastic.stopping import Ledger

SOURCES = 400
START = np.ones(SOURCES)
STILL = ji.Optax(optax.sgd(0.0))
RANKS = pytest.mark.parametrize("rank", [1, 40])


def diagonal(model):
    return ji.Stencil({(0, 0): model.reshape(20, 20)}, symmetric=True)


def reciprocal(receivers):
    """The data are `receivers` over the model."""
    sources, solver = scipy.sparse.eye_array(SOURCES), ji.NestedDissection()
    return ji.ForwardModel(ji.Assembled(diagonal), sources, receivers, solver=solver)


def borderline(rank):
    """The chi² is exactly 1 at the model 1, from a residual with so many equal singular values."""
    receivers = np.kron(np.eye(rank), np.ones(SOURCES // rank)) * np.resize([0.2, 1.4], SOURCES)
    data = (1 + rank**0.5) * receivers
    return ji.Problem(reciprocal(receivers), data, noise=1.0, compress=False)


def runs(problem, method, count, **options):
    keys = map(jax.random.key, range(count))
    return [ji.invert(problem, START, method, key=key, **options) for key in keys]


def is_at_most(failures, probability):
    return sum(failures) <= scipy.stats.binom.ppf(0.999, len(failures), probability)


def methods(test):
    return {
        "adaptive": ji.Adaptive(optimizer=STILL, test=test),
        "SAA": ji.SAA(ji.Gaussian(4), STILL, test=test),
        "SA": ji.SA(ji.Gaussian(4), STILL, test=test),
        "Kaczmarz": ji.Kaczmarz(100, STILL, test=test),
    }


@pytest.mark.long
@pytest.mark.compute_bound
@RANKS
@pytest.mark.parametrize("name", methods(None))
def test_the_hard_test_stops_a_run_above_the_target_at_most_delta_of_the_time(name, rank):
    method = methods(ji.StoppingTest(0.3, 0.3))[name]
    results = runs(borderline(rank), method, 60, target=1 - 1e-9, max_steps=4)
    wrong = [result.converged for result in results]
    assert is_at_most(wrong, 0.3)
    assert any(wrong) or rank > 1


@pytest.mark.long
@pytest.mark.compute_bound
@RANKS
@pytest.mark.parametrize("name", methods(None))
def test_the_soft_test_lets_a_run_go_on_below_the_target_at_most_delta_of_the_time(name, rank):
    method = methods(ji.StoppingTest(0.3, 0.1, hard=False))[name]
    results = runs(borderline(rank), method, 100, target=1 + 1e-9, max_steps=0)
    assert is_at_most([not result.converged for result in results], 0.1)
    assert not any(result.history[-1].exact for result in results)


@pytest.mark.long
@pytest.mark.compute_bound
def test_the_soft_test_keeps_a_strict_promise_and_is_cheap_far_from_the_target():
    problem = borderline(1)
    method = ji.AdaptiveGaussNewton(test=ji.StoppingTest(0.3, 0.01, hard=False))
    assert is_at_most([not each.converged for each in runs(problem, method, 50, max_steps=0)], 0.01)
    far = runs(problem, method, 10, target=0.01, max_steps=0)
    assert {(result.converged, result.solves) for result in far} == {(False, 4)}


@pytest.mark.long
@pytest.mark.compute_bound
def test_the_soft_test_notices_the_first_step_that_is_below_the_target():
    """Each step leads to the borderline, where cross-validation fails."""
    jump = optax.GradientTransformation(lambda _: (), lambda _, state, params: (1 - params, state))
    test = ji.StoppingTest(0.05, 0.1, hard=False)
    method, keys = (
        ji.Adaptive(optimizer=jump, decrease=0.01, test=test),
        jax.random.split(jax.random.key(0), 100),
    )
    options = {"target": 1 + 1e-9, "max_steps": 1}
    problem = borderline(1)
    results = [ji.invert(problem, 3 * START, method, key=key, **options) for key in keys]
    assert is_at_most([not result.converged for result in results], 0.1)
    assert all(result.steps == 1 for result in results)


@pytest.mark.long
@pytest.mark.compute_bound
@RANKS
@pytest.mark.parametrize(("kind", "ratio"), [("aggressive", 1.001), ("relaxed", 0.999)])
def test_cross_validation_can_be_trusted_where_it_says_so(kind, ratio, rank):
    """A step trades the residual for an orthogonal one, of `ratio` times κ = 0.5 its square."""
    receivers = np.kron(np.eye(rank), np.ones(SOURCES // rank))
    problem = ji.Problem(reciprocal(receivers), receivers, noise=1.0, compress=False)
    old = np.arange(SOURCES) % 2
    start, end = 1 / (1 + old), 1 / (1 + (0.5 * ratio) ** 0.5 * (1 - old))
    jump = optax.GradientTransformation(lambda _: (), lambda _, state, p: (end - p, state))
    method, wrong = ji.Adaptive(optimizer=jump, decrease=0.5, cross_validation=kind), []
    for key in jax.random.split(jax.random.key(0), 120):
        result = ji.invert(problem, start, method, key=key, target=0, max_steps=2)
        passed = result.history[2].sample_size == 4
        wrong.append(passed == (kind == "aggressive"))
    # With four probes and this margin alone, it is 0.46 at rank one.
    assert is_at_most(wrong, 0.22)


def test_theorem_checks_take_all_the_data_where_sources_cannot_be_mixed():
    forward = reciprocal(np.ones((3, SOURCES)))
    mask = np.random.default_rng(0).uniform(size=(3, SOURCES)) < 0.8
    problem = ji.Problem(forward, np.full((3, SOURCES), 2.0), noise=0.1, mask=mask, compress=False)
    result = ji.invert(problem, START, ji.Adaptive(ji.Subset(4), checks="theorem"), max_steps=1)
    assert [(record.exact, record.sample_size) for record in result.history] == [(True, 4)] * 2
    assert result.chi2 < result.history[0].chi2 == pytest.approx(100)


def test_close_calls_lead_to_the_exact_misfit():
    ledger, report, problem = Ledger(tests=2, close_calls=2), ji.Report(None, 0.0, 0), borderline(1)
    point, key = Iterate(problem, START), jax.random.key(0)
    _, outcome = ji.StoppingTest(0.3).run(problem, point, 1.01, ledger, report, key)
    assert (outcome.status, outcome.solves) == ("target_reached", SOURCES)
    np.testing.assert_allclose(outcome.chi2, 1, rtol=1e-6)


def noisy(share, receivers=200, sources=SOURCES):
    """Like `borderline`, but white noise holds all of the chi² but a `share` of rank one."""
    rng = np.random.default_rng(0)
    white, spike = rng.normal(size=(receivers, sources)), np.outer(*rng.normal(size=(2, sources)))
    residual = (1 - share) ** 0.5 * white + share**0.5 * spike[:receivers]
    forward = reciprocal(np.eye(receivers, sources))
    data = np.eye(receivers, sources) + residual / np.mean(residual**2) ** 0.5
    return ji.Problem(forward, data, noise=1.0, compress=False)


def verdicts(problem, test, target, count):
    point, report = Iterate(problem, START), ji.Report(None, 0.0, 0)
    keys = jax.random.split(jax.random.key(0), count)
    return [test.run(problem, point, target, Ledger(), report, key)[1] for key in keys]


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("share", [1, 0.5, 0.1, 0.02, 0])
def test_the_two_stages_pass_above_the_target_at_most_delta_of_the_time(share):
    # A run's first test has δ/2.
    outcomes = verdicts(noisy(share), ji.StoppingTest(0.1, 0.4, pilot=16), 1 - 1e-9, 600)
    assert is_at_most([outcome.status == "target_reached" for outcome in outcomes], 0.2)
    assert not any(outcome.exact for outcome in outcomes)


@pytest.mark.parametrize(("target", "most"), [(1.2, 64), (1.1, 192)])
def test_noise_is_certified_by_few_probes_even_within_the_published_margin(target, most):
    for outcome in verdicts(noisy(0), ji.StoppingTest(), target, 10):
        assert outcome.status == "target_reached" and outcome.solves <= most


def test_an_undecided_pilot_is_followed_by_the_exact_misfit_where_that_is_cheap():
    outcomes = verdicts(noisy(1), ji.StoppingTest(), 1.3, 10)
    # The others' second stage has under half as many probes as there are sources.
    dear = [outcome for outcome in outcomes if outcome.solves >= 64 + SOURCES / 2]
    assert len(dear) > len(outcomes) / 2
    for outcome in dear:
        assert (outcome.status, outcome.exact) == ("target_reached", True)
        assert outcome.solves == 64 + SOURCES


def test_unmixable_sources_are_summed_exactly_and_only_while_there_is_hope():
    rng = np.random.default_rng(0)
    residual, mask = rng.normal(size=(20, SOURCES)), rng.random((20, SOURCES)) < 0.5
    forward, chi2 = reciprocal(np.eye(20, SOURCES)), np.mean(residual[mask] ** 2)
    problem = ji.Problem(forward, np.eye(20, SOURCES) + residual, noise=1.0, mask=mask)
    (near,), (far,) = (verdicts(problem, ji.StoppingTest(), target, 1) for target in (1.3, 0.5))
    assert (near.status, near.exact, near.solves) == ("target_reached", True, SOURCES)
    assert near.chi2 == pytest.approx(chi2, rel=1e-12)
    assert (far.status, far.exact, far.solves) == (None, False, SOURCES // 8)

    optimizer, key = ji.GaussNewton(), jax.random.key(0)
    known = optimizer.load(
        optimizer.begin(problem, jax.device_put(START)), draw_sample(problem, ji.Subset(90), key)
    )
    report = ji.Report(None, 0.0, 0)
    _, rest = ji.StoppingTest().run(problem, known.iterate, 1.3, Ledger(), report, key, known)
    assert (rest.chi2, rest.solves) == (pytest.approx(chi2, rel=1e-12), SOURCES - 90)


def test_both_checks_take_an_accuracy():
    problem, sizes = borderline(1), ji.trace.sample_size
    accuracies = {"validation_accuracy": (0.2, 0.2), "check_accuracy": (0.3, 0.1)}
    method = ji.Adaptive(ji.Gaussian(2), STILL, **accuracies)
    result = ji.invert(problem, START, method, target=0, max_steps=1)
    validation, check = (max(sizes(*a, "lower"), sizes(*a, "upper")) for a in accuracies.values())
    step = 2 + 1  # the sample, and the one receiver
    assert [record.solves for record in result.history] == [check, 2 * (check + validation) + step]
    with pytest.raises(ValueError, match="check_accuracy's δ must be a fraction"):
        ji.AdaptiveGaussNewton(check_accuracy=(0.1, 3))
