import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import Bayesian, assert_close

import jaxinv as ji

SMALL = ji.Grid((7, 6), [0.15, np.linspace(0.1, 0.2, 6)])
FINE = ji.Grid((48, 48), 1 / 48)


def column(prior, number):
    unit = np.arange(prior.mean.size).reshape(prior.mean.shape) == number
    return np.ravel(prior.covariance(1.0 * unit))


@pytest.mark.long
@pytest.mark.parametrize(
    ("grid", "angle"), [(SMALL, None), (SMALL, 20.0), (ji.Mesh.from_grid(SMALL), None)]
)
def test_value_covariance_and_samples_agree_and_have_the_deviation_up_to_the_walls(grid, angle):
    std, mean = 0.5 + grid.centers[0], grid.centers[1]
    prior = ji.MaternPrior(grid, std=std, length=(0.6, 0.3), mean=mean, angle=angle)
    covariance = np.linalg.inv(np.reshape(jax.hessian(prior)(mean), (mean.size, -1)))
    assert_close(np.diag(covariance), std.ravel() ** 2, 1e-8)
    assert_close(column(prior, 5), covariance[5], 1e-8)
    assert prior(mean) == 0
    samples = np.asarray(prior.sample(jax.random.key(0), 20_000))
    assert samples.shape == (20_000, *grid.shape)
    assert_close(samples.mean(axis=0), mean, 0.05)
    assert_close(np.cov(samples.reshape(20_000, -1).T), covariance, 0.05)


@pytest.mark.parametrize(
    ("grid", "length", "angle"),
    [
        (ji.Grid((200,), 0.005), [0.2], None),
        (FINE, [0.35, 0.2], None),
        (ji.Grid((32, 32, 32), 1 / 32), [0.3] * 3, None),
        pytest.param(FINE, [0.35, 0.15], 30.0, marks=pytest.mark.long),
        pytest.param(ji.Mesh.from_grid(FINE), [0.25, 0.25], None, marks=pytest.mark.long),
        pytest.param(ji.disc_mesh(size=0.03), [0.6, 0.3], 60.0, marks=pytest.mark.long),
    ],
)
def test_the_correlation_is_materns(grid, length, angle):
    prior = ji.MaternPrior(grid, std=1.0, length=length, angle=angle)
    offsets = np.reshape(grid.centers, (grid.ndim, -1)).T
    middle = np.linalg.norm(offsets - offsets.mean(axis=0), axis=1).argmin()
    offsets = offsets - offsets[middle]
    if angle is not None:
        turned = offsets @ [1, 1j] * np.exp(-1j * np.radians(angle))
        offsets = np.column_stack([turned.real, turned.imag])
    nu = 2 - grid.ndim / 2
    r = np.linalg.norm(offsets / length, axis=1) * (8 * nu) ** 0.5 + 1e-12
    exact = 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
    assert np.abs(column(prior, middle) - exact).max() < 0.06
    for cell in np.linspace(0, len(r) - 1, 20).astype(int):  # Large meshes estimate the scale.
        assert column(prior, cell)[cell] ** 0.5 == pytest.approx(1, abs=0.01)


@pytest.mark.long
@pytest.mark.compute_bound
def test_it_preconditions_so_that_cg_steps_do_not_grow_with_the_mesh():
    def run(cells, method):
        case = Bayesian(ji.Grid((cells, cells), 1 / cells), reciprocity=False, level=0.1)
        return ji.invert(case.problem(), case.start, method, max_steps=30)

    coarse, fine = run(16, ji.GaussNewton()), run(64, ji.GaussNewton())
    assert coarse.status == fine.status == "minimum_reached"
    assert fine.solves < 1.5 * coarse.solves
    assert not run(64, ji.GaussNewton(preconditioner=None)).solves < 5 * fine.solves
    assert_close(run(16, ji.LBFGS()).params, coarse.params, 0.3)


def test_a_prior_has_a_weight_of_one_and_is_run_to_its_minimum():
    case = Bayesian(ji.Grid((8, 8), 1 / 8))
    problem, params = case.problem(), case.start + 0.1
    assert_close(problem.objective(params), problem.misfit(params) + case.prior(params), 1e-12)
    assert ji.invert(problem, case.start).status == "minimum_reached"
    assert ji.invert(problem, case.start, target=1.2).status == "target_reached"


def test_the_length_can_be_differentiated_on_a_mesh():
    mesh = ji.Mesh.from_grid(SMALL)
    field = np.sin(5 * mesh.centers[0])

    def value(length):
        return ji.MaternPrior(mesh, std=0.5, length=(length, 0.3), angle=100 * length)(field)

    slope = (value(0.4 + 1e-6) - value(0.4 - 1e-6)) / 2e-6
    assert_close(jax.jit(jax.grad(value))(0.4), slope, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"std": 0.0}, "std must be positive"),
        ({"length": (1, 2, 3)}, "one range an axis"),
        ({"mean": np.ones(6)}, "mean must have shape"),
        ({"angle": np.ones((2, 2))}, "right angles"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ji.MaternPrior(SMALL, **{"std": 1.0, "length": 0.3} | options)


def test_a_length_in_the_wrong_unit_warns_and_complex_parameters_are_refused():
    with pytest.warns(UserWarning, match="unit of length"):
        prior = ji.MaternPrior(SMALL, std=1.0, length=0.001)
    with pytest.raises(TypeError, match="real parameters"):
        prior(jnp.ones(SMALL.shape, complex))
