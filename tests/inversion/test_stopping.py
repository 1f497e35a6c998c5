import jax
import numpy as np
import pytest
import scipy.stats
from helpers import Chain

import jaxinv as ji
from jaxinv.inversion.point import Point
from jaxinv.inversion.stopping import Ledger

RUNS, DELTA = 600, 0.3


@pytest.fixture(scope="module")
def borderline():
    """A residual of rank one, the worst case, whose misfit is exactly 1."""
    chain = Chain(sources=400, receivers=1)
    data = chain.dense(chain.model) + 1
    problem = ji.Problem(chain.forward(ji.GMRES(restart=12)), data, compress=False)
    return problem, Point(problem, chain.model)


def count_stops(borderline, test, target, tests_a_run):
    stops = 0
    for keys in jax.random.split(jax.random.key(0), (RUNS, tests_a_run)):
        for number, key in enumerate(keys):
            _, outcome = test.run(*borderline, target, Ledger(number), ji.Report(None, 0, 0), key)
            assert not outcome.exact
            if outcome.status == "target_reached":
                stops += 1
                break
    return stops


@pytest.mark.long
def test_the_hard_test_stops_a_run_wrongly_at_most_delta_of_the_time(borderline):
    stops = count_stops(borderline, ji.StoppingTest(0.3, DELTA), 1 - 1e-9, tests_a_run=3)
    assert 0.1 < stops / RUNS <= DELTA


def test_the_soft_test_goes_on_wrongly_at_most_its_share_of_delta(borderline):
    stops = count_stops(
        borderline, ji.StoppingTest(0.3, DELTA, hard=False), 1 + 1e-9, tests_a_run=1
    )
    assert 0 < RUNS - stops <= scipy.stats.binom.ppf(0.999, RUNS, DELTA / 2)


def test_close_calls_lead_to_the_exact_misfit(borderline):
    ledger, report = Ledger(tests=2, close_calls=2), ji.Report(None, 0, 0)
    _, outcome = ji.StoppingTest(0.3).run(*borderline, 1.01, ledger, report, jax.random.key(0))
    assert (outcome.status, outcome.solves) == ("target_reached", 400)
    np.testing.assert_allclose(outcome.chi2, 1, rtol=1e-6)
