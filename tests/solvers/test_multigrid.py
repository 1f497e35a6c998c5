import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from helpers import assert_close

import jaxinv as ji


def padded(core, pad, growth=1.4):
    outer = growth ** np.arange(1, pad + 1)
    return np.concatenate([outer[::-1], np.ones(core), outer])


def contrasting(shape):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3)
    return 100 ** ((field - field.min()) / np.ptp(field))


GRIDS = {
    "tiny": ji.Grid((2, 3)),
    "odd": ji.Grid((101, 46)),
    "flat cells": ji.Grid((60, 60), (30.0, 1.0)),
    "stretched": ji.Grid((64, 44), (padded(40, 12), padded(20, 12))),
    "3-D": ji.Grid((23, 30, 17)),
    "3-D stretched": ji.Grid((26, 22, 21), (padded(12, 7), padded(10, 6), 1.2 ** np.arange(21))),
}


@pytest.mark.parametrize("name", GRIDS)
def test_few_steps_on_any_grid(name):
    grid = GRIDS[name]
    stencil = ji.diffusion_stencil(grid, contrasting(grid.shape), 1 / max(grid.extent) ** 2)
    matrix = stencil.to_scipy()
    b = np.random.default_rng(1).normal(size=(matrix.shape[0], 2))
    solution = ji.solve(stencil, b, solver=ji.CG(preconditioner=ji.Multigrid()))
    assert_close(matrix @ np.asarray(solution.value), b, 1e-8)
    assert solution.steps.max() <= 25


def test_the_cycle_is_symmetric_positive_definite_in_any_units():
    grid = ji.Grid((21, 18), (padded(11, 5), 1.0))
    stencil = ji.diffusion_stencil(grid, 1e-60 * contrasting(grid.shape), 1e-62)
    cycle = np.asarray(ji.Multigrid().set_up(stencil).apply(jnp.eye(22 * 19)))
    assert_close(cycle, cycle.T, 1e-5)
    assert np.linalg.eigvalsh(cycle).min() > 0


def test_a_full_stencil_with_fixed_walls_and_a_complex_source():
    neighbours = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -1.0)
    stencil = ji.Stencil({(0, 0): np.full((50, 45), 4.0)} | neighbours)
    b = np.exp(1j * np.arange(2250.0) ** 2)
    solution = ji.solve(stencil, b, solver=ji.CG(preconditioner=ji.Multigrid()))
    assert_close(stencil.to_scipy() @ np.asarray(solution.value), b, 1e-8)
    assert solution.steps <= 25
