"""Sparse matrices for the direct solver's tests, which both of its implementations take."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close, random_array

import jaxinv as ji

TYPES = [np.float32, np.float64, np.complex64, np.complex128]
UNREFINED = ji.NestedDissection(max_steps=1)  # No refinement may hide an error.


def tolerance(dtype):
    return 1e3 * np.finfo(dtype).eps


def random_entries(rng, size, per_row, dtype, symmetric):
    """Well conditioned, with repeated entries, in no order."""
    rows, columns = rng.integers(size, size=(2, int(per_row * size)))
    values = random_array(rng, len(rows), np.dtype(dtype).kind == "c")
    if symmetric:
        rows, columns = np.append(rows, columns), np.append(columns, rows)
        values = np.tile(values, 2)
    diagonal = (1 + np.bincount(rows, abs(values), size)) * rng.choice([-1, 1], size)
    each, order = np.arange(size), rng.permutation(len(rows) + size)
    parts = (
        np.append(rows, each),
        np.append(columns, each),
        np.append(values, diagonal).astype(dtype),
    )
    return [part[order] for part in parts]


def dense(rows, columns, values, size):
    return jnp.zeros((size, size), values.dtype).at[rows, columns].add(values)


def random_stencil(rng, shape, dtype, symmetric):
    center = (0,) * len(shape)
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=len(shape)) if o != center]
    reach = rng.choice([1, 3])  # along the axes only, or across corners too
    offsets = [o for o in offsets if np.abs(o).sum() <= reach and (o > center or not symmetric)]
    kept = [o for o in offsets if rng.uniform() < 0.9]
    arrays = {o: random_array(rng, shape, np.dtype(dtype).kind == "c") for o in kept}
    arrays[center] = np.full(shape, 3 + 3.0 * len(kept))
    return ji.Stencil({o: a.astype(dtype) for o, a in arrays.items()}, symmetric=symmetric)


def both_ways(matrix, b, solver):
    """A⁻¹ b and A⁻ᵀ b."""

    def run(matrix, b):
        x, pull_back = jax.vjp(lambda b: ji.solve(matrix, b, solver=solver).value, b)
        return x, *pull_back(b)

    return jax.jit(run)(matrix, b)


def check_against_superlu(matrix, rng, columns, solver=UNREFINED, rtol=None):
    size, dtype = matrix.to_scipy().shape[0], matrix.dtype
    b = random_array(rng, (size, columns), dtype.kind == "c").astype(dtype)
    b[rng.uniform(size=size) < rng.choice([0, 0.95])] = 0  # Sweeps skip what is zero.
    factors = scipy.sparse.linalg.splu(matrix.to_scipy().astype(complex).tocsc())
    expected = [factors.solve(b.astype(complex), side) for side in "NT"]
    found = both_ways(matrix, b, solver)
    assert found[0].dtype == dtype
    assert_close(found, expected, rtol or tolerance(dtype))


def saddle_point(rng):
    stiffness = ji.diffusion_stencil(ji.Grid((19, 19)), 1.0, 0.1).to_scipy()
    ties = scipy.sparse.random_array((150, 400), density=0.005, rng=rng)
    ties += scipy.sparse.eye_array(150, 400)
    return scipy.sparse.block_array([[stiffness, ties.T], [ties, None]])


def shuffled_rows(rng):
    entries = random_entries(rng, 300, 2, float, False)
    return ji.SparseMatrix(*entries, 300).to_scipy()[rng.permutation(300)]


def stored_zeros(rng):
    chain = scipy.sparse.diags_array([1.0, 1, 1], offsets=(-1, 0, 1), shape=(1500, 1500)).tocsr()
    chain.setdiag(0)
    return chain


def skew(rng):
    return scipy.sparse.diags_array([1, -1], offsets=(-1, 1), shape=(1500, 1500), dtype=int)
