import json
import os
import pickle
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, Chain

import jaxinv as ji

CHAIN = Chain(sources=24, receivers=20)
FORWARD = CHAIN.forward(reciprocity=False)
FOUR, ADAM = ji.Rademacher(4), optax.adam(0.03)


def roughness(model):
    return jnp.sum(jnp.diff(model) ** 2)


PLAIN = CHAIN.problem(FORWARD, compress=False)
COOLED = CHAIN.problem(FORWARD, compress=False, regularizer=roughness)
MASK = np.random.default_rng(0).random(CHAIN.data.shape) < 0.7
MASKED = CHAIN.problem(FORWARD, compress=False, mask=MASK)


class Momentum(ji.AbstractMethod):
    """A user's method, whose state holds a key and which defines nothing for checkpoints."""

    def init(self, problem, params, target, key):
        return {"at": params, "speed": 0 * params, "key": key}, ji.Report(params, np.nan, 0)

    def step(self, problem, state, target, key):
        key, used = jax.random.split(state["key"])
        speed = 0.5 * state["speed"] + 0.01 * jax.random.normal(used, state["at"].shape)
        at = state["at"] + speed
        return {"at": at, "speed": speed, "key": key}, ji.Report(at, at.sum(), 1)


RUNS = {
    "Gauss-Newton": (COOLED, ji.GaussNewton(cg_steps=2)),
    "L-BFGS": (COOLED, ji.LBFGS()),
    "steepest descent": (PLAIN, ji.SteepestDescent()),
    "Adam": (PLAIN, ji.Optax(ADAM)),
    "SAA": (PLAIN, ji.SAA(FOUR, ji.LBFGS())),
    "SA": (PLAIN, ji.SA(FOUR, ADAM)),
    "Kaczmarz": (PLAIN, ji.Kaczmarz(6, ji.GaussNewton(cg_steps=2))),
    "adaptive": (PLAIN, ji.AdaptiveGaussNewton(cg_steps=1)),
    "coupled": (MASKED, ji.Coupled(FOUR, completion=ji.completion.Factored())),
    "stages": ([PLAIN, COOLED, PLAIN], ji.AdaptiveGaussNewton(cg_steps=1)),
    "own method": (PLAIN, Momentum()),
}
ROBUST = CHAIN.problem(FORWARD, compress=False, loss=ji.StudentT())
LOGS = ji.Problem(FORWARD, np.tanh(CHAIN.data), noise=1e-3, observe=jnp.tanh, compress=False)
EDGES = CHAIN.problem(FORWARD, regularizer=ji.TotalVariation(ji.Grid((12,))))
LATER_RUNS = {
    "cross-validation": (ji.Problem(FORWARD, CHAIN.data, loss=ji.Huber()), ji.Occam()),
    "total variation": (EDGES, ji.GaussNewton()),
    "robust L-BFGS": (ROBUST, ji.SAA(ji.Subset(6), ji.LBFGS())),
    "two-sided": (PLAIN, ji.Adaptive(ji.TwoSided(ji.Gaussian(2)), ji.GaussNewton(cg_steps=2))),
    "SVRG": (PLAIN, ji.SVRG(FOUR, ji.LBFGS(), epoch=3)),
    "doubling": (MASKED, ji.SA(ji.Subset(8), ji.GaussNewton(cg_steps=2), doubling=1)),
    "importance": (MASKED, ji.ImportanceSampling(4, ADAM, epoch=3)),
    "data map": (LOGS, ji.SAA(ji.Subset(3), ji.LBFGS())),
    "joint": (ji.Joint([PLAIN, ROBUST]), ji.AdaptiveGaussNewton([FOUR, ji.Subset(2)], cg_steps=1)),
}


def press_ctrl_c(record, params):
    raise KeyboardInterrupt


