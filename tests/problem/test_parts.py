"""Transforms, regularizers and the preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji

STRETCHED = ji.Grid((7, 5, 4), (1.3 ** np.arange(7), 0.5, [1, 2, 1, 3]))


@pytest.mark.parametrize(
    "transform",
    [ji.Log(), ji.Bounded(0.01, 9.0), ji.Bounded(0.01, np.array([1, 2, 9.0]), log=True)],
)
def test_transforms_invert(transform):
    model = np.array([0.02, 1.0, 8.0])
    assert_close(transform(transform.inverse(model)), model, 1e-13)
    with pytest.raises(ValueError, match=r"model\[1\] is -1"):
        transform.inverse(model * (1, -1, 1))


def test_bounds():
    bounded = ji.Bounded(0.1, 10.0, log=True)
    assert_close(bounded(jnp.array([-50.0, 0, 50])), np.array([0.1, 1, 10]), 1e-14)
    with pytest.raises(ValueError, match=r"strictly between 0.1 and 10, but it is 10"):
        bounded.inverse(10.0)
    with pytest.raises(ValueError, match="upper must exceed lower"):
        ji.Bounded(2.0, 1.0)
    with pytest.raises(ValueError, match="lower must be positive"):
        ji.Bounded(0.0, 1.0, log=True)


def test_penalties_approach_their_integrals():
    grid = ji.Grid((400, 300), (1 / 400, np.diff(np.linspace(0, 1, 301) ** 1.5)))
    x, z = grid.centers
    wave = np.cos(np.pi * x) * np.cos(np.pi * z)
    assert ji.Smoothness(grid)(wave) == pytest.approx(np.pi**2 / 4, rel=1e-3)
    assert ji.Smoothness(grid, reference=wave)(wave + 3) == pytest.approx(0, abs=1e-20)
    # However sharp its edge, a disc of height 2 varies by twice its circumference.
    for width in (0.02, 0.04):
        disc = 1 + np.tanh((0.3 - np.hypot(x - 0.5, z - 0.5)) / width)
        variation = ji.TotalVariation(grid, smoothing=1e-6)(disc)
        assert variation == pytest.approx(2 * 2 * np.pi * 0.3, rel=0.01)


@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_charges_a_step_like_a_ramp(isotropic):
    grid = ji.Grid((20, 6), 0.5)
    penalty = ji.TotalVariation(grid, smoothing=1e-9, isotropic=isotropic, weights=2.0)
    for width in (1e-3, 1.0, 4.0):
        assert penalty(np.clip((grid.centers[0] - 3) / width, 0, 1)) == pytest.approx(2 * 3)


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_surrogate_of_total_variation_runs_from_irls_to_newton(isotropic):
    penalty = ji.TotalVariation(STRETCHED, smoothing=0.3, isotropic=isotropic)
    here, *others = jnp.asarray(np.random.default_rng(0).normal(size=(5, *STRETCHED.shape)))
    irls = penalty.surrogate(here, penalty.first_dual())
    assert_close(jax.jit(jax.grad(irls))(here), jax.jit(jax.grad(penalty))(here), 1e-12)
    for other in others:
        assert irls(other) - irls(here) >= penalty(other) - penalty(here)
    newton = penalty.surrogate(here, penalty._normals(here)[0])
    assert_close(*(jax.jit(jax.hessian(f))(here) for f in (newton, penalty)), 1e-10)


def test_the_cross_gradient_approaches_its_integral():
    grid = ji.Grid((300, 200), (1 / 300, 1 / 200))
    (x, z), penalty = grid.centers, ji.CrossGradient(grid)
    assert penalty({"a": x**2, "b": z**2, "c": 1.0}) == pytest.approx(16 / 9 / 2, rel=0.03)
    bump = np.exp(-40 * ((x - 0.5) ** 2 + (z - 0.4) ** 2))
    assert penalty((bump, -3 * bump**2)) < 1e-5 * penalty((bump, np.roll(bump, 30, 0)))
    named = ji.CrossGradient(grid, ("c", "a"))({"a": x**2, "b": bump, "c": z**2})
    assert named == pytest.approx(float(penalty([x**2, z**2])))


def test_the_laplacian_preconditioner_inverts_the_shifted_laplacian():
    grid = ji.Grid((7, 5, 4), (1.0, 0.5, 2.0))
    laplacian = jax.jit(jax.hessian(ji.Smoothness(grid)))(jnp.zeros(grid.shape)).reshape(140, 140)
    shifted = laplacian + np.linalg.eigvalsh(laplacian)[1] * np.eye(140)
    gradient = np.random.default_rng(0).normal(size=grid.shape)
    assert_close(
        ji.Laplacian(grid)(gradient).ravel(), np.linalg.solve(shifted, gradient.ravel()), 1e-12
    )
    assert ji.check.symmetry(ji.Laplacian(STRETCHED), gradient, key=jax.random.key(0))


def test_fixed_takes_lists_beside_traced_arguments():
    assert jax.grad(lambda value: ji.Fixed([True, False], value)(np.ones(2)).sum())(9.0) == 1
    assert jax.jit(lambda cells: ji.Fixed(cells, [5.0, 2])(np.ones(2)).sum())(np.eye(2)[0]) == 6


def test_the_smoothness_preconditioner_inverts_its_hessian_plus_a_diagonal():
    grid, rng = ji.Grid((5, 4), [0.3, [0.1, 0.2, 0.3, 0.5]]), np.random.default_rng(0)
    penalty, (leak, vector) = ji.Smoothness(grid, length=2.0), rng.uniform(size=(2, 5, 4))
    product = jax.grad(penalty)(vector) + leak * vector
    inverse = penalty.preconditioner(jnp.asarray(vector), None, jnp.asarray(leak))
    np.testing.assert_allclose(inverse(product), vector)
