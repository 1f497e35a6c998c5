"""No accelerator is at hand, so the programs for them are lowered and read, but not run."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji
from jaxinv.inversion.normal_equations import Controls, gauss_newton_direction
from jaxinv.inversion.point import Point
from jaxinv.inversion.preconditioner import Smoother


def small_problem(physics):
    """The problem and its start. Raising would need the host, so failures give NaN."""
    shape = (6, 6, 6) if physics == "3-D DC" else (8, 8)
    grid = ji.Grid(shape, 1 / 8)
    a, b, receivers = np.random.default_rng(0).uniform(0, 0.7, (3, 4, len(shape)))
    solver = ji.NestedDissection(on_failure="nan")
    if physics == "waves":
        forward = ji.Helmholtz(grid, 1.0, a, receivers, layer=3, solver=solver)
    else:
        if physics == "3-D DC":
            solver = ji.CG(preconditioner=ji.Multigrid(), on_failure="nan")
        forward = ji.DCResistivity(grid, (a, b), receivers, solver=solver)
    problem = ji.Problem(forward, np.ones((4, 4)), transform=ji.Log(), compress=False)
    return problem, jnp.asarray(grid.centers[0] / 2)


def hot_paths(problem, start):
    smoother, sample = Smoother("auto", problem, start), problem.observations.exact

    def compute(params):
        simulation = Point(problem, params).set_up.simulate(None)
        derivative = simulation.derivative(by_reciprocity=False)
        controls = Controls(*map(jnp.asarray, (0.0, 0.0, 2, 1e-3)))
        step = gauss_newton_direction(
            problem, params, sample, simulation.data, derivative, smoother, controls
        ).step
        return problem.forward(problem.model(params)), jax.grad(problem.misfit)(params), step

    return jax.jit(compute)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("physics", ["2-D DC", "3-D DC", "waves"])
def test_data_gradient_and_step_lower_in_single_precision_without_the_host(physics, platform):
    with jax.enable_x64(False):
        problem, start = small_problem(physics)
        program = jax.export.export(hot_paths(problem, start), platforms=[platform])(start)
    text = program.mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("physics", ["3-D DC", "waves"])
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
