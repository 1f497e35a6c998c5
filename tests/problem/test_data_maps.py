import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Chain, assert_close

import jaxinv as ji
from jaxinv.problem.data_maps import source_of_each_datum

ROWS, COLUMNS = np.array([0, 2, 2, 1]), np.array([4, 0, 3, 3])


@pytest.mark.parametrize(
    ("observe", "sources"),
    [
        (jnp.log, np.tile(np.arange(5), (3, 1))),
        (lambda d: jnp.log(d[0] - d[1]) * np.arange(1, 6), np.arange(5)),
        (lambda d: d.T.imag.ravel(), np.arange(5).repeat(3)),
        (lambda d: jnp.arctan2(d[ROWS, COLUMNS], 1), COLUMNS),
        (lambda d: d - d[:, :1], None),
        (lambda d: d / jnp.abs(d).max(), None),
        (lambda d: d[:, 1:] - d[:, :-1], None),
        (lambda d: jnp.append(d[0], d[1, 1] * d[1, 3]), None),
    ],
)
def test_the_source_of_each_datum_is_found(observe, sources):
    np.testing.assert_equal(np.asarray(source_of_each_datum(observe, (3, 5))), np.asarray(sources))


def amplitude_and_ratio(data):
    return {"level": jnp.log(jnp.abs(data)) * np.arange(1, 25), "ratio": data[1:3] / data[0]}


@pytest.fixture(scope="module")
def mapped():
    chain, rng = Chain(True, sources=24, receivers=20), np.random.default_rng(0)
    noise = {"level": 0.01 * np.arange(1, 25)[None], "ratio": 0.05}
    clean = amplitude_and_ratio(chain.dense(chain.model))
    data = {name: d + noise[name] * rng.normal(size=d.shape) for name, d in clean.items()}
    mask = {"level": rng.uniform(size=(20, 24)) < 0.9, "ratio": None}
    data["level"] = np.where(mask["level"], data["level"], np.nan)
    problem = ji.Problem(chain.forward(), data, noise=noise, mask=mask, observe=amplitude_and_ratio)

    def by_source(model):
        predicted = amplitude_and_ratio(chain.dense(model))
        level = jnp.where(mask["level"], predicted["level"] - np.nan_to_num(data["level"]), 0)
        ratio = jnp.abs(predicted["ratio"] - data["ratio"])
        return (((level / noise["level"]) ** 2).sum(0) + ((ratio / 0.05) ** 2).sum(0)) / 2

    return chain, problem, by_source


@pytest.mark.long
def test_a_pytree_of_data_and_its_subsets_match_dense_algebra(mapped):
    chain, problem, by_source = mapped
    assert problem.misfit(chain.start) == pytest.approx(float(by_source(chain.start).sum()))
    chosen = np.array([17, 3, 3, 9])
    mix = 6**0.5 * np.eye(24)[:, chosen]
    expected = jax.jit(jax.value_and_grad(lambda m: 6 * by_source(m)[chosen].sum()))(chain.start)
    assert_close(jax.jit(jax.value_and_grad(problem.objective))(chain.start, mix), expected, 1e-8)
    assert_close(problem.misfit_and_gradient(chain.start, mix, chunk_size=3), expected, 1e-8)
    with pytest.raises(ValueError, match=r"observe= must see each source.*ji\.Subset"):
        problem.misfit(chain.start, np.ones((24, 1)))


@pytest.mark.long
def test_an_interval_under_a_data_map_comes_from_each_source(mapped):
    chain, problem, by_source = mapped
    sketch, key = ji.Subset(6, replace=True), jax.random.key(3)
    found = ji.misfit_interval(problem, chain.start, sketch, key=key)
    chosen = np.asarray(sketch.draw(key, 24)).argmax(axis=0)
    assert_close(found.samples, 24 * by_source(chain.start)[chosen], 1e-8)


@pytest.mark.long
@pytest.mark.parametrize("method", [ji.Kaczmarz(3), ji.AdaptiveGaussNewton(ji.Subset(2))])
def test_sampling_fits_mapped_data(mapped, method):
    chain, problem, _ = mapped
    result = ji.invert(problem, chain.start, method)
    assert result.converged
    assert min(record.sample_size or 24 for record in result.history) <= 8
    assert_close(result.model, chain.model, 0.02)
