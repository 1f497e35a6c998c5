"""Counting the solves of compiled code that the library did not write, loops included."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

# JAX keeps separate programs for each value, so those of built-in methods hold no callback.
_is_counting = jax.make_user_context(False)


@dataclasses.dataclass
class Tally:
    solves: int = 0


_open_tallies: list[Tally] = []


@contextlib.contextmanager
def counting() -> Iterator[Tally]:
    """Counts the solves of the code inside. The tally is complete once the block has ended."""
    _open_tallies.append(tally := Tally())
    try:
        with _is_counting(True):
            yield tally
        jax.effects_barrier()
    finally:
        _open_tallies.pop()


def tallied(columns: Array) -> Array:
    """The result of a solve, unchanged. Each column that is not zero counts as one solve."""
    if not _is_counting.value:
        return columns

    def count(_: object, columns: Array) -> Array:
        jax.debug.callback(_add, jnp.any(columns.reshape(-1, columns.shape[-1]) != 0, axis=0).sum())
        return columns

    # As a solve with the identity matrix, it runs again for each tangent and each adjoint.
    return jax.lax.custom_linear_solve(lambda x: x, columns, count, symmetric=True)


def _add(solves: Array) -> None:
    for tally in _open_tallies:
        tally.solves += int(solves)
