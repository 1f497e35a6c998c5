"""What a person at a notebook sees."""

import re
import subprocess
import sys
from types import SimpleNamespace

import ipykernel
import IPython
import jax
import numpy as np
import optax
import pandas
import pytest
import scipy.sparse
from helpers import ROOT, Chain, assert_close
from matplotlib import pyplot

import jaxinv as ji

CHAIN = Chain()
PROBLEM = CHAIN.problem()


@pytest.fixture(scope="module")
def results():
    return [
        ji.invert(PROBLEM, CHAIN.start, optax.adam(0.01), max_steps=30),
        ji.krylov.cgls(CHAIN.base, CHAIN.sources[:, 0], noise=1e-3),
        ji.invert_ert(ji.examples.hill_profile(jax.random.key(0))),
    ]


def test_all_runs_report_alike(results):
    for result in results:
        last = result.history[-1]
        assert (result.steps, result.solves) == (last.step, last.solves)
        assert result.chi2 == pytest.approx(last.chi2)
        assert (
            result.converged == (result.status == "target_reached") == (last.chi2 <= result.target)
        )
        assert result.message.endswith(".")
        table = pandas.DataFrame(result.history)
        assert list(table) == list(ji.Record._fields)
        assert table.solves.tolist() == [record.solves for record in result.history]
        ax = pyplot.subplots()[1]
        assert ji.plot.history(result, ax=ax) is ax
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), table.chi2)
    residual = (CHAIN.dense(results[0].model) - CHAIN.data) / CHAIN.noise
    assert results[0].chi2 == pytest.approx(np.mean(residual**2))
    assert PROBLEM.chi2(results[0].params) == pytest.approx(np.mean(residual**2))


def test_summaries_are_short(results):
    shown = {
        "7 sources, 5 receivers, 12 unknowns), 35 data, rank 7": PROBLEM,
        "after 30 steps and 372 solves": results[0],
        "regularization_weight": results[0].history,
        "target_reached": results[2],
        "28 electrodes over 54 m of terrain, 251 readings": results[2].survey,
        "converged: value of shape (12, 7)": ji.solve(CHAIN.base, CHAIN.sources),
        "7 of 7 columns FAILED": ji.solve(
            CHAIN.base, CHAIN.sources, solver=ji.GMRES(max_steps=1, on_failure="accept")
        ),
        "(12,) to data of shape (5, 7)": ji.Born(PROBLEM.forward, CHAIN.model),
        "a matrix": ji.examples.shaw(50),
    }
    for words, each in shown.items():
        assert words in repr(each)
        assert len(repr(each).splitlines()) <= (14 if each is results[0].history else 2)


@pytest.mark.parametrize("place", ["file", "terminal", "notebook"])
@pytest.mark.parametrize("progress", [None, True, False])
def test_progress_shows_where_a_person_looks(place, progress, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":  # That ipykernel is imported does not make one.
        monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=ipykernel))
    method, options = ji.SteepestDescent(), {"max_steps": 2, "progress": progress}
    ji.invert(PROBLEM, CHAIN.start, method, **options)
    ji.compare(PROBLEM, CHAIN.start, {"descent": method}, runs=2, **options)
    out, errors = capsys.readouterr()
    shown, silent = (out, errors) if place == "notebook" else (errors, out)
    assert not silent
    if progress or (progress is None and place != "file"):
        assert re.search(r"100%.*7 columns, chi² \S+ after 2 steps", shown)
        assert "100%|████████████| descent, run 2/2" in shown
    else:
        assert not shown


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_matrix_serves_as_a_matvec(kind):
    matrix, b = CHAIN.base + 1j * np.eye(12), CHAIN.sources
    assert_close(ji.solve(kind(matrix), b).value, np.linalg.solve(matrix, b), 1e-7)
    exact = ji.trace.estimate(kind(matrix), 12, ji.Gaussian(12), key=jax.random.key(0))
    assert exact.value == pytest.approx(np.trace(matrix))
    with pytest.raises(ValueError, match=r"matvec must have shape \(12, 12\)"):
        ji.solve(kind(matrix[:5]), b)


