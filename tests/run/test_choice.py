"""`invert` without a method."""

import numpy as np
import pytest
from helpers import Chain

import jaxinv as ji
from jaxinv.run import choice

GRID = ji.Grid((96, 96), 1 / 96)
START = np.zeros(GRID.shape)
INDICES = np.arange(600)
RANDOM = np.random.default_rng(0).random((600, 600)) < 0.5
STREAMER = abs(INDICES[:, None] - INDICES) < 60


def survey(sources=600, receivers=600, physics=None, **options):
    rng = np.random.default_rng(0)
    dipoles, points = tuple(rng.uniform(size=(2, sources, 2))), rng.uniform(size=(receivers, 2))
    forward = ji.DCResistivity(GRID, dipoles, points, **physics or {})
    options = {"noise": 1.0, "transform": ji.Log()} | options
    data = np.ones(forward.data_shape)
    data = options["observe"](data) if "observe" in options else data
    return ji.Problem(forward, data, **{k: v for k, v in options.items() if v is not None})


MIXES = "Adaptive(TwoSided(Gaussian(8), Gaussian(16)), GaussNewton(), keep=True)"
CASES = {
    "few sources": ({"sources": 60, "receivers": 60}, "GaussNewton()", "rank of 60"),
    "many": ({}, MIXES, "can be mixed"),
    "many receivers": ({"sources": 30, "receivers": 1500}, MIXES, "can be mixed"),
    "scattered gaps": ({"mask": RANDOM}, "SA(TwoSided(Subset(", "only subsets"),
    "outliers": ({"loss": ji.Huber()}, "SA(TwoSided(Subset(", "only subsets"),
    "no reciprocity": ({"physics": {"reciprocity": False}}, "Adaptive(Gaussian(8)", "mixed."),
    "no noise": ({"noise": None}, "Occam()", "cross-validation"),
    "data across sources": ({"observe": lambda d: d[:, 1:] - d[:, :1]}, "GaussNewton()", "observe"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_route_suits_the_problem_and_is_named(case):
    options, name, reason = CASES[case]
    chosen = choice.choose_method([survey(**options)], START, 1.2)
    assert chosen.name.startswith(name) and reason in chosen.reason
    assert eval(chosen.name, {each: getattr(ji, each) for each in ji.__all__}) == chosen.method


def test_receivers_under_a_streamers_mask_are_not_mixed():
    assert "TwoSided" not in choice.choose_method([survey(mask=STREAMER)], START, 1.2).name


def test_stages_share_a_method_that_suits_them_all():
    assert "Subset" in choice.choose_method([survey(), survey(mask=RANDOM)], START, 1.2).name


def test_dear_solves_tip_the_choice():
    solvers = None, ji.CG(preconditioner=ji.Multigrid())
    problems = (survey(900, 4, {"solver": solver}) for solver in solvers)
    names = [choice.choose_method([problem], START, 1.2).name for problem in problems]
    assert names == ["GaussNewton()", MIXES]


def test_fields_that_do_not_fit_are_streamed(monkeypatch):
    monkeypatch.setattr(choice, "device_memory", lambda: 20.5 * choice.FIELD_BYTES * 97**2)
    chosen = choice.choose_method([survey(60, 60)], START, 1.2)
    assert chosen.name == "LBFGS(chunk_size=20)" and "memory" in chosen.reason


def test_the_result_and_its_file_say_which_and_why(tmp_path):
    chain = Chain()
    result = ji.invert(chain.problem(), chain.start, checkpoint=tmp_path / "run.zip")
    given = ji.invert(chain.problem(), chain.start, ji.GaussNewton())
    assert result.converged and result.history == given.history
    assert (given.method, given.reason) == ("GaussNewton", "")
    assert f"The method is GaussNewton(). {result.reason}" in repr(result)
    stored = ji.io.read_result(tmp_path / "run.zip")
    assert (stored.method, stored.reason) == (result.method, result.reason)


@pytest.mark.long
@pytest.mark.parametrize("missing", [0, 0.5])
def test_on_a_large_survey_the_default_takes_fewer_solves_than_two_exact_steps(missing):
    rng, grid = np.random.default_rng(0), ji.Grid((24, 24), 1 / 24)
    a, b, receivers = rng.uniform(size=(3, 1000, 2))
    forward, (x, z) = ji.DCResistivity(grid, (a, b), receivers), grid.centers
    clean = np.asarray(forward(1 + 4.0 * (np.hypot(x - 0.4, z - 0.6) < 0.2)))
    noise, mask = 0.02 * clean.std(), rng.random(clean.shape) >= missing
    data = clean + noise * rng.normal(size=clean.shape)
    problem = ji.Problem(forward, data, noise=noise, mask=mask, transform=ji.Log())
    result = ji.invert(problem, np.zeros(grid.shape))
    assert result.converged and problem.chi2(result.params) <= 1.2
    assert result.solves < 1000 + 2 * 2000
