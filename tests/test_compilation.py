"""Programs follow what a user's functions close over, and only so many are kept."""

import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close

import jaxinv as ji
from jaxinv import compilation
from jaxinv.problem import losses

SETTINGS = types.SimpleNamespace(value=1.0, array=np.ones(3))
START, DATA = np.full(3, 2.0), np.diag([0.4, 0.3, 0.2])


@pytest.fixture(autouse=True)
def fresh_start(monkeypatch):
    monkeypatch.setattr(compilation, "_programs", compilation._Programs())
    SETTINGS.value, SETTINGS.array[:] = 1.0, 1


def factor():
    return SETTINGS.value * SETTINGS.array


class Scaled(eqx.Module):
    def __call__(self, params):
        return factor() * params


def problem_with(role):
    own = {
        "transform": {"transform": lambda p: factor() * p},
        "module": {"transform": Scaled()},
        "regularizer": {"regularizer": lambda p: factor() @ p**2, "regularization_weight": 1.0},
        "observe": {"observe": lambda data: factor() * data},
    }.get(role, {})
    operator = (lambda m, u: factor() * m * u) if role == "operator" else (lambda m, u: m * u)
    forward = ji.ForwardModel(operator, np.eye(3), np.eye(3))
    return ji.Problem(forward, DATA, noise=0.01, **own)


def expected_minimum(role):
    """The entries are independent, so a fine search finds each."""
    p, scale = np.linspace(0.5, 20, 400_001)[:, None], factor()
    data = {"observe": scale / p, "regularizer": 1 / p}.get(role, 1 / (scale * p))
    objective = ((data - np.diag(DATA)) / 0.01) ** 2 / 2 + (role == "regularizer") * scale * p**2
    return p[objective.argmin(axis=0), 0]


RUNS = {
    "invert": lambda problem: ji.invert(problem, START, ji.GaussNewton(), target=0).params,
    "minimize": lambda problem: ji.minimize(problem, START).params,
}


@pytest.mark.parametrize("role", ["transform", "module", "regularizer", "observe", "operator"])
@pytest.mark.parametrize("run", ["invert", pytest.param("minimize", marks=pytest.mark.long)])
def test_a_run_sees_the_present_values(role, run):
    problem = problem_with(role)
    assert_close(RUNS[run](problem), expected_minimum(role), 1e-3)
    SETTINGS.value = 2.0
    assert_close(RUNS[run](problem), expected_minimum(role), 1e-3)
    SETTINGS.array[1] = 0.6
    assert_close(RUNS[run](problem), expected_minimum(role), 1e-3)


def test_single_calls_see_the_present_values():
    problem, matvec = problem_with("operator"), lambda x: factor() * x
    density = ji.log_density(problem)
    for SETTINGS.value in 1.0, 2.0:
        residuals = (1 / (factor() * START) - np.diag(DATA)) / 0.01
        assert_close(density(START), -residuals @ residuals / 2, 1e-6)
    for SETTINGS.value in 3.0, 4.0:
        slopes = jax.grad(lambda model: problem.forward(model).sum())(START)
        assert_close(slopes, -1 / factor() / START**2, 1e-6)
    for SETTINGS.value in 5.0, 6.0:
        assert_close(ji.krylov.cgls(matvec, START, max_steps=2).value, START / factor(), 1e-9)


def test_an_optax_schedule_sees_the_present_values():
    problem = problem_with(None)
    method = ji.Optax(optax.sgd(lambda step: 1e-4 * SETTINGS.value), preconditioner=None)
    moves = []
    for SETTINGS.value in 1.0, 3.0:
        moves.append(ji.invert(problem, START, method, max_steps=1).params - START)
    assert_close(moves[1], 3 * moves[0], 1e-9)


def test_unchanged_functions_are_not_compiled_again():
    problems = [problem_with("module"), problem_with("transform")]
    counts = []
    for _ in range(2):
        for problem in problems:
            RUNS["invert"](problem)
        counts.append(compilation._programs.traces)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("limit", ["programs", "mappings"])
def test_old_programs_are_freed(limit, monkeypatch):
    class Mesh:
        pass

    program, meshes = compilation.filter_jit(lambda mesh, x: 2 * x), weakref.WeakSet()
    if limit == "programs":
        monkeypatch.setattr(compilation, "MOST_PROGRAMS", 4)
    else:
        monkeypatch.setattr(compilation, "_free_mappings", lambda: 14_000 - 1000 * len(meshes))
    for _ in range(20):
        meshes.add(mesh := Mesh())
        assert program(mesh, jnp.ones(())) == 2
        del mesh
        gc.collect()
        assert len(meshes) <= 8


def test_a_backward_rule_sees_the_present_values():
    same = jax.custom_vjp(lambda p: p)
    same.defvjp(lambda p: (p, None), lambda _, cotangent: (factor() * cotangent,))
    problem = ji.Problem(problem_with(None).forward, DATA, noise=0.01, transform=same)
    method, moves = ji.Optax(optax.sgd(1e-4), preconditioner=None), []
    for SETTINGS.value in 1.0, 3.0:
        moves.append(ji.invert(problem, START, method, max_steps=1).params - START)
    assert_close(moves[1], 3 * moves[0], 1e-9)


def test_a_checkpoint_sees_what_a_loss_closes_over(tmp_path):
    class Soft(losses.AbstractLoss):
        def of_squares(self, squares):
            return jnp.log1p(SETTINGS.value * squares)

    problem = ji.Problem(problem_with(None).forward, DATA, noise=0.01, loss=Soft())
    ji.invert(problem, START, max_steps=1, checkpoint=tmp_path / "run.zip")
    SETTINGS.value = 2.0
    with pytest.raises(ji.io.FormatError, match="differs in its loss"):
        ji.invert(problem, START, checkpoint=tmp_path / "run.zip")
