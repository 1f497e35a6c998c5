import itertools

import jax
import numpy as np
import pytest
import scipy.stats

import jaxinv as ji

# ε, δ; Theorems 1a and 2a; Theorem 4, sufficient, and necessary for ranks 10 and 100; Theorem 5
TABLE = [
    (0.2, 0.2, 461, 346, 37, 4, 1, 33),
    (0.1, 0.1, 2397, 1798, 320, 32, 4, 337),
    (0.05, 0.3, 6071, 4554, 239, 24, 3, 200),
    (0.1, 0.3, 1518, 1139, 64, 7, 1, 44),
    (0.1, 0.01, 4239, 3179, 1023, 103, 11, 1141),
]
TRIALS = 2000


def estimates(matrix, sketch):
    def one(key):
        probes = sketch.draw(key, len(matrix))
        return (probes * (matrix @ probes)).sum()

    return np.asarray(jax.lax.map(one, jax.random.split(jax.random.key(0), TRIALS)))


def is_at_most(failures, probability):
    """Whether so many failures are plausible if each trial fails with that probability."""
    return failures.sum() <= scipy.stats.binom.ppf(0.999, failures.size, probability)


def definite_matrix(dimension, rank):
    factor = np.random.default_rng(0).normal(size=(dimension, rank))
    return factor @ factor.T


@pytest.mark.parametrize("row", TABLE)
def test_reference_sample_sizes(row):
    accuracy = row[:2]
    assert row[2:] == (
        ji.trace.two_sided_size(*accuracy, "gaussian"),
        ji.trace.two_sided_size(*accuracy, "rademacher"),
        ji.trace.sample_size(*accuracy, side="lower"),
        ji.trace.necessary_size(*accuracy, rank=10),
        ji.trace.necessary_size(*accuracy, rank=100),
        ji.trace.sample_size(*accuracy, side="upper"),
    )


def test_the_necessary_size_is_the_least_that_serves_the_identity():
    assert ji.trace.necessary_size(0.1, 0.1, "upper", rank=100) == 4
    sizes = np.arange(1, 3000)
    for epsilon, delta, rank in itertools.product((0.05, 0.2), (0.01, 0.2), (3, 10, 100, 10**4)):
        estimate = scipy.stats.gamma(sizes * rank / 2, scale=2 / (sizes * rank))
        misses = {"lower": estimate.cdf(1 - epsilon), "upper": estimate.sf(1 + epsilon)}
        for side, miss in misses.items():
            assert (
                ji.trace.necessary_size(epsilon, delta, side, rank=rank) == sizes[miss <= delta][0]
            )


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_sided_bounds_hold_and_are_sharp(side):
    def failures(matrix, size):
        errors = estimates(matrix, ji.Gaussian(size)) / np.trace(matrix) - 1
        return errors < -0.2 if side == "lower" else errors > 0.2

    for rank in (1, 5):
        assert is_at_most(
            failures(definite_matrix(8, rank), ji.trace.sample_size(0.2, 0.05, side)), 0.05
        )
    necessary = ji.trace.necessary_size(0.2, 0.05, side, rank=4)
    assert is_at_most(failures(np.eye(4), necessary), 0.05)
    assert not is_at_most(failures(np.eye(4), necessary // 2), 0.05)


@pytest.mark.parametrize(
    ("probes", "specific", "replace"),
    [
        *itertools.product(["gaussian", "rademacher"], [False, True], [False]),
        *itertools.product(["subset"], [True], [False, True]),
    ],
)
@pytest.mark.long
@pytest.mark.compute_bound
def test_two_sided_bounds_hold(probes, specific, replace):
    matrix = definite_matrix(60, 30 if specific else 1)
    constant = ji.trace.matrix_constant(matrix, probes) if specific else None
    dimension = 60 if probes == "subset" and not replace else None
    size = ji.trace.two_sided_size(
        0.2, 0.2, probes, constant=constant, dimension=dimension, replace=replace
    )
    sketch = {"gaussian": ji.Gaussian(size), "rademacher": ji.Rademacher(size)}.get(probes)
    errors = estimates(matrix, sketch or ji.Subset(size, replace=replace)) / np.trace(matrix) - 1
    assert np.mean(np.abs(errors) > 0.2) <= 0.2


def test_matrix_specific_sizes_by_hand_and_where_they_degenerate():
    matrix = np.array([[2.0, 1], [1, 4]])
    constants = [ji.trace.matrix_constant(matrix, p) for p in ("gaussian", "rademacher", "subset")]
    assert constants == pytest.approx([(3 + 2**0.5) / 6, 1 / 4, 2 / 3])
    # c = ln(10) / 0.04 = 57.56
    assert ji.trace.two_sided_size(0.2, 0.2, "gaussian", constant=0.5) == 231
    assert ji.trace.two_sided_size(0.2, 0.2, "rademacher", constant=0.5) == 58
    assert ji.trace.two_sided_size(0.2, 0.2, "subset", constant=2, replace=True) == 116
    assert ji.trace.two_sided_size(0.2, 0.2, "subset", constant=2, dimension=100) == 55
    assert ji.trace.two_sided_size(0.2, 0.2, dimension=100) == 100
    for probes, matrix in (("rademacher", np.diag([0.0, 1, 5])), ("subset", np.ones((3, 3)))):
        constant = ji.trace.matrix_constant(matrix, probes)
        assert ji.trace.two_sided_size(0.1, 0.1, probes, constant=constant, dimension=3) == 1


@pytest.mark.parametrize(
    "sketch",
    [
        ji.Gaussian(3),
        ji.Rademacher(3),
        ji.Subset(5),
        ji.Subset(5, replace=True),
        ji.Subset(5, probabilities=np.arange(1.0, 10)),
    ],
)
def test_variance_formulas(sketch):
    matrix = definite_matrix(9, 4)
    squares = (estimates(matrix, sketch) - np.trace(matrix)) ** 2
    assert abs(squares.mean() - ji.trace.variance(matrix, sketch)) <= 4 * scipy.stats.sem(squares)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ji.trace.sample_size(10, 0.1), "epsilon must be a fraction strictly between"),
        (lambda: ji.trace.two_sided_size(0.1, 0.0), "delta must be a fraction"),
        (lambda: ji.trace.sample_size(0.1, 0.1, side="both"), "'lower' or 'upper'"),
        (lambda: ji.trace.two_sided_size(0.1, 0.1, "subset"), "Pass constant="),
        (lambda: ji.trace.necessary_size(0.1, 0.1, rank=0), "rank"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
