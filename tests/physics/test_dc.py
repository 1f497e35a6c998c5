import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji


def node_positions(grid):
    return np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)


def manufactured_error(cells, ndim, stretch):
    """The error for u = Π cos(π x) under a smooth σ, with the source term from autodiff."""

    def potential(x):
        return jnp.prod(jnp.cos(jnp.pi * x))

    def conductivity(x):
        return jnp.exp(jnp.sin(2 * x[0]) + x[-1])

    def source(x):
        return -jnp.trace(jax.jacfwd(lambda x: conductivity(x) * jax.grad(potential)(x))(x))

    even = np.linspace(0, 1, cells + 1)
    widths = np.diff(even + stretch * even * (1 - even))
    grid = ji.Grid((cells,) * ndim, [widths] * ndim)
    nodes, centers = node_positions(grid), np.stack(grid.centers, axis=-1).reshape(-1, ndim)
    shares = np.convolve(widths, [0.5, 0.5])
    volumes = np.prod(np.meshgrid(*[shares] * ndim, indexing="ij"), axis=0).ravel()
    currents, model, exact = jax.jit(
        lambda: (
            jax.vmap(source)(nodes),
            jax.vmap(conductivity)(centers),
            jax.vmap(potential)(nodes),
        )
    )()
    currents = volumes * (currents - np.average(currents, weights=volumes))
    forward = ji.DCResistivity(grid, (nodes, 0 * nodes), nodes)
    computed = forward(model.reshape(grid.shape), currents[:, None])[:, 0]
    return np.abs(computed - (exact - exact.mean())).max()


@pytest.mark.parametrize(("ndim", "stretch"), [(2, 0.0), (2, 0.5), (3, 0.3)])
def test_second_order_convergence(ndim, stretch):
    coarse, fine = (manufactured_error(cells, ndim, stretch) for cells in (10, 20))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("shape", [(14, 11), (7, 6, 5)])
def test_reciprocity_off_the_nodes_and_the_gradient(shape):
    rng, grid = np.random.default_rng(0), ji.Grid(shape, 0.5)
    a, b, m, n = rng.uniform(size=(4, 3, len(shape))) * grid.extent
    model = np.exp(rng.normal(size=shape))
    forward = ji.DCResistivity(grid, (a, b), (m, n))
    assert_close(forward(model), ji.DCResistivity(grid, (m, n), (a, b))(model).T, 1e-7)
    assert ji.check.gradient(forward, model, key=jax.random.key(0))


def test_both_solvers_match_the_pseudoinverse_of_the_neumann_matrix():
    rng, grid = np.random.default_rng(0), ji.Grid((15, 16), (1.0, 0.7))
    nodes, model = node_positions(grid), np.exp(rng.normal(size=grid.shape))
    # The default cutoff can take the zero singular value's rounding for a real one.
    green = np.linalg.pinv(ji.diffusion_stencil(grid, model).to_scipy().toarray(), rtol=1e-10)
    a, b, receivers = rng.permutation(len(nodes))[:12].reshape(3, 4)
    expected = (green[:, a] - green[:, b])[receivers]
    for solver in (None, ji.CG(rtol=1e-11, preconditioner=ji.Multigrid())):
        forward = ji.DCResistivity(grid, (nodes[a], nodes[b]), nodes[receivers], solver=solver)
        assert_close(forward(model), expected - expected.mean(axis=0), 1e-9)


def test_sources_are_stored_sparsely():
    points = np.random.default_rng(0).uniform(size=(3, 2000, 3)) * 64
    forward = ji.DCResistivity(ji.Grid((64, 64, 64)), tuple(points[:2]), points[2])
    assert sum(leaf.size for leaf in jax.tree.leaves(forward)) < 100 * 2000


def test_bad_input():
    grid, points = ji.Grid((4, 4), 0.25), np.array([[0.0, 0.5], [1.0, 0.5]])
    forward, model = ji.DCResistivity(grid, (points, points[::-1]), points), np.ones((4, 4))
    with pytest.raises(ValueError, match=r"sources\[1\]\[1, 0\] is 1.1"):
        ji.DCResistivity(grid, (points, 1.1 * points), points)
    with pytest.raises(ValueError, match=r"receivers\[0, 0\] is nan"):
        ji.DCResistivity(grid, (points, points), np.nan * points)
    with pytest.raises(ValueError, match="sources must be a pair"):
        ji.DCResistivity(grid, points, points)
    with pytest.raises(ValueError, match=r"conductivity must have shape \(4, 4\)"):
        forward(model.ravel())
    with pytest.raises(ValueError, match="must be real"):
        jax.jit(forward)(model * (1 + 1j))
    model[2, 1] = -0.1
    with pytest.raises(ValueError, match=r"conductivity\[2, 1\] is -0.1"):
        jax.grad(lambda model: forward(model).sum())(model)
    with pytest.raises(ValueError, match=r"conductivity\[2, 1\] is -0.1"):
        forward(model)
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(jax.jit(forward)(model))
    with pytest.raises(ValueError, match=r"spacing\[1\] must be one width or 4"):
        ji.Grid((4, 4), (1.0, np.ones(3)))
    with pytest.raises(ValueError, match=r"shape\[0\]"):
        ji.Grid((0, 4))
