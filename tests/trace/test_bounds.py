import pytest

import jaxinv as ji


@pytest.mark.parametrize(
    ("epsilon", "delta", "lower", "upper"),
    [
        (0.2, 0.2, 37, 33),
        (0.1, 0.1, 320, 337),
        (0.05, 0.3, 239, 200),
        (0.1, 0.3, 64, 44),
        (0.1, 0.01, 1023, 1141),
    ],
)
def test_reference_sample_sizes(epsilon, delta, lower, upper):
    assert ji.trace.sample_size(epsilon, delta, side="lower") == lower
    assert ji.trace.sample_size(epsilon, delta, side="upper") == upper
