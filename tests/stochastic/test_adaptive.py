import jax
import numpy as np
import pytest
from helpers import Chain, assert_close

import jaxinv as ji
from jaxinv import compilation


@pytest.mark.long
@pytest.mark.compute_bound
def test_the_reference_problem_over_ten_seeds():
    ratios, solves, errors = [], [], []
    for seed in range(10):
        noise_key, sample_key = jax.random.split(jax.random.key(seed))
        example = ji.examples.dc_square(noise_key)
        problem = example.problem
        result = ji.invert(problem, example.start, ji.AdaptiveGaussNewton(), key=sample_key)
        assert result.converged
        ratios.append(2 * float(problem.misfit(result.params)) / (126 * 3969))
        solves.append(result.solves)
        errors.append(example.model_error(result.model))
    assert (problem.forward.source_count, problem.rank) == (3969, 125)
    assert sum(ratio <= 1.2 for ratio in ratios) >= 9
    assert np.median(solves) <= 1500  # The manual gives 1,413, for other keys.
    assert max(solves) <= 1800
    assert max(errors) <= 0.65


@pytest.mark.long
def test_a_sampled_test_certifies_the_stop_and_keys_reproduce_runs():
    chain = Chain(sources=3000, receivers=8)
    problem, method = chain.problem(compress=False), ji.AdaptiveGaussNewton(sketch=ji.Gaussian(8))
    first, again, other = (
        ji.invert(problem, chain.start, method, key=jax.random.key(seed)) for seed in (0, 0, 1)
    )
    assert first.converged
    assert not first.history[-1].exact
    assert first.solves < 2 * 3000  # the cost of one exact gradient
    assert np.mean((chain.dense(first.model) - chain.data) ** 2) <= 1.2 * chain.noise**2
    assert_close(again.model, first.model, 0)
    assert not np.array_equal(other.model, first.model)


def test_the_sample_grows_to_the_exact_data_before_a_stall_is_declared():
    chain = Chain(sources=30, rank=3)
    method = ji.AdaptiveGaussNewton(sketch=ji.Gaussian(1))
    result = ji.invert(chain.problem(), chain.start, method, target=0.1)
    sizes = [record.sample_size for record in result.history]
    assert result.status == "stalled"
    assert sizes == sorted(sizes)
    assert set(sizes) == {1, 2, 3}
    assert result.history[-1].exact


@pytest.mark.long
def test_a_high_regularization_weight_does_not_inflate_the_sample():
    penalty = ji.TotalVariation(ji.Grid((16, 16), 1 / 16))
    example = ji.examples.dc_square(
        jax.random.key(0), cells=16, regularizer=penalty, compress=False
    )
    method = ji.AdaptiveGaussNewton(sketch=ji.Gaussian(8))
    result = ji.invert(example.problem, example.start, method, target=3)
    assert result.converged
    assert len(result.history) > 6
    assert result.history[-1].sample_size <= 32


def test_new_keys_data_and_targets_cause_no_new_trace():
    chain = Chain(sources=30, rank=2)
    forward, counts = ji.ForwardModel(chain.operator, chain.sources, chain.receivers), []
    for seed in range(3):
        problem = ji.Problem(forward, chain.data + 1e-5 * seed, noise=1e-3 * (1 + seed / 10))
        method, key = ji.AdaptiveGaussNewton(sketch=ji.Gaussian(1)), jax.random.key(seed)
        ji.invert(problem, chain.start + seed / 10, method, key=key, target=0.1 + seed / 100)
        counts.append(compilation._programs.traces)
    assert counts[0] == counts[2]


@pytest.mark.long
def test_new_weights_compile_nothing_and_a_growing_sample_compiles_once_a_width():
    chain, compiled = Chain(sources=64, receivers=3), []
    forward = chain.forward(reciprocity=False)

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details["fun_name"])

    def sizes(weight):
        options = {"regularizer": jax.numpy.var, "regularization_weight": weight, "compress": False}
        method = ji.AdaptiveGaussNewton(sketch=ji.Gaussian(16), decrease=1e-9)
        result = ji.invert(chain.problem(forward, **options), chain.start, method, target=0)
        return [record.sample_size for record in result.history]

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first, count = sizes(1.0), len(compiled)
        sizes(2.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiled) == count
    assert sum("gauss_newton_direction" in name for name in compiled) == len(set(first)) == 3
    assert len(first) > 4


def test_bad_settings():
    with pytest.raises(ValueError, match="decrease"):
        ji.AdaptiveGaussNewton(decrease=1.5)
    with pytest.raises(ValueError, match="delta"):
        ji.StoppingTest(delta=1.0)
