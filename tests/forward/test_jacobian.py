import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Chain, assert_close

import jaxinv as ji
from jaxinv.forward import colouring
from jaxinv.physics.ert.cells import Cells
from jaxinv.physics.ert.maps import Conductivity, LogReadings
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site
from jaxinv.problem import linearization
from jaxinv.problem.iterate import Iterate, evaluate
from jaxinv.trees import as_arrays, flatten

RNG = np.random.default_rng(0)


def conduction(shape):
    grid = ji.Grid(shape, 1 / max(shape))
    a, b, receivers = RNG.uniform(0, 0.6, (3, 5, len(shape)))
    forward = ji.DCResistivity(grid, (np.tile(a, (2, 1)), np.tile(b, (2, 1))), receivers)
    problem = ji.Problem(
        forward, np.ones((5, 10)), noise=RNG.uniform(1, 2, (5, 10)), transform=ji.Log()
    )
    return problem, RNG.normal(size=shape) / 3, 2 ** len(shape)


def waves():
    grid = ji.Grid((6, 5), 60.0)
    forward = ji.Helmholtz(
        grid, [3.0, 4.0], *RNG.uniform(0, 300, (2, 3, 2)), layer=3, spectrum=[1, 2j]
    )

    def transform(params):
        return jnp.exp(params["field"] + params["shift"]) / 2000.0**2

    problem = ji.Problem(forward, np.ones((2, 3, 3), complex), transform=transform, observe=jnp.log)
    return (
        problem,
        {"field": RNG.normal(size=grid.shape) / 9, "shift": 0.1, "unused": np.ones(3)},
        5,
    )


def profile():
    electrodes = np.column_stack([np.arange(5.0), [0, 0.3, 0.1, -0.2, 0]])
    survey = ji.ERTSurvey(electrodes, [(0, 3, 1, 2), (1, 0, 3, 4), (0, -1, 2, -1)])
    cells = Cells(SiteMesh.of(Site(electrodes), 1), survey.readings)
    forward, transform = ji.ERT(electrodes, refinement=1), Conductivity(cells.groups)
    observe = LogReadings(survey.readings, survey.geometric_factor, np.ones(3))
    problem = ji.Problem(forward, np.zeros(3), transform=transform, observe=observe)
    return problem, RNG.normal(size=cells.grid.shape) / 3, 4


def own_physics():
    chain = Chain(True)  # The derivative of m² vanishes at the zeros, and the operator is dense.
    params = np.where(np.arange(12) % 3, RNG.normal(size=12), 0)
    return chain.problem(transform=lambda p: 1 + p**2 + jnp.roll(p, 1)), params, 2


CASES = {
    "2-D DC": lambda: conduction((7, 5)),
    "own physics": own_physics,
    "3-D DC": lambda: conduction((4, 3, 3)),
    "waves": waves,
    "profile": profile,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (i > 1)) for i, n in enumerate(CASES)]
)
def test_the_explicit_jacobian_matches_autodiff_and_needs_few_colours(name):
    problem, params, colours = CASES[name]()
    (sample,), params = problem.exact, as_arrays(params)
    here, (vector, unflatten) = evaluate(Iterate(problem, params), problem.exact), flatten(params)
    derivative = here.prepared[0].derivative(here.simulations[0], here.sample[0].mix, True)
    (matrix,) = linearization.Linearization(problem, here, 0, "explicit").jacobians

    def residual(vector):
        return sample.residual(problem.forward(problem.model(unflatten(vector)), sample.mix))

    assert_close(matrix.T, jax.jit(jax.jacfwd(residual))(vector), 1e-7)
    assert (
        colouring.find_sparsity(derivative, problem.transform, params, 9).colours.max() + 1
        == colours
    )


@pytest.mark.long
def test_all_routes_take_the_same_step(square):
    steps = [
        ji.invert(
            square.problem(), square.start, ji.GaussNewton(jacobian=route, cg_steps=5), max_steps=1
        )
        for route in ("explicit", "implicit")
    ]
    assert_close(steps[0].params, steps[1].params, 1e-8)
    assert steps[0].solves == steps[1].solves


@pytest.mark.long
def test_a_matrix_is_formed_unasked_only_where_it_pays_and_fits(square, monkeypatch):
    def is_explicit(problem, route="auto"):
        here = evaluate(Iterate(problem, jnp.asarray(square.start)), problem.exact)
        return isinstance(
            linearization.Linearization(problem, here, 40, route).jacobians[0], jax.Array
        )

    readings = ji.Problem(square.forward, np.ones(30), transform=ji.Log(), observe=jnp.diagonal)
    assert not is_explicit(readings)
    monkeypatch.setattr("jaxinv.forward.jacobian.LEAST_WORK", 0)
    assert (is_explicit(readings), is_explicit(square.problem())) == (True, False)
    options = {"transform": lambda p: jnp.exp(p - p.mean()), "observe": jnp.diagonal}
    monkeypatch.setattr(colouring, "_coloured", None)  # A dense pattern would take it minutes.
    assert not is_explicit(ji.Problem(square.forward, np.ones(30), **options))
    monkeypatch.setattr("jaxinv.forward.jacobian.device_memory", lambda: 1e4)
    assert not is_explicit(readings)
    with pytest.raises(ValueError, match=r"144 parameters and 30 data does not fit"):
        is_explicit(readings, "explicit")
