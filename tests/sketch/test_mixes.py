import jax
import numpy as np
import pytest
import scipy.stats
from helpers import Chain, assert_close

import jaxinv as ji

SKETCHES = [ji.Gaussian(2), ji.Rademacher(2), ji.Subset(2), ji.Subset(2, replace=True)]
RNG = np.random.default_rng(0)
WEIGHTINGS = {
    "factored": ({"noise": np.outer(1 + RNG.random(5), 1 + RNG.random(7))}, SKETCHES),
    "masked": ({"noise": 1 + RNG.random((5, 7)), "mask": RNG.random((5, 7)) < 0.7}, SKETCHES[2:]),
}


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.long
def test_misfits_and_gradients_are_unbiased(weighting):
    chain, (options, sketches) = Chain(complex_=True), WEIGHTINGS[weighting]
    problem = chain.problem(**options)

    def exact(model):
        residual = options.get("mask", 1) * (chain.dense(model) - chain.data) / options["noise"]
        return (abs(residual) ** 2).sum() / 2

    expected = np.append(*jax.jit(jax.value_and_grad(exact))(chain.start))
    sampled = jax.jit(jax.vmap(jax.value_and_grad(problem.misfit), (None, 0)))
    for sketch in sketches:
        keys = jax.random.split(jax.random.key(0), 3000)
        samples = np.column_stack(sampled(chain.start, jax.vmap(sketch.draw, (0, None))(keys, 7)))
        assert (np.abs(samples.mean(axis=0) - expected) <= 4 * scipy.stats.sem(samples)).all()


def test_a_biasing_sketch_is_refused_also_under_jit():
    chain = Chain()
    problem, mix = chain.problem(**WEIGHTINGS["masked"][0]), np.ones((7, 2))
    with pytest.raises(ValueError, match=r"bias.*ji.Subset"):
        ji.invert(problem, chain.start, ji.SA(ji.Rademacher(2)))
    with pytest.raises(Exception, match=r"bias.*ji.Subset"):
        jax.block_until_ready(jax.jit(problem.misfit)(chain.start, mix))


def test_subsets_without_replacement_repeat_no_source():
    mix = ji.Subset(6).draw(jax.random.key(0), 6)
    assert_close(mix @ mix.T, np.eye(6), 1e-15)
    with pytest.raises(ValueError, match="replace=True"):
        ji.Subset(7).draw(jax.random.key(0), 6)


def test_truncated_svd_keeps_the_leading_singular_values():
    data = Chain(complex_=True).data
    kept = data @ ji.TruncatedSVD(3, data).draw(jax.random.key(0), 7)
    assert_close(np.linalg.norm(kept, axis=0), np.linalg.svdvals(data)[:3], 1e-12)


@pytest.mark.parametrize(
    "sketch", [ji.Gaussian, ji.Subset, lambda k: ji.TruncatedSVD(k, np.eye(2))]
)
def test_a_size_below_one_is_refused(sketch):
    with pytest.raises(ValueError, match="sample size must be a whole number of at least 1"):
        sketch(0)