def assert_same(result, expected):
    assert (result.status, result.target) == (expected.status, expected.target)
    np.testing.assert_equal((result.noise, result.part_chi2), (expected.noise, expected.part_chi2))
    np.testing.assert_equal(result.history, expected.history)
    for name in ("model", "params", "completed_data"):
        arrays = (eqx.filter(getattr(each, name), eqx.is_array) for each in (result, expected))
        jax.tree.map(np.testing.assert_array_equal, *arrays)


def run_step_by_step(run, path):
    """Every step is taken by a call of its own, which knows only the file."""
    with pytest.warns(RuntimeWarning, match="was stopped"):
        for records in range(1, 100):
            result = run(checkpoint=path, callback=press_ctrl_c)
            if getattr(result, "result", result).status != "interrupted":
                return result
            assert len(ji.io.read_result(path).history) == records
    raise AssertionError


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("Gauss-Newton", "own method") else pytest.mark.long)
        for name in RUNS | LATER_RUNS
    ],
)
def test_a_run_that_is_stopped_after_every_step_equals_an_unbroken_one(name, tmp_path):
    def run(**options):
        problem, method = (RUNS | LATER_RUNS)[name]
        return ji.invert(problem, CHAIN.start, method, max_steps=8, **options)

    unbroken = run()
    assert len(unbroken.history) > 3
    assert_same(run_step_by_step(run, tmp_path / "run.zip"), unbroken)
    assert_same(ji.io.read_result(tmp_path / "run.zip"), unbroken)


def test_a_profile_resumes(tmp_path):
    survey = ji.examples.hill_profile(jax.random.key(0))
    unbroken = ji.invert_ert(survey)
    section = run_step_by_step(lambda **options: ji.invert_ert(survey, **options), tmp_path / "a")
    assert_same(section.result, unbroken.result)
    np.testing.assert_array_equal(section.coverage, unbroken.coverage)


def test_a_network_resumes_with_a_larger_budget_and_is_read_back(tmp_path):
    start = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    problem = CHAIN.problem(
        FORWARD, transform=lambda network: 1.5 + jax.vmap(network)(jnp.linspace(0, 1, 12))
    )
    method, path = ji.Optax(ADAM), tmp_path / "new/folder/run.zip"
    assert ji.invert(problem, start, method, max_steps=2, checkpoint=path).status == "out_of_steps"
    result = ji.invert(problem, start, method, max_steps=5, checkpoint=path)
    assert_same(result, ji.invert(problem, start, method, max_steps=5))
    assert_same(ji.io.read_result(path, like=start), result)
    weight = ji.io.read_result(path).params["layers"][1]["weight"]
    np.testing.assert_array_equal(weight, result.params.layers[1].weight)
    with pytest.raises(ValueError, match="like does not suit"):
        ji.io.read_result(path, like={"a": 1.0})


KILLED = """
import sys, time, jax, jaxinv as ji
from helpers import Chain
import jaxinv.run.checkpoint
jaxinv.run.checkpoint.WRITING_SHARE = 1  # so that kills fall into writes too
jax.config.update("jax_enable_x64", True)
chain = Chain(sources=24, receivers=20)
problem = chain.problem(chain.forward(reciprocity=False), compress=False)
ji.invert(
    problem, chain.start, ji.SA(ji.Rademacher(4)), target=0, max_steps=150, checkpoint=sys.argv[1],
    callback=lambda record, _: print(record.step, flush=True),
)
"""


