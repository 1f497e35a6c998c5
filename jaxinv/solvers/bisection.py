"""Nested dissection of a graph into a balanced binary tree.

The tree's nodes are numbered as in a heap: the root is 1, and the children of t are 2t and 2t + 1.
Each unknown belongs to one tree node, as part of a separator or of a leaf. The solver in pure JAX
needs the tree's balance, since it eliminates the fronts of one depth side by side.
"""

import itertools
import math

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxinv.solvers.matching import vertex_cover

LEAF_SIZE = 16  # the mean number of unknowns at which the parts are no longer split

Edges = Int[np.ndarray, "2 _"]  # Each pair of neighbours is listed once.
Numbers = Int[np.ndarray, "_"]


def dissect(size: int, edges: Edges, lattice: tuple[int, ...] | None) -> Numbers:
    """The tree node of each unknown.

    Args:
        lattice: that of `Sparsity`. Planes split a grid, and METIS any other graph.
    """
    nodes, parts = np.ones(size, np.int32), 1
    remaining = np.arange(size, dtype=np.int32)  # the unknowns outside all separators, part by part
    while len(remaining) > LEAF_SIZE * parts:
        starts = np.flatnonzero(np.diff(nodes[remaining], prepend=0))
        is_second = np.zeros(size, bool)
        if lattice is None:
            is_second[remaining] = _metis_halves(size, edges, remaining, starts)
        else:
            is_second[remaining] = _lattice_halves(lattice, remaining, starts)
        cut = edges[:, is_second[edges[0]] != is_second[edges[1]]]
        separates = np.zeros(size, bool)
        separates[vertex_cover(*np.where(is_second[cut[0]], cut[::-1], cut))] = True
        remaining = remaining[~separates[remaining]]
        nodes[remaining] = 2 * nodes[remaining] + is_second[remaining]
        remaining, parts = remaining[np.argsort(nodes[remaining], kind="stable")], 2 * parts
        edges = edges.compress(~(separates[edges[0]] | separates[edges[1]]), axis=1)
    return nodes


def depth_of(nodes: Numbers) -> Numbers:
    return np.frexp(nodes)[1] - 1


def _lattice_halves(
    lattice: tuple[int, ...], remaining: Numbers, starts: Numbers
) -> Bool[np.ndarray, "_"]:
    """Whether each unknown lies beyond the middle of its part's longest side."""
    points = np.column_stack(np.unravel_index(remaining % math.prod(lattice), lattice))
    lowest, highest = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    axes, counts = (highest - lowest).argmax(axis=1), np.diff(starts, append=len(points))
    middles = (lowest + highest)[np.arange(len(starts)), axes] // 2
    return points[np.arange(len(points)), axes.repeat(counts)] > middles.repeat(counts)


def _metis_halves(
    size: int, edges: Edges, remaining: Numbers, starts: Numbers
) -> Bool[np.ndarray, "_"]:
    """The side of each unknown, in an even split of its part that cuts few edges."""
    import pymetis

    places = np.zeros(size, np.int32)
    places[remaining] = np.arange(len(remaining))
    ends = places[np.hstack([edges, edges[::-1]])]
    graph = scipy.sparse.csr_array(
        (np.ones(ends.shape[1], bool), tuple(ends)), (len(remaining),) * 2
    )
    rows, columns = (
        np.asarray(a, pymetis.zero_copy_dtype()) for a in (graph.indptr, graph.indices)
    )
    sides = np.zeros(len(remaining), bool)
    for start, stop in itertools.pairwise([*starts.tolist(), len(remaining)]):
        if rows[start] == rows[stop]:  # METIS refuses a graph without edges.
            sides[(start + stop) // 2 : stop] = True
            continue
        own = rows[start : stop + 1] - rows[start], columns[rows[start] : rows[stop]] - start
        sides[start:stop] = pymetis.part_graph(2, pymetis.CSRAdjacency(*own)).vertex_part
    return sides
