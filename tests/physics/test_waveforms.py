import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Chain, assert_close

import jaxinv as ji

KEY = jax.random.key(0)
STEPS = ji.GaussNewton(cg_steps=5)


@pytest.fixture(scope="module")
def marine():
    velocity = ji.examples.faulted_layers((30, 16))
    return ji.examples.marine_survey(velocity, 100.0, [1.5, 2.5], sources=8, receivers=15, layer=4)


def together(example, **options):
    x = (np.arange(8) + 0.5) * 375
    line = np.column_stack([x, 0 * x + 100])
    return ji.Helmholtz(example.grid, [1.5, 2.5], line, line + 7, layer=4, **options)


@pytest.mark.long
def test_data_from_a_finer_grid_converge_to_the_models_own():
    velocity, survey = np.full((40, 24), 1500.0), {"sources": 4, "receivers": 5, "refinement": 2}
    velocity[11:25, 9:17] = 1700
    marine = [
        ji.examples.marine_survey(np.kron(velocity, np.ones((k, k))), 50 / k, [1.5], **survey)
        for k in (1, 2)
    ]
    assert (marine[0].grid.shape, marine[0].grid.extent) == ((20, 12), (2000, 1200))
    assert marine[0].truth[5, 5] * 2e6 == pytest.approx(1.5**-2 + 1.7**-2)

    def error(example):
        (forward,), truth = example.forwards, example.truth
        scattered = example.data[0] - forward(jnp.full_like(truth, truth[0, 0]))
        return np.linalg.norm(example.data[0] - forward(truth)) / np.linalg.norm(scattered)

    boxes = [ji.examples.wave_box(coarsening=k, sources=5, refinement=2) for k in (2, 1)]
    for coarse, fine in (marine, boxes):
        assert 0 < error(fine) < min(error(coarse) / 2, 0.02)
    with pytest.raises(ValueError, match="must divide"):
        ji.examples.marine_survey(velocity, 50.0, [1.5], refinement=3)


def test_stages_equal_runs_one_after_the_other(marine):
    stages, options = marine.stages(), {"target": 0, "max_steps": 3}
    method = ji.GaussNewton(cg_steps=5, preconditioner=ji.DepthWeighting(marine.grid))
    result = ji.invert(stages, marine.start, method, **options)
    first = ji.invert(stages[0], marine.start, method, **options)
    second = ji.invert(stages[1], first.params, method, **options)
    assert_close(result.model, second.model, 1e-12)
    assert result.solves == first.solves + second.solves
    assert [(r.stage, r.step) for r in result.history][3:5] == [(0, 3), (1, 3)]
    assert marine.model_error(result.model) < marine.model_error(first.model) < 1
    np.testing.assert_array_equal(result.model[:, :2], marine.truth[:, :2])  # the water
    short = ji.invert(stages, marine.start, method, max_solves=first.solves, **options)
    assert (short.solves, short.status) == (first.solves, "out_of_steps")


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        ji.LBFGS(),
        ji.SAA(ji.TruncatedSVD(3, np.random.default_rng(0).normal(size=(8, 8)) + 1j), STEPS),
        ji.SA(ji.Gaussian(3), optax.adam(0.01)),
        ji.SA(ji.Subset(3), ji.SteepestDescent()),
        ji.Kaczmarz(4),
        ji.AdaptiveGaussNewton(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_fits_several_frequencies_together(marine, method):
    forward = together(marine)
    problem = ji.Problem(forward, forward(marine.truth), noise=1e-4, transform=marine.transform)
    result = ji.invert(problem, marine.start, method, max_steps=8)
    assert problem.misfit(result.params) < 0.5 * problem.misfit(marine.start)


@pytest.mark.long
def test_an_unknown_spectrum_is_found_with_the_model(marine):
    spectrum = np.array([3 - 2j, 0.5j])
    data = together(marine, spectrum=spectrum)(marine.truth)
    mask = np.random.default_rng(0).uniform(size=data.shape) < 0.8
    options = {"noise": 1e-4, "transform": marine.transform, "estimate_spectrum": True}
    problem = ji.Problem(together(marine), np.where(mask, data, np.nan), mask=mask, **options)
    truth = marine.transform.inverse(marine.truth)
    assert_close(problem.spectrum(truth), spectrum, 1e-9)
    assert problem.misfit(truth) < 1e-9

    result = ji.invert(problem, marine.start, ji.Coupled(ji.Rademacher(3), STEPS), max_steps=10)
    assert problem.misfit(result.params) < 0.1 * problem.misfit(marine.start)
    assert_close(problem.spectrum(result.params), spectrum, 0.01)


def test_the_gradient_with_an_unknown_spectrum_matches_dense_algebra():
    chain = Chain(complex_=True)
    problem = chain.problem(estimate_spectrum=True)

    def dense(model):
        fit = jnp.linalg.lstsq(chain.dense(model).reshape(-1, 1), chain.data.ravel())
        return fit[1][0].real / chain.noise**2 / 2

    expected = jax.value_and_grad(dense)(chain.start)
    assert_close(problem.misfit_and_gradient(chain.start, chunk_size=3), expected, 1e-8)


def test_bounds_and_fixed_cells():
    water = np.arange(4) < 1
    transform = ji.Fixed(water, 1500.0**-2, ji.VelocityBounds(1500, 4000))
    model = ji.squared_slowness(np.tile([1500.0, 1600, 2500, 3900], (3, 1)))
    assert_close(transform(transform.inverse(model)), model, 1e-12)
    extremes = ji.velocity(transform(jnp.array([[0, -50.0, 50, 0]] * 3)))[0, :3]
    assert_close(extremes, np.array([1500, 4000, 1500.0]), 1e-12)
    with pytest.raises(ValueError, match=r"between 1500 and 4000.*squared_slowness"):
        transform.inverse(ji.velocity(model))
    with pytest.raises(ValueError, match="cells must broadcast"):
        transform(model.T)


@pytest.mark.parametrize("length", [None, 2.0])
def test_depth_weighting_is_its_root_squared_and_grows_with_depth(length):
    grid = ji.Grid((3, 6))
    weighting = ji.DepthWeighting(grid, power=2, length=length)
    matrix, root = (
        jax.jacobian(f)(jnp.zeros(grid.shape)).reshape(18, 18) for f in (weighting, weighting.root)
    )
    assert_close(root @ root.T, matrix, 1e-12)
    scaled = weighting(1 / (grid.centers[1] + 2)) / (grid.centers[1] + 2)
    assert_close(scaled, jnp.full(grid.shape, scaled[0, 0]), 1e-12)


def test_float32_with_the_squared_slowness_as_parameters():
    with jax.enable_x64(False):
        box = ji.examples.wave_box(coarsening=4, sources=6, layer=4)
        problem, start = (
            ji.Problem(box.forwards[0], box.data[0], noise=1e-4),
            box.transform(box.start),
        )
        result = ji.invert(problem, start, STEPS, max_steps=3)
    assert result.model.dtype == np.float32
    assert result.chi2 < 0.05 * result.history[0].chi2


def test_stages_can_be_compared(marine):
    stages = marine.stages()
    (run,) = ji.compare(stages, marine.start, {"GN": STEPS}, runs=1, target=0, max_steps=1).runs[
        "GN"
    ]
    assert run.chi2[-1] == pytest.approx(run.result.chi2)
