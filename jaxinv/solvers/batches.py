"""Grouping the nodes of a dissection tree into few batches of dense fronts of one size.

Every batch adds kernels to compile and to launch. So successive depths of the tree are merged into
one level of larger fronts, and a level's fronts are padded to a few sizes, for as long as the
added work costs less than another batch would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Costs are counted in values that are moved through memory.
FLOPS_PER_VALUE = 50
COST_OF_STORING = 10  # Every solve reads the factors again.
# Another batch must save SAVING_FACTOR · cost^SAVING_POWER. Small problems spend most of their time
# compiling, so that is a fifth of the whole cost on 65² unknowns, and a fiftieth on 49³.
SAVING_FACTOR, SAVING_POWER = 20, 0.7
# It must also save at least this. An accelerator moves as much in the time that a launch takes.
LEAST_SAVING, LEAST_SAVING_ON_ACCELERATOR = 1e6, 1e7
MOST_MERGED_DEPTHS = 4  # A front gathers from each of its children, whose number doubles a depth.

Counts = Int[np.ndarray, "_"]


class Grouping(NamedTuple):
    """One level. Its fronts are the tree's nodes at the depth `top`, numbered from 0."""

    top: int  # Each front also eliminates its descendants down to the next level.
    batches: list[Counts]  # the fronts of each


def group_fronts(
    pivots: Sequence[Counts], boundaries: Sequence[Counts], on_cpu: bool
) -> list[Grouping]:
    """The cheapest levels, from the leaves to the root.

    Args:
        pivots: for each depth from the root's, the number of unknowns in each tree node.
        boundaries: likewise, the number of later unknowns that each node's subtree touches.
        on_cpu: otherwise arithmetic is cheaper, and small problems get fewer, larger fronts.
    """
    depths = len(pivots)
    unpadded = sum(_cost(p, b, 2).sum() for p, b in zip(pivots, boundaries, strict=True))
    least = LEAST_SAVING if on_cpu else LEAST_SAVING_ON_ACCELERATOR
    overhead = max(least, SAVING_FACTOR * float(unpadded) ** SAVING_POWER)
    # For each depth, the cost and the levels of the best grouping of all that lies from there down.
    best: dict[int, tuple[float, list[Grouping]]] = {depths: (0.0, [])}
    for top in reversed(range(depths)):
        merged, choices = np.zeros(2**top, int), []
        for below in range(top + 1, depths + 1):
            merged = merged + pivots[below - 1].reshape(2**top, -1).sum(axis=1)
            if below == depths or below - top <= MOST_MERGED_DEPTHS:
                children = 0 if below == depths else 2 ** (below - top)
                sizes = np.stack([merged, boundaries[top]])
                cost, batches = _split(np.arange(2**top), sizes, children, overhead)
                choices.append((best[below][0] + cost, [*best[below][1], Grouping(top, batches)]))
        best[top] = min(choices, key=lambda choice: choice[0])
    return best[0][1]


def front_work(pivots: np.ndarray | int, boundary: np.ndarray | int) -> np.ndarray | float:
    """The multiplications that invert a front's pivot block and form its Schur complement."""
    return 4 / 3 * pivots * pivots * pivots + 1.0 * pivots * boundary * (pivots + boundary)


def _cost(pivots: Counts, boundary: Counts, children: int) -> Float[np.ndarray, "_"]:
    stored = 1.0 * pivots * (pivots + boundary)
    assembly = (2 + children / 3) * (1.0 * pivots + boundary) ** 2
    return assembly + COST_OF_STORING * stored + 2 * front_work(pivots, boundary) / FLOPS_PER_VALUE


def _split(
    fronts: Counts, sizes: Int[np.ndarray, "2 _"], children: int, overhead: float
) -> tuple[float, list[Counts]]:
    """The cost and the batches of these fronts, which are split by size wherever that pays."""

    def running_costs(order: Counts) -> np.ndarray:
        """The cost of the first front, of the first two in one batch, and so on."""
        largest = np.maximum.accumulate(sizes[:, order], axis=1)
        return _cost(largest[0], largest[1], children) * np.arange(1, len(order) + 1)

    whole, splits = float(running_costs(fronts)[-1]), []
    pivots, boundary = sizes[:, fronts]
    for key in (pivots, boundary, _cost(pivots, boundary, children)) if len(fronts) > 1 else ():
        order = fronts[np.argsort(key, kind="stable")]
        totals = running_costs(order)[:-1] + running_costs(order[::-1])[-2::-1]
        splits.append((totals.min(), np.split(order, [totals.argmin() + 1])))
    cost, parts = min(splits, key=lambda split: split[0], default=(whole, []))
    if cost + overhead >= whole:
        return whole + overhead, [np.sort(fronts)]
    first, second = (_split(part, sizes, children, overhead) for part in parts)
    return first[0] + second[0], first[1] + second[1]
