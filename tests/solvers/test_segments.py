"""Gathers and segment sums, also in the form that a GPU gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

from jaxinv.linalg.segments import index_type, ordered_add, segment_sum, take


@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_ordered_sum_is_numpys(is_sorted):
    rng, add = np.random.default_rng(0), jax.jit(ordered_add, static_argnums=(3, 4))
    # From one segment that takes every term to mostly empty ones, with some terms past the end.
    for highest in [1, 2, 5, 40, 60, 1000] * 2:
        indices = rng.integers(highest, size=100, dtype=np.int32)
        indices = np.sort(indices) if is_sorted else indices
        target, values = random_array(rng, (40, 2), True), random_array(rng, (100, 2), True)
        expected = target.copy()
        np.add.at(expected, indices[indices < 40], values[indices < 40])
        for longest in None, int(np.bincount(indices).max()):
            assert_close(add(target, values, indices, is_sorted, longest), expected, 1e-14)


def test_an_array_beyond_32_bit_indices_is_refused_without_x64():
    def read(values):
        return take(values, jnp.array([2**31]))

    huge = jax.ShapeDtypeStruct((2**31 + 1,), np.float32)
    assert "i64[1]" in str(jax.make_jaxpr(read)(huge))
    with jax.enable_x64(False), pytest.raises(MemoryError, match="jax_enable_x64"):
        index_type(2**31)


def test_a_term_that_is_not_finite_spoils_only_its_own_segment():
    values, indices = jnp.array([1, np.nan, 2, 3, np.inf]), jnp.array([0, 1, 2, 2, 9])
    np.testing.assert_equal(
        np.asarray(ordered_add(jnp.zeros(3), values, indices, True)), [1, np.nan, 5]
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_transformations_agree_with_those_of_jaxs_own_functions(axis):
    rng = np.random.default_rng(1)
    values, indices = rng.normal(size=(3, 5, 5)), rng.integers(7, size=(3, 2, 4))

    def ours(values, indices):
        taken = take(values, indices, axis, fills=True)
        return taken, segment_sum(
            take(values, indices.ravel() % 5, axis) ** 2, indices.ravel(), 6, axis
        )

    def theirs(values, indices):
        squares = jnp.moveaxis(jnp.take(values, indices.ravel() % 5, axis) ** 2, axis, 0)
        sums = jnp.moveaxis(jax.ops.segment_sum(squares, indices.ravel(), 6), 0, axis)
        return jnp.take(values, indices, axis, fill_value=0), sums

    def transformed(function):
        def loss(values, indices):
            return sum(jnp.sin(part).sum() for part in function(values, indices))

        return (
            [
                jax.vmap(function, (at, None))(np.moveaxis(values, 0, at), indices[0])
                for at in range(3)
            ],
            jax.vmap(function, (None, 0))(values[0], indices),
            jax.vmap(jax.grad(loss))(values, indices),
            jax.hessian(loss)(values[0], indices[0]),
        )

    assert_close(*(jax.jit(transformed, static_argnums=0)(f) for f in (ours, theirs)), 1e-13)
    assert_close(ours(values[0], indices[0]), theirs(values[0], indices[0]), 1e-15)
