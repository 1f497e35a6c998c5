"""Penalties and preconditioners on meshes, against the integrals that they stand for."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji

pytestmark = pytest.mark.long
evaluate = eqx.filter_jit(lambda function, field: function(field))
MESHES = {
    "coarse": lambda: ji.disc_mesh(size=0.12),
    "graded": lambda: ji.disc_mesh(size=0.05, electrodes=8),
    "tetrahedra": lambda: ji.cylinder_mesh(size=0.12),
}


def interface_area(mesh, indicator):
    """Of the faces that lie between a cell with 1 and a cell with 0."""
    faces = np.concatenate([np.delete(mesh.cells, k, axis=1) for k in range(mesh.ndim + 1)])
    faces, numbers, counts = np.unique(
        np.sort(faces), axis=0, return_inverse=True, return_counts=True
    )
    sums = np.bincount(numbers.ravel(), np.tile(indicator, mesh.ndim + 1))
    corners = mesh.points[faces[(counts == 2) & (sums == 1)]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / (mesh.ndim - 1)


@pytest.mark.parametrize("name", MESHES)
def test_penalties_are_the_same_on_every_mesh(name):
    mesh = MESHES[name]()
    x, y, *_ = mesh.centers
    bowl, disc = x**2 + y**2, 1.0 * (np.hypot(x, y) < 0.6)
    variation = ji.TotalVariation(mesh, smoothing=1e-6)
    assert evaluate(ji.Smoothness(mesh), bowl) == pytest.approx(np.pi, rel=0.05)
    assert evaluate(variation, bowl) == pytest.approx(4 * np.pi / 3, rel=0.03)
    assert evaluate(ji.CrossGradient(mesh), (x, 2 * y)) == pytest.approx(2 * np.pi, rel=0.05)
    # A circle's staircase on the cells is longer than the circle.
    assert 1 < evaluate(variation, disc) / (1.2 * np.pi) < 1.6
    jumps = ji.TotalVariation(mesh, smoothing=1e-6, isotropic=False)
    assert evaluate(jumps, disc) == pytest.approx(interface_area(mesh, disc), rel=1e-4)


def test_smoothness_is_flat_only_along_constants():
    mesh = ji.cylinder_mesh(size=0.5)
    hessian = jax.jit(jax.hessian(ji.Smoothness(mesh)))(np.zeros(mesh.shape))
    values = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(mesh.volumes, mesh.volumes)))
    assert abs(values[0]) < 1e-9
    assert values[1] == pytest.approx(1.8412**2, rel=0.15)  # the disc's first Neumann mode


def test_the_laplacian_inverts_a_mode_and_has_a_root():
    mesh = ji.rectangle_mesh((2, 1), size=0.1, electrodes=[(1, 1)], finest=0.01)
    smoother, mode = ji.Laplacian(mesh, length=0.5), np.cos(np.pi * mesh.centers[0] / 2)
    assert_close(smoother(mesh.volumes * mode), mode / (4 + np.pi**2 / 4), 0.03)
    unit = np.eye(len(mode))
    inverse, root = (jax.jit(jax.vmap(each))(unit) for each in (smoother, smoother.root))
    ratios = np.linalg.eigvals(np.linalg.solve(inverse, root.T @ root)).real
    assert 0.7 < ratios.min() < ratios.max() < 1.4
    exact = np.diag(inverse) @ mesh.volumes
    assert smoother.inverse.trace() == pytest.approx(exact, rel=0.25)
