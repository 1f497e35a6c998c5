"""Stencils, and the direct solver's limits. test_kernels.py and test_multifrontal.py have more."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji
from jaxinv.linalg.columns import map_chunks
from jaxinv.linalg.curl_curl import CurlCurl

NINE = tuple(itertools.product((-1, 0, 1), repeat=2))


def random_stencil(shape, offsets, complex_, symmetric):
    rng = np.random.default_rng(0)
    offsets = [o for o in offsets if o >= (0, 0) or not symmetric]
    coefficients = {o: random_array(rng, shape, complex_) + 6 * (o == (0, 0)) for o in offsets}
    return ji.Stencil(coefficients, symmetric=symmetric)


def test_a_stencil_is_the_matrix_that_it_describes():
    stencil = random_stencil((3, 4), NINE, True, False)
    dense = np.zeros((3, 4, 3, 4), complex)
    for (dx, dz), values in stencil.coefficients.items():
        for x, z in np.ndindex(3, 4):
            if 0 <= x + dx < 3 and 0 <= z + dz < 4:
                dense[x, z, x + dx, z + dz] = values[x, z]
    dense = dense.reshape(12, 12)
    assert_close(stencil.apply(jnp.eye(12)), dense, 1e-15)
    assert_close(stencil.transpose().apply(jnp.eye(12)), dense.T, 1e-15)
    assert_close(stencil.to_scipy().toarray(), dense, 1e-15)
    symmetric = random_stencil((3, 4), NINE, True, True)
    assert_close(symmetric.apply(jnp.eye(12)), symmetric.to_scipy().toarray().T, 1e-15)


def test_an_indefinite_matrix_and_its_gradient():
    def loss(wavenumber, solve):
        diagonal = jnp.full((15, 14), 4 - wavenumber**2)
        stencil = ji.Stencil({(0, 0): diagonal, (1, 0): -1, (0, 1): -1}, symmetric=True)
        return jnp.sum(solve(stencil, jnp.eye(210)[40]) ** 2)

    direct = jax.value_and_grad(loss)(
        0.9, lambda a, b: ji.solve(a, b, solver=ji.NestedDissection()).value
    )
    dense = jax.value_and_grad(loss)(0.9, lambda a, b: jnp.linalg.solve(a.apply(jnp.eye(210)), b))
    assert_close(direct, dense, 1e-8)


def test_a_singular_matrix_is_reported():
    stencil = ji.Stencil({(0, 0): np.arange(16.0).reshape(4, 4)})
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(ji.solve(stencil, np.ones(16), solver=ji.NestedDissection()))


@pytest.mark.parametrize(("dtype", "named"), [(float, "Multigrid"), (complex, "ShiftedLaplacian")])
def test_a_grid_that_is_too_large_is_refused_before_anything_is_allocated(dtype, named):
    def solve(diagonal):
        stencil = ji.Stencil({(0, 0): diagonal, (0, 1): -1, (1, 0): -1}, symmetric=True)
        return ji.solve(stencil, diagonal.ravel(), solver=ji.NestedDissection())

    with pytest.raises(MemoryError, match=f"GB for .* nodes.*{named}"):
        jax.eval_shape(solve, jax.ShapeDtypeStruct((30_000, 30_000), dtype))


def test_edge_elements_that_are_too_many_are_refused_with_their_own_solver():
    def solve(values):
        matrix = CurlCurl([np.ones(400)] * 3, [values] * 3)
        return ji.solve(matrix, jnp.zeros(matrix.size), solver=ji.NestedDissection())

    with pytest.raises(MemoryError, match=r"GB for 192,000,000 unknowns.*BiCGStab.*Multigrid"):
        jax.eval_shape(solve, jax.ShapeDtypeStruct((400,) * 3, float))


def test_every_frequency_counts_toward_the_memory(monkeypatch):
    monkeypatch.setattr("jaxinv.linalg.devices.device_memory", lambda: 2e7)
    grid, point = ji.Grid((30, 30)), np.ones((1, 2))
    forward = ji.Helmholtz(grid, np.linspace(0.01, 0.1, 20), point, point)
    with pytest.raises(MemoryError, match="at 20 frequencies"):
        forward(np.ones(grid.shape))


@pytest.mark.parametrize("width", [1, 3, 7, 20])
def test_chunks_cover_every_column(width):
    block = jnp.arange(14.0).reshape(2, 7)
    assert_close(
        map_chunks(lambda c: (2 * c, c.sum(0)), block, width), (2 * block, block.sum(0)), 0
    )


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ({(0, 0): np.ones((2, 3)), (1, 0): np.ones((3, 2))}, "share one shape"),
        ({(0, 2): np.ones((2, 3))}, "-1, 0 or 1"),
        ({(0, 1): np.ones((2, 3)), (0, -1): 1.0}, "only one of"),
    ],
)
def test_bad_stencils(coefficients, message):
    with pytest.raises(ValueError, match=message):
        ji.Stencil(coefficients, symmetric=True)
