"""Products of a sparse matrix with many columns, on rows that are cut into slices of one length.

A scatter of each entry's products would write them all to memory first, and so would its transpose.
In this form (ELLPACK) XLA fuses both, like a stencil's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from jaxinv.linalg.broadcast import broadcast_columns
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.segments import segment_sum, take

LENGTH = 8


class Slices(NamedTuple):
    rows: Int[np.ndarray, " slices"]
    entries: Int[np.ndarray, "length slices"]  # Fillers have distinct numbers past the end.
    columns: Int[np.ndarray, "length slices"]


def sliced(rows: np.ndarray, columns: np.ndarray) -> Slices:
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
    room = counts + -counts % LENGTH
    places = np.arange(len(rows)) + (np.cumsum(room - counts) - (room - counts))[rows[order]]
    entries = len(rows) + np.arange(room.sum(), dtype=np.int32)
    entries[places] = order
    entries = entries.reshape(-1, LENGTH).T
    # A filler reads a column that its row reads anyway, so it spreads no NaN.
    read = columns[np.where(entries < len(rows), entries, entries[0])]
    return Slices(rows[entries[0]], entries, read)


def sliced_product(
    slices: Slices, values: Inexact[Array, " entries"], block: Inexact[Array, "size width"]
) -> Inexact[Array, "size width"]:
    entries = opaque(jnp.asarray(slices.entries))
    padded = values.at[entries].get(mode="fill", fill_value=0, unique_indices=True)
    factors = broadcast_columns(list(padded), block.shape[1])
    terms = [factor * take(block, own) for factor, own in zip(factors, slices.columns, strict=True)]
    return segment_sum(sum(terms[1:], terms[0]), slices.rows, len(block))
