import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import Chain, Tally, assert_close

import jaxinv as ji

MASK = np.arange(55).reshape(5, 11) % 3 > 0


@pytest.mark.parametrize(
    ("options", "solves"),
    [
        ({"compress": False, "mask": MASK}, 2 * 11),
        ({"noise": np.arange(1.0, 12)}, 2 * 7),
        ({"mask": MASK}, 3 * 7),
    ],
)
def test_the_streamed_gradient_matches_dense_algebra(options, solves):
    chain, tally = Chain(complex_=True, sources=11, rank=7), Tally(ji.GMRES(rtol=1e-12))
    sources = scipy.sparse.csr_array(chain.sources)
    forward = ji.ForwardModel(chain.operator, sources, chain.receivers, solver=tally.solver)
    problem = ji.Problem(forward, chain.data, transform=ji.Log(), **options)

    def dense(params):
        residual = (chain.dense(jnp.exp(params)) - chain.data) / options.get("noise", 1)
        return jnp.sum(options.get("mask", 1) * abs(residual) ** 2) / 2

    streamed = problem.misfit_and_gradient(chain.start, chunk_size=3)
    assert_close(streamed, jax.jit(jax.value_and_grad(dense))(chain.start), 1e-9)
    assert tally.take() == (solves, 1)


def test_working_memory_does_not_hold_a_field_for_each_source():
    def working_bytes(count):
        sources = scipy.sparse.eye_array(2000, count)
        forward = ji.ForwardModel(lambda m, u: m * u, sources, np.ones((4, 2000)), solver=ji.CG())
        arrays, rest = eqx.partition(
            ji.Problem(forward, np.ones((4, count)), compress=False), eqx.is_array
        )
        function = jax.jit(lambda arrays, m: eqx.combine(arrays, rest).misfit_and_gradient(m))
        return function.lower(arrays, jnp.ones(2000)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(2000) - working_bytes(200) <= 1800 * 4 * 8  # the size of the added data
