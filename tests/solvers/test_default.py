"""Which solver each physics takes, on each kind of device. Nothing is solved here."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxinv as ji
from jaxinv.forward.simulation import PreparedModel


def is_factorized(physics, cells, sources):
    grid, rng = ji.Grid((cells,) * 3), np.random.default_rng(0)
    a, b = rng.uniform(cells / 3, cells / 2, (2, sources, 3))
    if physics == "DC":
        forward = ji.DCResistivity(grid, (a, b), a[:2])
    elif physics == "waves":
        forward = ji.Helmholtz(grid, 0.1, a, a[:2], layer=4)
    else:
        receivers = ji.Dipoles([[cells - 2.0] * 3], [1.0, 0, 0])
        forward = ji.Maxwell(grid, 1.0, ji.Dipoles(a, [1.0, 0, 0]), receivers)
    model = jax.ShapeDtypeStruct(grid.shape, float)
    jax.clear_caches()  # `jit` does not know that the tests change the device.
    prepared = eqx.filter_eval_shape(PreparedModel, forward.equations, model)
    return isinstance(prepared.systems.solver, ji.NestedDissection)


@pytest.fixture(params=[pytest.param("kernels", marks=pytest.mark.kernels), "cpu", "gpu"])
def device(request, monkeypatch):
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 6e10)
    if request.param == "kernels":
        yield request.param
        return
    monkeypatch.setattr("jaxinv.solvers.default.default_platform", lambda: request.param)
    with ji.pure_jax():
        yield request.param


def test_small_grids_are_factorized_and_huge_ones_are_not(device):
    assert is_factorized("DC", 10, sources=2)
    assert not is_factorized("waves", 200, sources=500)


@pytest.mark.long
@pytest.mark.parametrize(
    ("physics", "cells", "device"),
    [
        pytest.param("DC", 32, "kernels", marks=pytest.mark.kernels),
        ("DC", 48, "gpu"),
        ("Maxwell", 32, "cpu"),
        ("Maxwell", 48, "gpu"),
        ("waves", 48, "cpu"),
    ],
    indirect=["device"],
)
def test_many_sources_repay_a_factorization_that_two_do_not(physics, cells, device):
    assert not is_factorized(physics, cells, sources=2)
    assert is_factorized(physics, cells, sources=500)


def test_factors_that_would_crowd_the_device_give_way_to_an_iteration(device, monkeypatch):
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 1e6)
    assert not is_factorized("DC", 10, sources=500)
