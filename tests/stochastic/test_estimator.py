"""A method of one's own, from one pure function."""

import types

import jax
import numpy as np
import pytest
from helpers import Chain, assert_close

import jaxinv as ji

CHAIN, SETTINGS, TRACES = Chain(sources=24, receivers=20), types.SimpleNamespace(length=1e-6), []


class Newton(ji.AbstractEstimator):
    cg_steps: int = 3

    def first_memory(self, params):
        return 0

    def update(self, problem, params, count, mix, key):
        TRACES.append(count)
        gradient = jax.grad(problem.misfit)(params, mix)

        def product(vector):
            return problem.gauss_newton_product(params, vector, mix) + 10 * vector

        step, _ = jax.scipy.sparse.linalg.cg(product, -gradient, maxiter=self.cg_steps, tol=0)
        return params + step, count + 1


class Descent(ji.AbstractEstimator):
    def update(self, problem, params, memory, mix, key):
        return params - SETTINGS.length * problem.misfit_and_gradient(params, mix)[1], None


def problem_of(kind="PDE"):
    forward = CHAIN.forward()
    if kind == "simulator":
        forward = ji.Simulator(lambda m, w: w[:20] * m.sum() + w.sum(), 24, like=CHAIN.start)
    return CHAIN.problem(forward, compress=False)


def test_a_step_with_cg_is_traced_once_and_its_solves_are_counted():
    problem, method = problem_of(), Newton(ji.Gaussian(4))
    ji.invert(problem, CHAIN.start, method, max_steps=1, target=0)
    TRACES.clear()
    result = ji.invert(problem, CHAIN.start, method, max_steps=4, target=0)
    assert len(TRACES) <= 2  # Each run looks for changes in the function and in its derivative.
    # A gradient takes 2 k, each of CG's products 3 k, and the estimate of chi² k. CG's first
    # product is with zero, and so has only its simulation.
    assert (
        np.diff([record.solves for record in result.history]).tolist() == [4 * (2 + 9 + 1 + 1)] * 4
    )


@pytest.mark.parametrize(("kind", "adjoints"), [("PDE", 20), ("simulator", 24)])
def test_a_gradient_on_all_the_data_is_counted(kind, adjoints):
    """A PDE's gradient solves for its 20 receivers, in place of 24 adjoint sources."""
    result = ji.invert(problem_of(kind), CHAIN.start, Descent(), max_steps=1, target=0)
    assert [record.solves for record in result.history] == [24, 24 + 24 + adjoints + 24]
    assert result.history[-1].exact


def test_the_stopping_test_ends_the_run_and_a_checkpoint_resumes_it(tmp_path):
    problem, method = problem_of(), Newton(ji.Gaussian(8), cg_steps=8)
    result = ji.invert(problem, CHAIN.start, method)
    assert result.status == "target_reached"
    assert problem.chi2(result.params) <= result.target
    ji.invert(problem, CHAIN.start, method, max_steps=1, checkpoint=tmp_path / "run.zip")
    resumed = ji.invert(problem, CHAIN.start, method, checkpoint=tmp_path / "run.zip")
    assert resumed.history == result.history


def test_it_sees_the_present_values(monkeypatch):
    moves = []
    for length in 1e-7, 3e-7:
        monkeypatch.setattr(SETTINGS, "length", length)
        moves.append(
            ji.invert(problem_of(), CHAIN.start, Descent(), max_steps=1).params - CHAIN.start
        )
    assert_close(moves[1], 3 * moves[0], 1e-6)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda *given: given[2], "must return a pair"),
        (lambda *given: (given[2][1:], None), "shaped like params"),
        (lambda *given: (np.asarray(given[2]), None), "Own.update cannot be traced"),
    ],
)
def test_a_faulty_update_is_named(update, message):
    method = type("Own", (ji.AbstractEstimator,), {"update": update})()
    with pytest.raises((TypeError, ValueError), match=message):
        ji.invert(problem_of(), CHAIN.start, method)
