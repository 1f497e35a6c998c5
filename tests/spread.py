"""Runs on several devices or processes, which need a JAX of their own. It prints what it finds."""

import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Chain
from jax.experimental import multihost_utils

import jaxinv as ji

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "processes":
        address, index = sys.argv[2], int(sys.argv[3])
        jax.distributed.initialize(address, 3, index, coordinator_bind_address=address)

CHAIN = Chain(sources=24, receivers=20)


def numbers(*arrays):
    return [np.ravel(array).astype(complex).view(float).tolist() for array in arrays]


def outcome(result):
    return numbers(result.model, result.solves, [r.chi2 for r in result.history[1:]])


def columns(devices):
    problem, found = CHAIN.problem(CHAIN.forward(devices=devices)), []
    for count in (1, 3, 5):
        mix = ji.Gaussian(count).draw(jax.random.key(0), 24)
        found += numbers(
            problem.forward(CHAIN.start, mix),
            jax.jit(jax.grad(problem.misfit))(CHAIN.start, mix),
            problem.gauss_newton_product(CHAIN.start, CHAIN.model, mix),
        )
    return found


def methods(devices):
    forward = CHAIN.forward(devices=devices)
    problem = CHAIN.problem(forward, compress=False)
    masked = CHAIN.problem(forward, compress=False, mask=1 - np.eye(20, 24))
    runs = [
        (problem, ji.LBFGS(chunk_size=5)),
        (problem, ji.SAA(ji.Rademacher(3), ji.SteepestDescent(chunk_size=5))),
        (problem, ji.SA(ji.Rademacher(3), optax.adam(0.01))),
        (problem, ji.Kaczmarz(8)),
        (masked, ji.Coupled(ji.Rademacher(3))),
    ]
    return [x for p, m in runs for x in outcome(ji.invert(p, CHAIN.start, m, max_steps=2))]


def simulator(devices):
    def steps(model, weights):
        return CHAIN.receivers @ jnp.linalg.solve(
            CHAIN.base + jnp.diag(model), CHAIN.sources @ weights
        )

    problem = CHAIN.problem(ji.Simulator(steps, 24, devices=devices))
    runs = (
        ji.GaussNewton(),
        ji.LBFGS(chunk_size=5),
        ji.SAA(ji.Rademacher(3), ji.GaussNewton(cg_steps=4)),
        Descent(ji.Gaussian(3)),
    )
    return [x for m in runs for x in outcome(ji.invert(problem, CHAIN.start, m, max_steps=2))]


class Descent(ji.AbstractEstimator):
    def update(self, problem, params, memory, mix, key):
        return params - 1e-7 * jax.grad(problem.misfit)(params, mix), memory


def resistivity(devices, **options):
    example = ji.examples.dc_square(jax.random.key(0), cells=8, devices=devices)
    method = ji.AdaptiveGaussNewton(sketch=ji.Gaussian(8), cg_steps=4)
    return outcome(ji.invert(example.problem, example.start, method, **{"max_steps": 3} | options))


def frequencies(devices):
    mesh = devices and jax.sharding.Mesh(devices, ("frequencies",))
    grid, points = ji.Grid((4, 4), 10.0), np.random.default_rng(0).uniform(0, 40, (5, 2))
    forward = ji.Helmholtz(grid, [5.0, 7, 9], points[:2], points[2:], layer=3, devices=mesh)
    start = np.full(grid.shape, 1e-6)
    data = forward(start * (1 + grid.centers[0] / 100))
    problem = ji.Problem(forward, data, noise=1e-5, transform=ji.Log())
    result = ji.invert(problem, np.log(start), ji.GaussNewton(cg_steps=2), max_steps=1)
    return outcome(result) + numbers(jax.grad(problem.misfit)(np.log(start)))


def kernels(devices):
    grid, found = ji.Grid((13, 12, 14)), []
    a, b, receivers = np.random.default_rng(0).uniform(0, 12, (3, 7, 3))
    for solver in ji.NestedDissection(), ji.CG(preconditioner=ji.Multigrid()):
        forward = ji.DCResistivity(grid, (a, b), receivers, solver=solver, devices=devices)
        problem = ji.Problem(forward, np.ones((7, 7)))
        found += numbers(*jax.jit(jax.value_and_grad(problem.misfit))(1 + grid.centers[0]))
    return found


def failures(devices):
    """Whether a failed solve raises, gives NaN under jit, and ends a run."""
    forward = CHAIN.forward(ji.GMRES(max_steps=1), devices=devices)
    with pytest.raises(RuntimeError, match="did not converge"):
        forward(CHAIN.start)
    gradient = jax.jit(jax.grad(lambda model: forward(model).sum()))(CHAIN.start)
    result = ji.invert(CHAIN.problem(forward), CHAIN.start, ji.GaussNewton())
    return [bool(np.isnan(gradient).all()), result.status]


def shares(devices):
    """The columns of 24 fields that each device holds."""
    fields = CHAIN.forward(devices=devices).fields(CHAIN.start)
    return [shard.data.shape[1] for shard in fields.addressable_shards]


def gathered(devices):
    """The values that a gradient gathers, and the data's count: on a grid, then on a mesh."""
    grid, found = ji.Grid((9, 9)), []
    a, b, receivers = np.random.default_rng(0).uniform(1, 8, (3, 32, 2))
    options = {"solver": ji.CG(on_failure="nan"), "reciprocity": False, "devices": devices}
    for forward, shape in [
        (ji.DCResistivity(grid, (a, b), receivers, **options), grid.shape),
        (ji.EIT(mesh := ji.disc_mesh(electrodes=32), **options), mesh.shape),
    ]:
        problem = ji.Problem(forward, np.ones(forward.data_shape), compress=False)
        program = jax.jit(problem.misfit_and_gradient).lower(np.ones(shape)).compile().as_text()
        shapes = re.findall(r"\[([\d,]+)\]\S* all-gather\(", program)
        sizes = [math.prod(map(int, shape.split(","))) for shape in shapes]
        found.append([sum(sizes), math.prod(forward.data_shape)])
    return found


if __name__ == "__main__":
    if sys.argv[1] == "processes":
        found, pair = [], jax.devices()[:2]
        if jax.process_index() < 2:  # The third has other work, and nothing may wait for it.
            resistivity(pair, max_steps=1, checkpoint=sys.argv[4], progress=True)
            found = resistivity(pair, checkpoint=sys.argv[4])
        multihost_utils.sync_global_devices("end")
    else:
        found = globals()[sys.argv[1]](jax.devices()[: int(sys.argv[2])])
    print(json.dumps(found))
