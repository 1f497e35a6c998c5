import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Chain, Tally, assert_close

import jaxinv as ji

RNG = np.random.default_rng(0)
WEIGHTINGS = {
    "scalar": {"noise": 0.1},
    "factored": {
        "noise": np.outer(1 + RNG.random(5), 1 + RNG.random(7)),
        "mask": np.arange(7) != 2,
    },
    "entrywise": {"noise": 1 + RNG.random((5, 7)), "mask": RNG.random((5, 7)) < 0.7},
}


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_misfit_gradient_and_gauss_newton_product_match_dense_algebra(complex_, weighting):
    chain, options = Chain(complex_, rank=3), WEIGHTINGS[weighting]
    mask = options.get("mask", True)
    data = np.where(mask, chain.data + 0.1 * np.cos(np.arange(7)), np.nan)
    problem = ji.Problem(chain.forward(), data, transform=ji.Log(), **options)
    assert problem.rank == 3
    params, vector = jnp.log(chain.start), jnp.cos(jnp.arange(12.0))

    def library(mix):
        misfit, gradient = jax.value_and_grad(problem.misfit)(params, mix)
        return misfit, gradient, problem.gauss_newton_product(params, vector, mix)

    def dense(mix):
        def residual(params):
            errors = chain.dense(jnp.exp(params)) - np.nan_to_num(data)
            return ((mask * errors / options["noise"]) @ mix).ravel()

        r, jacobian = residual(params), jax.jacfwd(residual)(params)
        adjoint = jacobian.conj().T
        return jnp.vdot(r, r).real / 2, (adjoint @ r).real, (adjoint @ jacobian @ vector).real

    assert_close(jax.jit(library)(None), jax.jit(dense)(np.eye(7)), 1e-9)
    mix = ji.Gaussian(2).draw(jax.random.key(0), 7)
    if weighting == "entrywise":
        with pytest.raises(ValueError, match=r"cannot be mixed.*GaussNewton"):
            problem.misfit(params, mix)
    else:
        assert_close(jax.jit(library)(mix), jax.jit(dense)(mix), 1e-9)


def test_compression_changes_only_the_cost():
    chain, tally = Chain(rank=3), Tally(ji.GMRES(rtol=1e-12))
    misfits = []
    for compress, solves in ((True, 3), (False, 7)):
        problem = chain.problem(chain.forward(tally.solver), compress=compress)
        misfits.append(float(problem.misfit(chain.start)))
        assert tally.take() == (solves, 1)
    assert misfits[0] == pytest.approx(misfits[1], rel=1e-10)


def test_a_weak_source_is_not_compressed_away():
    chain = Chain()
    chain.sources[:, 0] *= 1e-20
    assert chain.problem().rank == 7


def test_a_batch_of_sketched_gradients_equals_a_loop(small_dc):
    problem, keys = small_dc.problem, jax.random.split(jax.random.key(0), 3)
    mixes = jax.vmap(lambda key: ji.Rademacher(2).draw(key, 121))(keys)
    gradient = jax.grad(problem.misfit)
    batch = jax.jit(jax.vmap(gradient, in_axes=(None, 0)))(small_dc.start, mixes)
    assert_close(batch, jnp.stack([gradient(small_dc.start, mix) for mix in mixes]), 1e-10)


def test_a_tiny_loss_has_an_equally_tiny_gradient():
    chain = Chain()
    problem = chain.problem(chain.forward(ji.BiCGStab()))
    gradient = jax.jit(jax.grad(lambda params, scale: scale * problem.misfit(params)))
    assert_close(gradient(chain.start, 1e-13), 1e-13 * gradient(chain.start, 1.0), 1e-10)


def test_a_problem_is_a_pytree_that_jit_can_take_or_build():
    chain = Chain(rank=3)
    forward, expected = chain.forward(), chain.problem().misfit(chain.start)
    assert_close(jax.jit(chain.problem().misfit)(chain.start), expected, 1e-12)
    assert_close(jax.jit(forward)(chain.start), chain.dense(chain.start), 1e-10)
    assert jax.jit(ji.Bounded(1, 3))(0.0) == 2
    built = jax.jit(lambda data, noise: ji.Problem(forward, data, noise=noise).misfit(chain.start))
    assert built(chain.data, chain.noise) == pytest.approx(float(expected), rel=1e-9)


def test_readings_that_are_a_map_of_the_data_matrix():
    chain = Chain(rank=3)

    def observe(data):
        return jnp.tanh(data[0] - data[1, ::-1])

    problem = ji.Problem(chain.forward(), np.zeros(7), observe=observe)
    expected = jnp.sum(observe(chain.dense(chain.start)) ** 2) / 2
    assert problem.misfit(chain.start) == pytest.approx(float(expected), rel=1e-9)
    with pytest.raises(ValueError, match=r"cannot be mixed.*observe"):
        ji.invert(problem, chain.start, ji.AdaptiveGaussNewton(sketch=ji.Subset(1)))


def test_a_masked_array_brings_its_mask():
    chain, hidden = Chain(), np.eye(5, 7, dtype=bool)
    problem = ji.Problem(chain.forward(), np.ma.masked_array(chain.data + hidden, hidden))
    expected = np.sum(np.asarray(chain.dense(chain.start) - chain.data)[~hidden] ** 2) / 2
    assert problem.misfit(chain.start) == pytest.approx(expected, rel=1e-9)


def test_bad_input():
    chain = Chain()
    forward, holed = chain.forward(), chain.data.copy()
    holed[2, 4] = np.inf
    for options, message in [
        ({"data": chain.data.T}, r"data must have shape \(5, 7\)"),
        ({"data": holed}, r"data\[2, 4\] is inf"),
        ({"noise": 0.0}, "noise must be positive"),
        ({"noise": np.arange(7.0) - 1}, r"noise\[0\] is -1"),
        ({"noise": np.ones(5)}, "noise must broadcast"),
        ({"mask": np.zeros(7, bool)}, "mask hides all"),
        ({"mask": np.full(7, 0.5)}, "mask must be true or false"),
        ({"regularization_weight": 1.0}, "needs a regularizer"),
    ]:
        with pytest.raises(ValueError, match=message):
            ji.Problem(forward, **{"data": chain.data} | options)
    with pytest.raises(ValueError, match="shaped like params"):
        chain.problem().gauss_newton_product(chain.start, jnp.ones(3))