@pytest.mark.long
def test_a_process_that_is_killed_at_random_moments_ends_like_an_unbroken_one(tmp_path):
    unbroken = ji.invert(PLAIN, CHAIN.start, ji.SA(FOUR), target=0, max_steps=150)
    path, rng, reached = tmp_path / "run.zip", np.random.default_rng(0), []
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        command = [sys.executable, "-c", KILLED, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
            for _ in range(rng.integers(3, 30)):
                assert process.stdout.readline()
            time.sleep(rng.uniform(0, 0.02))
            process.send_signal(stop)
        reached.append(ji.io.read_result(path).history[-1].step)
    assert 0 < reached[0] < reached[1] < reached[2] < 150
    resumed = ji.invert(PLAIN, CHAIN.start, ji.SA(FOUR), target=0, max_steps=150, checkpoint=path)
    assert_same(resumed, unbroken)
    assert list(tmp_path.iterdir()) == [path]


def one_changed(array):
    changed = np.array(array)
    changed.flat[7] *= 1.001
    return changed


def forward_with(operator=CHAIN.operator, sources=CHAIN.sources, receivers=CHAIN.receivers):
    return CHAIN.problem(ji.ForwardModel(operator, sources, receivers), compress=False)


OTHERS = {
    "loss": {"problem": ROBUST},
    "data": {"problem": ji.Problem(FORWARD, one_changed(CHAIN.data), noise=1e-3, compress=False)},
    "noise or mask": {"problem": CHAIN.problem(FORWARD, noise=2e-3, compress=False)},
    "forward model": {"problem": forward_with(lambda m, u: CHAIN.operator(1.01 * m, u))},
    "sources": {"problem": forward_with(sources=one_changed(CHAIN.sources))},
    "receivers": {"problem": forward_with(receivers=one_changed(CHAIN.receivers))},
    "transform": {"problem": CHAIN.problem(FORWARD, transform=ji.Log(), compress=False)},
    "regularizer": {"problem": COOLED},
    "compression": {"problem": CHAIN.problem(FORWARD)},
    "number of stages": {"problem": [PLAIN, PLAIN]},
    "start": {"start": one_changed(CHAIN.start)},
    "key": {"key": jax.random.key(1)},
    "target": {"target": 1.1},
    r"method \(SA then, SAA now": {"method": ji.SAA(FOUR)},
    "method.sketch.size": {"method": ji.SA(ji.Rademacher(5))},
}
USUAL = {"problem": PLAIN, "start": CHAIN.start, "method": ji.SA(FOUR), "max_steps": 1}


@pytest.fixture
def saved(tmp_path):
    ji.invert(**USUAL, checkpoint=tmp_path / "run.zip")
    return tmp_path / "run.zip"


@pytest.mark.parametrize("name", OTHERS)
def test_another_runs_checkpoint_is_refused_and_left_alone(name, saved):
    before = saved.read_bytes()
    with pytest.raises(ji.io.FormatError, match=rf"run\.zip belongs to another .* in its {name}"):
        ji.invert(**USUAL | OTHERS[name], checkpoint=saved)
    assert saved.read_bytes() == before


class Scheduled(ji.AbstractMethod):
    settings: object

    def step(self, problem, params, target, key):
        return params, ji.Report(params, np.nan, 0)


def test_a_changed_array_among_the_settings_is_refused(square, tmp_path):
    def newton(kind, **options):
        return ji.GaussNewton(preconditioner=kind(square.grid, **options))

    ramp = np.arange(1.0, 20)
    for index, methods in enumerate(
        [
            [newton(ji.Laplacian, length=length) for length in (1.0, 0.01)],
            [ji.SA(FOUR, newton(ji.DepthWeighting, power=power)) for power in (1.0, 1.1)],
            [ji.SAA(ji.TruncatedSVD(2, data)) for data in (square.data, square.white)],
            [Scheduled({"rates": (1, rates)}) for rates in (ramp, one_changed(ramp))],
            [Scheduled(rates) for rates in ([1.0, 2.0], [1.0, 2.0, 3.0])],
        ]
    ):
        options = {"max_steps": 0, "checkpoint": tmp_path / f"{index}.zip"}
        for _ in range(2):
            ji.invert(square.problem(), square.start, methods[0], **options)
        with pytest.raises(ji.io.FormatError, match=r"differs in its method\.\w+"):
            ji.invert(square.problem(), square.start, methods[1], **options)


def test_a_change_that_a_function_closes_over_warns(tmp_path):
    for name, make in {
        "optimizer": optax.adam,
        "preconditioner": lambda x: ji.GaussNewton(preconditioner=jax.jit(lambda g: x * g)),
    }.items():
        options = {"max_steps": 0, "checkpoint": tmp_path / f"{name}.zip"}
        ji.invert(PLAIN, CHAIN.start, make(0.1), **options)
        with pytest.warns(UserWarning, match=f"written with another method.{name}"):
            ji.invert(PLAIN, CHAIN.start, make(0.2), **options)


def test_rounding_makes_no_other_problem(saved):
    problem = ji.Problem(FORWARD, CHAIN.data * (1 + 1e-10), noise=1e-3, compress=False)
    result = ji.invert(**USUAL | {"problem": problem, "max_steps": 2}, checkpoint=saved)
    assert len(result.history) == 3


def test_damage_is_refused_or_harmless(saved):
    whole, sound, rng = saved.read_bytes(), ji.io.read_result(saved), np.random.default_rng(0)
    refused = 0
    for place in rng.integers(len(whole), size=300):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            assert_same(ji.io.read_result(saved), sound)
        except ji.io.FormatError:
            refused += 1
    assert refused > 200
    for content in (b"", whole[: len(whole) // 2], whole[:-1], pickle.dumps(sound.model)):
        saved.write_bytes(content)
        with pytest.raises(ji.io.FormatError, match=r"run\.zip is damaged"):
            ji.invert(**USUAL, checkpoint=saved)
        assert saved.read_bytes() == content


def test_a_later_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": "jaxinv result", "version": 4}))
    with pytest.raises(ji.io.FormatError, match="version 4"):
        ji.io.read_result(tmp_path / "a.zip")


def test_results_are_saved_whole_and_replace_nothing_unasked(tmp_path):
    result, path = ji.invert(**USUAL), tmp_path / "result.zip"
    ji.io.write_result(path, result)
    assert_same(ji.io.read_result(path), result)
    with pytest.raises(FileExistsError):
        ji.io.write_result(path, result)
    with pytest.raises(ji.io.FormatError, match="no run to resume"):
        ji.invert(**USUAL, checkpoint=path)

    linear = ji.krylov.cgls(CHAIN.base, CHAIN.sources[:, 0], max_steps=3, keep_iterates=True)
    ji.io.write_result(path, linear, overwrite=True)
    again = ji.io.read_result(path)
    assert (again.status, again.history) == (linear.status, linear.history)
    np.testing.assert_array_equal(again.iterates, linear.iterates)


@pytest.mark.parametrize("name", RUNS)
def test_files_of_format_1_still_resume(name, tmp_path):
    """Each was left by `max_steps=2`. They must never be written again."""
    stored = Path(__file__).parent / "format_1" / f"{name.replace(' ', '_')}.zip"
    problem, method = RUNS[name]
    (tmp_path / "run.zip").write_bytes(stored.read_bytes())
    before = ji.io.read_result(stored).history
    after = ji.invert(problem, CHAIN.start, method, max_steps=3, checkpoint=tmp_path / "run.zip")
    np.testing.assert_equal(after.history[: len(before)], before)
    assert len(after.history) == len(before) + 1
    if name != "stages":  # Its first stages were cut short too.
        unbroken = ji.invert(problem, CHAIN.start, method, max_steps=3)
        np.testing.assert_allclose(after.model, unbroken.model, rtol=1e-6)


def test_other_results_of_format_1_still_open():
    folder = Path(__file__).parent / "format_1"
    linear, section = (ji.io.read_result(folder / name) for name in ("linear.zip", "section.zip"))
    assert (linear.status, linear.steps, linear.iterates.shape) == ("completed", 3, (4, 12))
    residual = CHAIN.base @ linear.value - CHAIN.sources[:, 0]
    assert linear.history[-1].chi2 == pytest.approx(np.mean(residual**2))
    assert section.survey.apparent_resistivity.tolist() == [100, 110, -5]
    assert (section.status, list(section.survey.rejected)) == ("target_reached", [2])
    assert section.chi2 == pytest.approx(section.history[-1].chi2)
    assert np.median(section.resistivity) == pytest.approx(105, rel=0.1)
