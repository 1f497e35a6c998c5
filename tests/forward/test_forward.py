import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import Chain, Tally, assert_close, random_array

import jaxinv as ji
from jaxinv.forward import simulation


@pytest.mark.parametrize("complex_", [pytest.param(False, marks=pytest.mark.long), True])
@pytest.mark.parametrize("reciprocity", [False, True])
def test_data_and_derivatives_match_dense_algebra(complex_, reciprocity):
    chain = Chain(complex_)
    mix = jnp.asarray(np.random.default_rng(1).normal(size=(7, 2)))

    def derivatives(forward):
        def loss(model, mix):
            return jnp.sum(jnp.abs(forward(model, mix) - 0.1) ** 2)

        def all_orders(model, mix):
            return (
                forward(model, mix),
                jax.grad(loss, (0, 1))(model, mix),
                jax.hessian(loss)(model, mix),
            )

        return jax.jit(all_orders)(chain.model, mix)

    forward = chain.forward(reciprocity=reciprocity)
    assert_close(forward(chain.model), chain.dense(chain.model), 1e-10)
    assert_close(derivatives(forward), derivatives(lambda m, w: chain.dense(m) @ w), 1e-8)


@pytest.mark.parametrize(("reciprocity", "solves"), [(False, 2 + 6 * 2), (True, 2 + 5)])
def test_one_set_up_serves_every_solve_and_reciprocity_makes_products_free(reciprocity, solves):
    chain, tally = Chain(), Tally(ji.GMRES())
    forward = chain.forward(tally.solver, reciprocity=reciprocity)

    @jax.jit
    def three_products(model):
        data, push = jax.linearize(lambda m: forward(m, jnp.eye(7)[:, :2]), model)
        vector = model
        for _ in range(3):
            (vector,) = jax.linear_transpose(push, model)(push(vector))
        return data, vector

    jax.block_until_ready(three_products(chain.model))
    assert tally.take() == (solves, 1)


def test_sparse_acquisition_a_complex_mix_and_a_pytree_model():
    chain = Chain()
    forward = ji.ForwardModel(
        lambda m, u: chain.operator(m["scale"] * m["shape"], u),
        scipy.sparse.csc_matrix(chain.sources),
        scipy.sparse.coo_array(chain.receivers),
    )
    mix = random_array(np.random.default_rng(0), (7, 3), True)
    data = forward({"scale": 2.0, "shape": chain.model}, mix)
    assert_close(data, chain.dense(2 * chain.model) @ mix, 1e-7)


def test_many_sources_are_streamed(monkeypatch):
    monkeypatch.setattr(simulation, "STREAMED_VALUES", 36)
    chain = Chain()
    forward, mix = chain.forward(), np.random.default_rng(0).normal(size=(7, 5))
    assert_close(forward(chain.model, mix), chain.dense(chain.model) @ mix, 1e-10)
    assert_close(jax.jacrev(forward)(chain.model), jax.jacrev(chain.dense)(chain.model), 1e-9)


def test_a_set_up_of_ones_own_and_an_assembled_stencil():
    chain = Chain()

    def exact_solver(model):
        inverse = jnp.linalg.inv(chain.base + jnp.diag(model))
        return ji.GMRES(max_steps=1, preconditioner=lambda r: inverse @ r)

    result = ji.invert(chain.problem(chain.forward(exact_solver)), chain.start, ji.GaussNewton())
    assert result.converged

    operator = ji.Assembled(lambda m: ji.diffusion_stencil(ji.Grid((3, 2)), 1.0, m))
    forward = ji.ForwardModel(
        operator, chain.sources, chain.receivers, solver=ji.NestedDissection()
    )
    model = jnp.arange(1.0, 7).reshape(3, 2)
    matrix = jax.jacfwd(lambda u: operator(model, u))(jnp.zeros(12))
    assert_close(forward(model), chain.receivers @ np.linalg.solve(matrix, chain.sources), 1e-10)


def test_bad_input():
    chain = Chain()
    with pytest.raises(ValueError, match=r"shapes \(7, 12\) and \(5, 12\)"):
        ji.ForwardModel(chain.operator, chain.sources.T, chain.receivers)
    with pytest.raises(ValueError, match=r"W must have shape \(7, k\)"):
        chain.forward()(chain.model, np.ones(7))
    with pytest.raises(ValueError, match=r"model\[3\] is inf"):
        chain.forward()(chain.model.at[3].set(jnp.inf))


def test_an_assembled_dense_matrix_serves():
    chain = Chain()
    operator = ji.Assembled(lambda model: chain.base + jnp.diag(model))
    forward = ji.ForwardModel(operator, chain.sources, chain.receivers)
    assert_close(forward(chain.model), chain.dense(chain.model), 1e-7)


def test_a_failed_solve_gives_one_line_with_the_remedy(square):
    size = np.array([12_000, 12])
    with jax.enable_x64(False):
        ends = square.a * size, square.b * size
        thin = ji.DCResistivity(ji.Grid((12, 12), (1000.0, 1.0)), ends, square.receivers * size)
        with pytest.raises(RuntimeError, match=r"\AA linear .* in float32.*jax_enable_x64.*\Z"):
            thin(np.ones((12, 12)))
    chain = Chain()
    with pytest.raises(RuntimeError, match=r'^A linear .* sampler .* on_failure="nan"') as caught:
        jax.value_and_grad(chain.problem(chain.forward(ji.GMRES(max_steps=1))).misfit)(chain.start)
    assert "\n" not in str(caught.value)
