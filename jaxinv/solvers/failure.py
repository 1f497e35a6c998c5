"""The error of a failed solve, which reaches the host wrapped in JAX's own."""

import contextlib
from collections.abc import Iterator

import equinox as eqx

FAILED_SOLVE = "A linear solve did not converge"


def failed_solve_message(error: BaseException) -> str | None:
    """The solver's own line of the error, if a solve failed."""
    _, found, rest = str(error).partition(FAILED_SOLVE)
    return found + rest.partition("\n")[0] if found else None


@contextlib.contextmanager
def plain_failures() -> Iterator[None]:
    """Raise a failed solve with the solver's message alone."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # A program that ran before raises the second.
        if (message := failed_solve_message(error)) is None:
            raise
        raise eqx.EquinoxRuntimeError(message) from None
