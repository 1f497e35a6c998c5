"""The elimination order of nested dissection, worked out on the host once per grid shape.

A separator splits a box of nodes in four (a cross), or in two (a line) if it is thin or large,
again and again. A box's pivot nodes are its separator, or all its nodes for a leaf. Its boundary
nodes are those around it, and its front is the two together. The fronts of one level are padded to
one size, so that a level is one batch. Crosses take more arithmetic than lines but halve the
number of levels, and levels are what cost memory traffic and compile time.
"""

import functools
from typing import NamedTuple

import numpy as np

LEAF_SIDE, CROSS_SIDE = 5, 200  # the longest sides of a leaf, and of a box that a cross may split

Shape = tuple[int, ...]
Boxes = tuple[np.ndarray, np.ndarray]  # first and one-past-last node of each box: (boxes, 2)


class Level(NamedTuple):
    """Index tables of one level. An index past the end marks padding."""

    pivots: np.ndarray  # (boxes, pivots): node numbers
    boundary: np.ndarray  # (boxes, boundary): node numbers
    entries: np.ndarray  # which of the stencil's flattened coefficients enter at this level
    places: np.ndarray  # (entries,): where they go in the flattened (boxes, front, front) matrices
    from_children: np.ndarray | None  # (children, boxes, child boundary): places in the front


class EliminationTree(NamedTuple):
    levels: tuple[Level, ...]  # leaves first
    order: np.ndarray  # all pivot nodes, level by level, and one padding node
    position: np.ndarray  # of each node in `order`, and of padding last