MISTAKES = {
    "ji.invert(problem, start, ji.GaussNewton(), key=3)": "such as jax.random.key(0), but it is 3",
    "ji.invert(problem, ji.GaussNewton(), start)": "but is of type ndarray",
    "ji.invert(problem, start, Bare())": "Bare.step must return a pair (state, ji.Report",
    "ji.compare(problem, start, [ji.GaussNewton()])": "must be a dict",
    "ji.Problem(problem.forward, data.tolist()).misfit(start, ji.Gaussian(2))": "draw(key, 7)",
    "ji.Smoothness(ji.Grid((2, 2)))({'a': 1.0})": "params must have shape (2, 2)",
    "ji.check.gradient(problem, start)": "such as problem.misfit",
    "ji.plot.model(np.ones((2, 2)), ji.Grid((2, 2)))": "grid comes first",
    "ji.plot.model(ji.Grid((2, 2)), np.full((2, 2), 1j))": "real part",
    "ji.plot.history(())": "result must be",
    "ji.invert_ert(ji.ERTSurvey(line, [[0, 3, 1, 2]], [9.0]), error='3%')": "such as 0.03",
    "ji.Problem(forward, {'a': data})": "For several kinds of data, let observe=",
    "ji.Problem(forward, data, observe=lambda d: {'a': d})": "data must have the structure of",
    "ji.Problem(forward, (data, data[0]), observe=lambda d: (d, d))": "entry [1] failed: data must",
    "ji.Problem(forward, data, loss='huber')": "loss must be ji.StudentT()",
    "ji.Problem(forward, data, loss=ji.Huber)": "but is a class",
    "ji.StudentT(0)": "dof must be positive",
    "chain.problem(regularizer=np.sum).objective(start)": "needs the regularizer's weight",
    "ji.Joint(problem)": "must be a list of ji.Problem",
    "ji.Joint([problem, problem]).misfit(start, eye)": "takes a list of 2 mixes",
    "ji.Occam(min_weight=2.0, max_weight=1.0)": "at least min_weight",
    "ji.invert(ji.Problem(forward, data), start, ji.Kaczmarz(2, ji.Occam()))": "needs the noise",
    "ji.Problem(forward, data, noise={'a': 1.0})": "noise must be a number or one array",
    "ji.Problem(forward, data, mask='all')": "mask must be a number or one array",
    "chain.problem(transform={'a': ji.Log}).misfit(start)": "transform['a'] is a class",
    "chain.problem(transform={'a': ji.Log()}).misfit({'b': start})": "have the entries ['b']",
    "ji.invert(chain.problem(regularizer=[np.sum] * 2), start, ji.LBFGS())": "write first + second",
    "ji.invert(chain.problem(regularizer=abs), start, ji.LBFGS())": "regularizer's result must",
    "ji.invert(problem, start, ji.LBFGS(), callback=[])": "callback must be a function",
    "jax.jit(lambda s: ji.invert(problem, s, ji.LBFGS()).params)(start)": "cannot run under jit",
    "jax.jit(lambda: ji.invert(problem, start, ji.LBFGS()).params)()": "cannot run under jit",
    "ji.ForwardModel(lambda m, u: m * u + u**3, eye, eye)(start)": "of u, is not linear",
    "ji.ForwardModel(lambda m, u: m * u + 1, eye, eye)(start)": "maps zero to values of up to 1",
    "jax.jit(ji.ForwardModel(lambda m, u: m * u**3, eye, eye))(start)": "operator (or matvec) is",
    "ji.ForwardModel(ji.Assembled(abs), eye, eye)(start)": "result of assemble must have shape",
    "ji.solve(lambda x: x + 1, start)": "matvec is not linear",
    "ji.invert(chain.problem(transform=np.exp), start, ji.LBFGS())": "transform cannot be traced",
    "ji.Problem(forward, data, observe=np.log)": "observe cannot be traced",
    "ji.ForwardModel(lambda m, u: np.asarray(u), eye, eye)(start)": "operator cannot be traced",
    "ji.ForwardModel(lambda m, u: m * u, eye, eye)(start[:5])": "operator failed: mul got",
    "ji.ForwardModel(lambda m, u: None, eye, eye)(start)": "operator must return one vector",
    "ji.invert(problem, start, ji.LBFGS(preconditioner=np.sum))": "preconditioner must map",
    "ji.SA(ji.Gaussian(2), test=0.1)": "test must be a ji.StoppingTest",
    "ji.Gaussian(2).draw(0, 5)": "key must be one JAX key",
    "ji.krylov.pcgls(eye, start, eye[:, :1], lambda x: x + 1, max_steps=1)": "smoother is not",
    "ji.Smoothness((4, 4))": "grid must be a ji.Grid",
    "ji.solve(eye, {'a': start})": "b must be a number or one array",
}
MISTAKEN = """
import sys, jax, numpy as np, jaxinv as ji
from helpers import Chain
chain = Chain()
problem, start, data = chain.problem(), np.ones(12), chain.data
line, forward, eye = [[x, 0.0] for x in range(4)], problem.forward, np.eye(12)
class Bare(ji.AbstractMethod):
    def step(self, problem, state, target, key):
        return state
for call in sys.argv[1:]:
    try:
        eval(call)
    except (TypeError, ValueError) as error:
        print(error)
"""


def test_natural_mistakes_are_named():
    """In a process of its own, as the tests' checks of annotations would speak first."""
    command = [sys.executable, "-c", MISTAKEN, *MISTAKES]
    run = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for words, message in zip(MISTAKES.values(), run.stdout.splitlines(), strict=True):
        assert words in message


@pytest.mark.parametrize("transform", [ji.Log(), ji.Bounded(0.5, 9.0, log=True)])
def test_transforms_take_any_pytree(transform):
    model = {"a": 2.0, "b": (np.array([1.0, 3.0]),)}
    params = transform.inverse(model)
    assert_close(params["b"][0], transform.inverse([1.0, 3.0]), 0)
    assert_close(transform(params), model, 1e-12)


class Soaring(ji.AbstractMethod):
    def step(self, problem, state, target, key):
        params = state * 1e200
        return params, ji.Report(params, 0.5 + 0 * params.sum(), 1)


def test_a_method_that_blows_up_keeps_its_last_finite_model():
    assert "exact=True" in ji.invert(PROBLEM, CHAIN.start, Soaring(), max_steps=1).message
    with pytest.warns(RuntimeWarning, match="blew up"):
        result = ji.invert(PROBLEM, CHAIN.start, Soaring())
    assert (result.status, result.steps, result.solves) == ("diverged", 2, 2)
    np.testing.assert_array_equal(result.params, CHAIN.start * 1e200)


def test_a_section_is_saved_whole(tmp_path):
    hill = ji.examples.hill_profile(jax.random.key(0))
    resistance, valid = hill.resistance.copy(), np.arange(251) != 9
    resistance[4] *= -1
    survey = ji.ERTSurvey(hill.electrodes, hill.readings, resistance=resistance, valid=valid)
    section = ji.invert_ert(survey)
    ji.io.write_section(tmp_path, section)
    again = ji.io.read_result(tmp_path / "section.zip")
    for name in ("resistivity", "nodes", "coverage", "residuals", "history", "status"):
        np.testing.assert_equal(getattr(again, name), getattr(section, name))
    assert again.survey.rejected == survey.rejected
    assert list(survey.rejected) == [4, 9]
