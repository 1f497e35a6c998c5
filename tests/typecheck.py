"""Checks the package's annotations, axis names included, on the calls that tests make."""

import math

import jaxtyping
from beartype import BeartypeConf, beartype

# As for static checkers, an int may stand for a float.
with_checks = beartype(conf=BeartypeConf(is_pep484_tower=True))
remaining = math.inf


def allow(count):
    """Stop after so many more checks. A call takes one for its arguments and one for its result."""
    global remaining
    remaining = count
    jaxtyping.config.update("jaxtyping_disable", count <= 0)


def check(function):
    # An inner function is wrapped each time that it is defined, which takes milliseconds.
    if remaining < math.inf and "<locals>" in function.__qualname__:
        return function
    checked = with_checks(function)

    def counted(*args, **kwargs):
        if remaining < math.inf:
            allow(remaining - 1)
        return checked(*args, **kwargs)

    return counted
