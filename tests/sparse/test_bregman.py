import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_array

import jaxinv as ji
from jaxinv.sparse import AbstractFrame, Blocks, bregman

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("complex_", "weighted", "noise"), [(0, 0, None), (0, 1, None), (1, 1, 0.05)]
)
def test_steps_are_the_papers(complex_, weighted, noise):
    rng = np.random.default_rng(0)
    A, b = random_array(rng, (30, 12), complex_), random_array(rng, 30, complex_)
    z = x = signs = np.zeros(12)
    course, threshold = [x], None
    for k in range(1, 11):
        residual = A @ x - b
        gradient, size = A.conj().T @ residual, np.linalg.norm(residual)
        signs = signs + gradient / np.abs(gradient)
        step = size**2 / np.linalg.norm(gradient) ** 2 * (1 - (noise or 0) * 30**0.5 / size)
        z = z - step * (np.abs(signs) / k if weighted else 1) * gradient
        threshold = threshold or 0.1 * np.abs(z).max()
        x = z / np.abs(z) * np.maximum(np.abs(z) - threshold, 0)
        course.append(x)
    options = {"weighted": bool(weighted), "noise": noise, "track": [3, 7], "keep_iterates": True}
    result = bregman(A, b, max_steps=10, **options)
    assert_close(result.iterates, np.array(course), 1e-8)
    assert_close(result.tracked, np.array(course)[:, [3, 7]], 1e-8)


@pytest.mark.long
def test_the_weighted_increment_ends_the_stall_of_the_reference_set_up():
    def median_error(blocks, weighted):
        @jax.jit
        def error(key):
            problem_key, noise_key, key = jax.random.split(key, 3)
            example = ji.examples.random_cosines(problem_key, blocks=blocks)
            b = example.noisy_data(noise_key, 0.06)[0]
            options = {"block_size": 512, "max_steps": 150, "weighted": weighted}
            found = bregman(example.operator, b, key=key, like=example.truth, **options)
            return example.model_error(found.value)

        return np.median([error(key) for key in jax.random.split(KEY, 5)])

    assert 0.044 <= median_error(5, False) <= 0.054
    assert median_error(5, True) <= 0.032
    assert median_error(50, True) <= 0.02


class Haar(AbstractFrame):
    def analyze(self, image):
        return jnp.stack([image[::2] + image[1::2], image[::2] - image[1::2]]) / 2**0.5


def test_blocks_sketches_and_a_frame_of_ones_own_recover_a_sparse_signal():
    matrix = jax.random.normal(KEY, (30, 64))
    truth = np.repeat(1.0 * (np.arange(32) % 11 == 3), 2)
    b, options = matrix @ truth, {"frame": Haar(64), "max_steps": 3000, "threshold": 10}

    def draw(key):
        rows = jax.random.choice(key, 30, (10,), replace=False)
        return (lambda x: matrix[rows] @ x), b[rows]

    for result in (
        bregman(Blocks(draw), **options),
        bregman(matrix, b, sketch=ji.Gaussian(10), **options),
        bregman(matrix, b, block_size=10, **options),
    ):
        assert_close(result.value, truth, 1e-3)
        assert result.status == "completed"


def test_zero_data_and_zero_residuals_stay_finite():
    identity, b = np.eye(4), np.arange(4.0)
    assert bregman(identity, 0 * b).status == "target_reached"
    assert not bregman(identity, 0 * b, block_size=2, weighted=True).value.any()
    assert bregman(0 * identity, b).status == "breakdown"
    result = bregman(identity, b)
    assert result.status == "target_reached"
    assert_close(result.value, b, 1e-14)


def test_bad_input_is_named():
    for options, message in [
        ({"block_size": 5}, "has only 4"),
        ({"track": [4]}, "among the 4 coefficients"),
        ({"threshold": -1}, "threshold"),
        ({"noise": np.ones(4)}, "one number"),
        ({"frame": ji.sparse.DCT(5)}, r"shape \(5,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            bregman(np.eye(4), np.ones(4), **options)
