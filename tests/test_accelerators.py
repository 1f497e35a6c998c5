"""Programs for accelerators, which are lowered and read, so that no accelerator is needed."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji
from jaxinv.forward.simulation import PreparedModel
from jaxinv.linalg.devices import _cgroup_limits
from jaxinv.optimizers.normal_equations import Controls, gauss_newton_direction
from jaxinv.optimizers.preconditioner import Preconditioning
from jaxinv.problem.iterate import Iterate
from jaxinv.solvers import kernels

LONG_EIT = pytest.param("EIT", marks=pytest.mark.long)


def small_problem(physics):
    """The problem and its start. Raising would need the host, so failures give NaN."""
    shape = (6, 6, 6) if physics == "3-D DC" else (8, 8)
    grid = ji.Grid(shape, 1 / 8)
    a, b, receivers = np.random.default_rng(0).uniform(0, 0.7, (3, 4, len(shape)))
    solver = ji.NestedDissection(on_failure="nan")
    if physics == "waves":
        forward = ji.Helmholtz(grid, 1.0, a, receivers, layer=3, solver=solver)
    elif physics == "EIT":
        grid = ji.disc_mesh(size=0.5, electrodes=4)
        forward = ji.EIT(grid, solver=solver)
    else:
        if physics == "3-D DC":
            solver = ji.CG(preconditioner=ji.Multigrid(), on_failure="nan")
        forward = ji.DCResistivity(grid, (a, b), receivers, solver=solver)
    problem = ji.Problem(forward, np.ones((4, 4)), transform=ji.Log(), compress=False)
    return problem, jnp.asarray(grid.centers[0] / 2)


def hot_paths(problem, start):
    preconditioning = Preconditioning("auto", problem, start)

    def compute(params):
        iterate = Iterate(problem, params)
        simulation = iterate.prepared[0].simulate(None)
        derivative = iterate.prepared[0].derivative(simulation, None, False)
        linearized = params, [derivative], problem.exact, [simulation.data]
        controls = Controls(*map(jnp.asarray, (0.0, [0.0], 2, 1e-3, 1.0)))
        step = gauss_newton_direction(
            problem.maps, *linearized, iterate.penalty_gradient, preconditioning, [], controls
        ).steps
        return problem.forward(problem.model(params)), jax.grad(problem.misfit)(params), step

    return jax.jit(compute)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("physics", ["2-D DC", "3-D DC", "waves", LONG_EIT])
def test_data_gradient_and_step_lower_in_single_precision_without_the_host(physics, platform):
    with jax.enable_x64(False):
        problem, start = small_problem(physics)
        program = jax.export.export(hot_paths(problem, start), platforms=[platform])(start)
    text = program.mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("physics", ["3-D DC", "waves", LONG_EIT])
def test_single_precision_agrees_with_double_and_moves_no_data(physics):
    found = []
    for double in (False, True):
        with jax.enable_x64(double):
            problem, start = small_problem(physics)
            gradient = eqx.filter_jit(problem.misfit_and_gradient)
            gradient(start)
            with jax.transfer_guard("disallow"):
                value = gradient(start)
            found.append(jax.device_get(value))
    assert found[0][1].dtype == np.float32
    assert_close(*found, 1e-3)


def lowered(function, *arguments, platform):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(("complex_", "symmetric"), [(False, True), (True, False)])
def test_an_exported_direct_solve_holds_no_kernel_and_gives_the_same(complex_, symmetric):
    """This runs the very code that a GPU gets."""
    rng = np.random.default_rng(0)
    diagonal, b = 5 + random_array(rng, (9, 8), complex_), random_array(rng, 72, complex_)

    @jax.jit
    @jax.value_and_grad
    def loss(diagonal):
        stencil = ji.Stencil({(0, 0): diagonal, (1, 0): -1, (0, 1): -2}, symmetric=symmetric)
        solver = ji.NestedDissection(on_failure="nan", max_steps=1)
        return jnp.abs(ji.solve(stencil, b, solver=solver).value).sum()

    program = jax.export.export(loss)(diagonal)
    assert "@jaxinv" not in program.mlir_module()
    assert_close(program.call(diagonal), loss(diagonal), 1e-12)


@pytest.mark.kernels
def test_a_program_that_is_traced_for_the_kernels_is_lowered_without_them_elsewhere():
    grid, points = ji.Grid((5, 5, 5)), np.array([[1.0, 1, 1], [2, 2, 2]])
    equations = ji.DCResistivity(grid, (points, 2 * points), points).equations
    predict = jax.jit(lambda model: PreparedModel(equations, model, raises=False).predict(None))
    model = 1 + grid.centers[0]
    assert "jaxinv_factorize" in lowered(predict, model, platform="cpu")
    assert "@jaxinv" not in lowered(predict, model, platform="cuda")
    assert_close(jax.export.export(predict)(model).call(model), predict(model), 1e-12)


def test_code_that_is_chosen_at_lowering_can_raise():
    """As a GPU's solves do. JAX lowers a callback only for a device that is at hand."""

    def checked(x):
        return eqx.error_if(x, x < 0, "did not converge")

    run = jax.jit(jax.vmap(lambda x: kernels.by_device(checked, checked, x)))
    assert run(np.ones(2)).tolist() == [1, 1]
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(run(np.array([1.0, -1])))


def test_an_accelerator_solves_many_columns_side_by_side():
    def solve(diagonal, b):
        return ji.solve(ji.Stencil({(0, 0, 0): diagonal}), b, solver=ji.CG(on_failure="nan")).value

    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in ((48, 48, 48), (48**3, 24))]
    for platform, width in ("cpu", 1), ("cuda", 24):
        text = lowered(solve, *arguments, platform=platform)
        loops = "".join(line for line in text.splitlines() if "stablehlo.while" in line)
        # The weights of the rows are one column.
        assert set(re.findall(r"48x48x48x(\d+)x", loops)) == {"1", str(width)}


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 5, "memory.max": 9}),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": 5}),
        ("4:memory:/not/mounted", {"memory/memory.limit_in_bytes": 5}),
    ],
    ids=["Slurm", "version 1", "a container"],
)
def test_the_memory_limit_is_the_least_of_the_cgroups(line, files, tmp_path):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": f"3:pids:/other\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(_cgroup_limits(tmp_path)) == 5