@functools.lru_cache(maxsize=16)
def elimination_tree(shape: Shape, offsets: tuple[Shape, ...]) -> EliminationTree:
    """The tree for a stencil that couples each node to those at `offsets`."""
    size = shape[0] * shape[1]
    levels: list[Level] = []
    for pivots, boundary in _fronts(shape, offsets):
        front = np.concatenate([pivots, boundary], axis=1)
        from_children = None
        if levels:
            boundaries = np.split(levels[-1].boundary, len(levels[-1].boundary) // len(pivots))
            from_children = np.stack([_locate(child, front, size) for child in boundaries])
        levels.append(
            Level(pivots, boundary, *_couplings(pivots, front, shape, offsets), from_children)
        )

    order = np.concatenate([*(level.pivots.ravel() for level in levels), [size]]).astype(np.int32)
    position = np.zeros(size + 1, np.int32)
    position[order] = np.arange(order.size)
    position[size] = order.size - 1
    return EliminationTree(tuple(levels), order, position)


@functools.lru_cache(maxsize=16)
def front_sizes(shape: Shape, offsets: tuple[Shape, ...]) -> list[tuple[int, int, int]]:
    """For each level of the tree: its boxes, and their pivot and boundary nodes."""
    return [(*pivots.shape, boundary.shape[1]) for pivots, boundary in _fronts(shape, offsets)]


def _fronts(shape: Shape, offsets: tuple[Shape, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    has_corners = any(all(offset) for offset in offsets)
    return [
        (pivots, _boundary_of(boxes, shape, has_corners)) for boxes, pivots in _dissect(shape)[::-1]
    ]


def _dissect(shape: Shape) -> list[tuple[Boxes, np.ndarray]]:
    """Each level's boxes and their pivots, root first. Box i's parent is i modulo the count."""
    boxes = np.zeros((1, 2), int), np.array([shape])
    levels = []
    while (extent := (boxes[1] - boxes[0]).max(axis=0)).max() > LEAF_SIDE:
        children, separators = boxes, []
        axes = np.flatnonzero((extent > LEAF_SIDE) & (1.5 * extent > extent.max())).tolist()
        for axis in axes if extent.max() <= CROSS_SIDE else [int(extent.argmax())]:
            children, separator = _halve(children, axis)
            separators += np.split(_nodes_in(separator, shape), len(separator[0]) // len(boxes[0]))
        levels.append((boxes, _pack(np.concatenate(separators, axis=1), shape)))
        boxes = children
    return [*levels, (boxes, _nodes_in(boxes, shape))]


def _halve(boxes: Boxes, axis: int) -> tuple[Boxes, Boxes]:
    """Both halves of each box, and the lines between them."""
    start, stop = boxes
    middle = (start[:, axis] + stop[:, axis]) // 2
    first_stop, second_start = _moved(stop, axis, middle), _moved(start, axis, middle + 1)
    halves = np.concatenate([start, second_start]), np.concatenate([first_stop, stop])
    return halves, (_moved(start, axis, middle), _moved(stop, axis, middle + 1))


def _moved(corners: np.ndarray, axis: int, to: np.ndarray) -> np.ndarray:
    return np.where(np.arange(2) == axis, to[:, None], corners)


def _number(x: np.ndarray, z: np.ndarray, keep: np.ndarray, shape: Shape) -> np.ndarray:
    """Node numbers; the node count stands for those outside the grid or not kept."""
    keep = keep & (x >= 0) & (x < shape[0]) & (z >= 0) & (z < shape[1])
    return np.where(keep, x * shape[1] + z, shape[0] * shape[1]).astype(np.int32)


def _pack(nodes: np.ndarray, shape: Shape) -> np.ndarray:
    """Sort each row, which moves its padding last, and drop columns that hold only padding."""
    nodes = np.sort(nodes.reshape(len(nodes), -1), axis=1)
    return nodes[:, : (nodes < shape[0] * shape[1]).sum(axis=1).max()]


def _nodes_in(boxes: Boxes, shape: Shape) -> np.ndarray:
    start, stop = boxes
    width, height = (stop - start).max(axis=0)
    x = start[:, 0, None, None] + np.arange(width)[:, None]
    z = start[:, 1, None, None] + np.arange(height)
    inside = (x < stop[:, 0, None, None]) & (z < stop[:, 1, None, None])
    return _pack(_number(x, z, inside, shape), shape)


def _boundary_of(boxes: Boxes, shape: Shape, corners: bool) -> np.ndarray:
    start, stop = boxes
    sides = [
        _nodes_in((_moved(start - reach, axis, line), _moved(stop + reach, axis, line + 1)), shape)
        for axis, reach in enumerate((int(corners), 0))
        for line in (start[:, axis] - 1, stop[:, axis])
    ]
    return _pack(np.concatenate(sides, axis=1), shape)


def _locate(nodes: np.ndarray, table: np.ndarray, size: int) -> np.ndarray:
    """The column of `table` that holds each of `nodes` in the same row, or the table's width."""
    rows = np.arange(len(table))[:, None] * (size + 1)
    keys, wanted = (table + rows).ravel(), nodes + rows
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=keys.size - 1)]
    present = (keys[found] == wanted) & (nodes < size)
    return np.where(present, found % table.shape[1], table.shape[1]).astype(np.int32)


def _couplings(
    pivots: np.ndarray, front: np.ndarray, shape: Shape, offsets: tuple[Shape, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Couplings between pivots and the front. Those to other nodes entered at a lower level."""
    size, width = shape[0] * shape[1], front.shape[1]
    x, z = np.divmod(front, shape[1])
    rows = np.arange(front.size).reshape(front.shape)
    row_is_pivot = np.arange(width) < pivots.shape[1]
    entries, places = [], []
    for index, (dx, dz) in enumerate(offsets):
        column = _locate(_number(x + dx, z + dz, front < size, shape), front, size)
        present = (column < width) & (row_is_pivot | (column < pivots.shape[1]))
        entries.append(index * size + front[present])
        places.append(rows[present] * width + column[present])
    # Padding nodes get a unit diagonal, from a one that follows the coefficients.
    padding = rows[row_is_pivot & (front == size)]
    entries.append(np.full(padding.size, len(offsets) * size))
    places.append(padding * width + padding % width)
    entries, places = np.concatenate(entries), np.concatenate(places)
    order = np.argsort(places)
    return entries[order].astype(np.int32), places[order].astype(np.int32)
