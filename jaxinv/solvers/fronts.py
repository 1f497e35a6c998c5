"""The symbolic phase of the solver in pure JAX: its fronts, and the index tables that fill them.

A front is a dense matrix over its *pivots*, the unknowns that it eliminates, followed by its
*boundary*, the later unknowns that those are coupled to. A *batch* holds fronts that are padded to
one size, and a *level* the batches whose children all lie in the level before.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxinv.compilation import default_platform
from jaxinv.linalg.segments import index_type
from jaxinv.linalg.sparse_matrix import Sparsity
from jaxinv.solvers.batches import Grouping, front_work, group_fronts
from jaxinv.solvers.bisection import Edges, Numbers, depth_of, dissect
from jaxinv.solvers.kernels import Cost
from jaxinv.solvers.ordering import matched_graph


class Placement(NamedTuple):
    """Where the matrix's entries go in one block of all fronts of a batch."""

    entries: Int[np.ndarray, " entries"]  # see `Tree.levels`
    targets: Int[np.ndarray, " entries"]  # their places in the flattened blocks, ascending


class Batch(NamedTuple):
    """The tables of fronts of one size. A boundary's last place is always padding, and so zero."""

    pivots: Int[np.ndarray, "fronts pivots"]  # Padding is one past the last unknown.
    boundary: Int[np.ndarray, "fronts boundary"]  # as places in the padded order of elimination
    # The first row of each child's update, among the rows of all updates of the level before.
    children: Int[np.ndarray, "children fronts"]
    # For each unknown of a front, its place in a child's boundary, or else the last place there.
    in_children: Int[np.ndarray, "children fronts width"]
    left: Placement  # in the pivots' columns
    right: Placement | None  # in the rest of the pivots' rows, unless the matrix is symmetric


