"""Physics on meshes, against analytic solutions, reciprocity and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import assert_close

import jaxinv as ji

LONG = pytest.mark.long


def rim(count, radius=1.0, turn=0.0):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + turn
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def order_of(errors):
    """Under a halving of the cells."""
    return np.log2(errors[0] / errors[1])


def corner_resistance(contact):
    """Of a unit square of unit conductivity, between electrodes that cover two adjacent sides."""

    def root(n):
        condition = lambda k: contact * k * np.sin(k) - np.cos(k)  # noqa: E731
        return scipy.optimize.brentq(condition, n * np.pi, (n + 0.5) * np.pi, xtol=1e-14)

    k = np.array([root(n) for n in range(2000)])
    shares = (np.sin(k) / k) ** 2 / (0.5 + np.sin(2 * k) / (4 * k))
    return 1 / np.sum(shares / (contact + 1 / (k * np.tanh(k))))


@LONG
@pytest.mark.parametrize(("ndim", "order", "least"), [(2, 1, 1.8), (2, 2, 3.3), (3, 1, 1.8)])
def test_eit_converges_to_a_series_solution(ndim, order, least):
    conductivity, errors = 2 + 1j, []
    for cells in (8, 16):
        mesh = ji.Mesh.from_grid(ji.Grid((cells,) * ndim, 1 / cells))
        sides = [lambda *x: x[0] == 0, lambda *x: x[1] == 0]
        space = ji.FiniteElements(mesh, order)
        forward = ji.EIT(space, electrodes=sides, contact_impedance=0.5 / conductivity)
        resistance = forward(np.full(mesh.shape, conductivity))[0, 0]
        errors.append(abs(resistance * conductivity / corner_resistance(0.5) - 1))
    assert order_of(errors) > least
    assert errors[1] < 1e-3


def bessel_disc(absorption, scattering, reflection):
    """k, κ and the Robin operator at r = 10, on I₀(kr) and on K₀(kr)."""
    diffusion = 1 / (3 * (absorption.real + scattering))
    k, leak = np.sqrt(absorption / diffusion), (1 - reflection) / (1 + reflection) / 2
    inner = diffusion * k * scipy.special.iv(1, 10 * k) + leak * scipy.special.iv(0, 10 * k)
    outer = -diffusion * k * scipy.special.kv(1, 10 * k) + leak * scipy.special.kv(0, 10 * k)
    return k, diffusion, inner, outer


@LONG
def test_dot_converges_to_bessel_functions():
    k, diffusion, inner, outer = bessel_disc(0.02 - 2j * np.pi * 2e8 * 1.4 / 2.998e11, 1, 0.5295)
    exact = scipy.special.kv(0, 10 * k) - outer / inner * scipy.special.iv(0, 10 * k)
    exact, errors = exact / (2 * np.pi * diffusion), []
    for size in (1.5, 0.375):
        mesh = ji.disc_mesh(10, size=size)
        forward = ji.DOT(mesh, 2e8, [(0, 0)], rim(40, 10), scattering=1.0)
        errors.append(np.abs(forward(np.full(mesh.shape, 0.02)) / exact - 1).mean())
    assert order_of(errors) / 2 > 1.7
    assert errors[1] < 2e-3


@LONG
def test_qpat_converges_to_a_bessel_function():
    (k, _, inner, _), errors = bessel_disc(0.02, 1, 0.0016), []
    for size in (1.5, 0.375):
        mesh = ji.disc_mesh(10, size=size)
        model = {"absorption": np.full(mesh.shape, 0.02), "scattering": np.ones(mesh.shape)}
        exact = 0.02 * scipy.special.i0(k * np.hypot(*mesh.centers)) / inner
        errors.append(np.abs(ji.QPAT(mesh, [None])(model)[:, 0] / exact - 1).mean())
    assert order_of(errors) / 2 > 1.7
    assert errors[1] < 1e-3


@pytest.mark.parametrize(("ndim", "rtol"), [(2, 1e-9), pytest.param(3, 0.02, marks=LONG)])
def test_dc_on_a_mesh_matches_dc_on_a_grid(ndim, rtol):
    grid, rng = ji.Grid((16,) * ndim, 1 / 16), np.random.default_rng(0)
    mesh = ji.Mesh.from_grid(grid)
    a, b, points = rng.integers(0, 5, (3, 6, ndim)) / 16 + np.reshape([0, 0.75, 0.375], (3, 1, 1))
    model = np.exp(np.sin(5 * grid.centers[0]) * np.cos(3 * grid.centers[-1]))
    found = ji.DCResistivity(mesh, (a, b), points)(model.repeat(len(mesh.cells) // model.size))
    assert_close(found, ji.DCResistivity(grid, (a, b), points)(model), rtol)


def case(name):
    mesh, rng = ji.disc_mesh(size=0.3, electrodes=5), np.random.default_rng(0)
    first, second = rng.uniform(1, 2, (2, *mesh.shape))
    optical = {"absorption": first / 10, "scattering": 5 * second}
    if name == "EIT":
        return ji.EIT(mesh), {"conductivity": first, "contact_impedance": second[:5] / 10}
    if name == "complex EIT":
        space = ji.FiniteElements(ji.disc_mesh(size=0.25, electrodes=5), 2, model_mesh=mesh)
        return ji.EIT(space, measurements=np.eye(5)), first + 1j * second
    if name == "DOT":
        return ji.DOT(mesh, [0, 1e10], rim(4, 0.8), rim(3, 1, 0.3)), optical
    return ji.QPAT(mesh, ["electrode 0", lambda x, y: x < 0]), optical


@LONG
@pytest.mark.parametrize("name", ["EIT", "complex EIT", "DOT", "QPAT"])
def test_derivatives_pass_the_checks_and_agree_with_the_explicit_jacobian(name):
    forward, model = case(name)
    assert forward.grid.shape[0] > 256  # so that its cells are probed as a square
    assert ji.check.gradient(jax.jit(lambda m: jnp.sum(jnp.abs(forward(m)) ** 2)), model).passed
    assert ji.check.adjoint(jax.jit(forward), model).passed
    rng = np.random.default_rng(1)
    step = jax.tree.map(lambda part: part * rng.normal(size=part.shape), model)
    changes = jax.tree.leaves(jax.tree.map(jnp.matmul, forward.jacobian(model), step))
    assert_close(sum(changes), jax.jvp(forward, (model,), (step,))[1], 1e-7)


@LONG
@pytest.mark.parametrize("name", ["EIT", "DOT", "QPAT"])
def test_iterations_serve_where_the_factors_do_not_fit(name, monkeypatch):
    forward, model = case(name)
    direct = forward(model)
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 1e3)
    with ji.pure_jax():  # `jit` then traces anew, and sees the smaller memory.
        assert_close(forward(model), direct, 1e-6)


@LONG
def test_sources_and_receivers_can_change_places():
    (eit, model), (dot, optical) = case("EIT"), case("DOT")
    assert_close(eit(model), eit(model).T, 1e-10)
    swapped = ji.DOT(dot.grid, [0, 1e10], rim(3, 1, 0.3), rim(4, 0.8))
    assert_close(swapped(optical).mT, dot(optical), 1e-10)
    # What a cell absorbs under an illumination is what a source in that cell sends out there.
    mesh, absorption = dot.grid, optical["absorption"]
    absorbed = ji.QPAT(mesh, ["electrode 1"], refractive_index=1.4)(optical)[7, 0] / absorption[7]
    centre = np.transpose(mesh.centers)[[7]]
    field = ji.DOT(mesh, 0, centre, centre).fields(optical).ravel()
    leaving = ji.FiniteElements(mesh).face_integrals("electrode 1") @ field
    assert absorbed == pytest.approx(leaving.sum())


MESH = ji.disc_mesh(size=0.5, electrodes=3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("ji.EIT(MESH, [[1, 1], [-1, 0], [0, 0]])", "column 1 sums to 1"),
        ("ji.EIT(MESH, np.zeros((2, 3)))", "a row for each of the 3 electrodes"),
        ("ji.EIT(ji.disc_mesh())", "two electrodes or more"),
        ("ji.EIT(MESH, electrodes=['electrode 0', None])", r"electrodes \[0, 1\] overlap"),
        (
            "ji.EIT(MESH, electrodes=['electrode 0', [[0, len(MESH.points) - 1]]])",
            r"electrodes\[1\] must lie on the outer boundary",
        ),
        ("ji.EIT(MESH, contact_impedance=[1, 0, 1])", r"contact_impedance\[1\] is 0"),
        ("ji.EIT(MESH)({'sigma': 1})", r"the entries \['conductivity', 'contact_impedance'\]"),
        ("ji.EIT(MESH)(-np.ones(MESH.shape))", "positive real part"),
        ("ji.EIT(ji.FiniteElements(MESH, fixed='electrode 0'))", "none fixed"),
        ("ji.DOT(MESH, 1e8, [(0, 0)], [(2, 0)])", "receivers must lie in the mesh"),
        ("ji.DOT(MESH, 0, [(0, 0)], [(0, 0)])(np.ones(MESH.shape))", "is no dict"),
        ("ji.QPAT(MESH, ['left'])", r"illuminations\[0\] is 'left'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        eval(call)