class Tree:
    """The fronts of a sparsity pattern. Their sizes are found at once, and their tables on demand.

    The unknowns are the matrix's columns, and `rows[j]` is the row that is eliminated with j.
    """

    def __init__(self, sparsity: Sparsity, symmetric: bool, on_cpu: bool = True) -> None:
        self.sparsity, self.size, self.on_cpu = sparsity, sparsity.size, on_cpu
        self._key = sparsity, symmetric, on_cpu
        self.rows, graph, has_diagonal = matched_graph(sparsity)
        self.symmetric = symmetric and np.array_equal(self.rows, np.arange(self.size))
        links = graph.tocoo()
        edges = np.stack([links.row, links.col]).compress(links.row < links.col, axis=1)
        self.nodes = dissect(self.size, edges, sparsity.lattice)
        # An unknown without a diagonal entry moves up to its highest neighbour's tree node, so that
        # eliminating its neighbours fills the entry.
        fills = ~has_diagonal[links.row] & has_diagonal[links.col]
        np.minimum.at(self.nodes, links.row[fills], self.nodes[links.col[fills]])

        self.depths = depth_of(self.nodes)
        self._boundaries = self._find_boundaries(edges)
        counts = np.bincount(self.nodes, minlength=2 ** len(self._boundaries))
        pivots = [counts[2**depth : 2 ** (depth + 1)] for depth in range(len(self._boundaries))]
        boundaries = [
            np.bincount(keys // self.size, minlength=2**depth)
            for depth, keys in enumerate(self._boundaries)
        ]
        self._groupings = group_fronts(pivots, boundaries, on_cpu)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self._key == other._key

    @functools.cached_property
    def cost(self) -> Cost:
        """With all padding."""
        factors = workspace = work = fronts = waiting = 0
        for layout in self._layouts:
            updates = len(layout.positions) * layout.widest_boundary**2
            for count, pivots, boundary in layout.shapes:
                stored = count * pivots * (2 * pivots + boundary * (1 if self.symmetric else 2))
                workspace = max(workspace, waiting + updates + 3 * count * (pivots + boundary) ** 2)
                factors, fronts = factors + stored, fronts + count
                work += count * float(front_work(pivots, boundary))
            waiting = updates
        return Cost(factors, workspace, work, fronts)

    @functools.cached_property
    def places(self) -> Numbers:
        """The place of each unknown in the order of elimination, whose fronts are padded."""
        places, first = np.zeros(self.size, np.int32), 0
        for layout in self._layouts:
            for batch in layout.batches:
                pivots = layout.pivots.table(batch, self.size).ravel()
                places[pivots[pivots < self.size]] = first + np.flatnonzero(pivots < self.size)
                first += len(pivots)
        return places

    @functools.cached_property
    def diagonal(self) -> Numbers:
        """For each unknown the number of its distinct diagonal entry, or one past the end."""
        rows, columns = self._distinct
        numbers, own = np.full(self.size, len(rows), np.int32), np.flatnonzero(rows == columns)
        numbers[rows[own]] = own
        return numbers

    @functools.cached_property
    def levels(self) -> list[list[Batch]]:
        """From the leaves to the root.

        A placement's `entries` index the array [distinct values, shifted diagonal, 1]. Entries on
        the diagonal are read from its second part, and the diagonal of the padding from its last.
        """
        off_diagonal = np.append(np.not_equal(*self._distinct), np.ones(self.size, bool))
        rows, columns = (np.append(each, np.arange(self.size)) for each in self._distinct)
        # The deeper of an entry's two unknowns is eliminated first, and its front takes the entry.
        firsts = np.where(self.depths[rows] > self.depths[columns], rows, columns)
        depths, levels, below = self.depths[firsts], [], None
        for layout in self._layouts:
            own = np.flatnonzero(off_diagonal & (depths >= layout.top) & (depths < layout.bottom))
            fronts = self._front_of(firsts[own], layout.top)
            slots = (self._slots(layout, fronts, each[own]) for each in (rows, columns))
            entries = np.stack([own, layout.positions[fronts], *slots])
            levels.append(self._batches(layout, below, entries, one=len(rows)))
            below = layout
        return levels

    @functools.cached_property
    def _distinct(self) -> tuple[Numbers, Numbers]:
        """The rows and columns of the distinct entries, after the exchange of rows."""
        rows, columns, _ = self.sparsity.distinct
        return np.argsort(self.rows).astype(np.int32)[rows], columns

    def _find_boundaries(self, edges: Edges) -> list[Numbers]:
        """For each depth, the sorted keys (front · size + unknown) of its subtrees' boundaries."""
        size, nodes = self.size, self.nodes.astype(np.int64)
        edges = edges.compress(nodes[edges[0]] != nodes[edges[1]], axis=1)
        deeper, later = np.where(nodes[edges[0]] > nodes[edges[1]], edges, edges[::-1])
        depths, keys, found = self.depths[deeper], np.zeros(0, np.int64), []
        for depth in reversed(range(self.depths.max() + 1)):
            fronts, unknowns = np.divmod(keys, size)
            inherited = (fronts // 2 * size + unknowns)[self.depths[unknowns] < depth]
            own = (nodes[deeper[depths == depth]] - 2**depth) * size + later[depths == depth]
            keys = np.sort(np.append(inherited, own))
            keys = keys[np.diff(keys, prepend=-1) > 0]
            found.append(keys)
        return found[::-1]

    @functools.cached_property
    def _layouts(self) -> list["_Layout"]:
        layouts, bottom = [], len(self._boundaries)
        for grouping in self._groupings:
            top = grouping.top
            unknowns = np.flatnonzero((self.depths >= top) & (self.depths < bottom))
            fronts = self._front_of(unknowns, top)
            pivots = _Members(np.sort(fronts * self.size + unknowns), self.size, 2**top)
            boundary = _Members(self._boundaries[top], self.size, 2**top)
            layouts.append(_Layout(grouping, bottom, pivots, boundary))
            bottom = top
        return layouts

    def _front_of(self, unknowns: Numbers, top: int) -> Numbers:
        return (self.nodes[unknowns] >> (self.depths[unknowns] - top)).astype(np.int64) - 2**top

    def _batches(
        self, layout: "_Layout", below: "_Layout | None", entries: np.ndarray, one: int
    ) -> list[Batch]:
        """`entries` holds the number, front, row and column of each entry that the level takes."""
        batches, first = [], 0
        for batch, (count, height, boundary) in zip(layout.batches, layout.shapes, strict=True):
            pivots, width = layout.pivots.table(batch, self.size), height + boundary
            members, slots = np.nonzero(pivots == self.size)
            padding = np.full(len(slots), one), first + members, slots, slots
            own = entries.compress((entries[1] >= first) & (entries[1] < first + count), axis=1)
            taken = np.hstack([own, padding]) - np.array([[0], [first], [0], [0]])
            is_left = taken[3] < height
            left = _placement(taken.compress(is_left, axis=1), (count, width, height))
            right = None
            if not self.symmetric:
                shifted = taken.compress(~is_left, axis=1) - np.array([[0], [0], [0], [height]])
                right = _placement(shifted, (count, height, boundary))
            places = self.places[layout.boundary.table(batch, 0, boundary)]
            inheritance = self._inheritance(layout, below, batch, width)
            batches.append(Batch(pivots, places, *inheritance, left, right))
            first += count
        return batches

    def _slots(self, layout: "_Layout", fronts: Numbers, unknowns: Numbers) -> Numbers:
        """The row of `unknowns[i]` in the padded front `fronts[i]`."""
        slots, is_pivot = np.zeros(len(fronts), np.int64), self.depths[unknowns] >= layout.top
        slots[is_pivot] = layout.pivots.locate(fronts[is_pivot], unknowns[is_pivot])
        fronts, unknowns = fronts[~is_pivot], unknowns[~is_pivot]
        slots[~is_pivot] = layout.padded_pivots[fronts] + layout.boundary.locate(fronts, unknowns)
        return slots

    def _inheritance(
        self, layout: "_Layout", below: "_Layout | None", batch: Numbers, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A batch's `children` and `in_children`."""
        if below is None:
            return np.zeros((0, len(batch)), np.int32), np.zeros((0, len(batch), width), np.int32)
        count = 2 ** (below.top - layout.top)
        children = count * batch + np.arange(count)[:, None]
        inherited = below.boundary.table(children.ravel(), -1).reshape(count, len(batch), -1)
        child, member, slot = np.nonzero(inherited >= 0)
        table = np.full((count, len(batch), width), below.widest_boundary - 1, np.int32)
        table[child, member, self._slots(layout, batch[member], inherited[inherited >= 0])] = slot
        dtype = index_type(len(below.positions) * below.widest_boundary**2)
        return (below.positions[children] * below.widest_boundary).astype(dtype), table


def _placement(entries: np.ndarray, shape: tuple[int, int, int]) -> Placement:
    """`entries` holds the number, front, row and column of each."""
    targets = (entries[1] * shape[1] + entries[2]) * shape[2] + entries[3]
    order = np.argsort(targets)
    return Placement(
        entries[0, order].astype(np.int32), targets[order].astype(index_type(math.prod(shape)))
    )


class _Members:
    """The unknowns of each front of a level, as sorted keys: front · size + unknown."""

    def __init__(self, keys: Numbers, size: int, fronts: int) -> None:
        self.keys, self.size = keys, size
        self.starts = np.searchsorted(keys, size * np.arange(fronts + 1))
        self.counts = np.diff(self.starts)

    def locate(self, fronts: Numbers, unknowns: Numbers) -> Numbers:
        """The place of `unknowns[i]` among the members of `fronts[i]`."""
        return np.searchsorted(self.keys, fronts * self.size + unknowns) - self.starts[fronts]

    def table(self, fronts: Numbers, padding: int, width: int | None = None) -> np.ndarray:
        """A row of unknowns for each of these fronts."""
        slots = np.arange(max(self.counts[fronts].max(), 1) if width is None else width)
        table = np.full((len(fronts), len(slots)), padding, np.int32)
        is_real = slots < self.counts[fronts, None]
        table[is_real] = self.keys[(self.starts[fronts, None] + slots)[is_real]] % self.size
        return table


class _Layout:
    """The sizes of a level, which holds the tree's depths from `top` to just above `bottom`."""

    def __init__(
        self, grouping: Grouping, bottom: int, pivots: _Members, boundary: _Members
    ) -> None:
        (self.top, self.batches), self.bottom = grouping, bottom
        self.pivots, self.boundary = pivots, boundary
        self.positions = np.argsort(np.concatenate(self.batches))  # of the fronts in the level
        # The fronts, pivots and boundary places of each batch.
        self.shapes = [
            (
                len(each),
                max(int(pivots.counts[each].max()), 1),
                int(boundary.counts[each].max()) + 1,
            )
            for each in self.batches
        ]
        counts, heights, boundaries = np.transpose(self.shapes)
        self.padded_pivots = heights.repeat(counts)[self.positions]  # of each front
        self.widest_boundary = int(boundaries.max())


def tree_of(sparsity: Sparsity, symmetric: bool) -> Tree:
    """For the default device. The latest trees are kept, so each pattern is analyzed once."""
    return _kept_tree(sparsity, symmetric, default_platform() == "cpu")


_kept_tree = functools.lru_cache(maxsize=16)(Tree)
