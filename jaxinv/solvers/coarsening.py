"""Ever coarser copies of a stencil: linear interpolation, and coarse matrices that keep phase."""

import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.linalg.columns import divide
from jaxinv.linalg.stencil import Offset, Stencil, along_axis, opposite
from jaxinv.trees import replaced

STEPS = (-1, 0, 1)
# Cells are merged if they are at most this many times as long as the shortest of their level.
MERGED_LENGTH = 1.7
# A level keeps at most this share of the nodes of the level above, so the work is O(n).
KEPT_SHARE = 0.7
# A polynomial in (kh)² that scales the correction of the coarse masses. It is one in the limit of
# small cells. The other terms are fitted, to spread the phase error evenly over the directions.
PHASE_FIT, MOST_FITTED = (-0.1, -0.15, 1.0), 1.8

NodePositions = tuple[tuple[float, ...], ...]


class StackedStencil(eqx.Module):
    """A stencil whose coefficients lie in one array, of shape (3, ..., 3, *nodes).

    XLA compiles a kernel for each array that it writes. With an array for each offset, as in
    `Stencil`, the levels of a 3-D cycle would take several times as long to compile.
    """

    stack: Array
    offsets: tuple[Offset, ...] = eqx.field(static=True)  # of the coefficients that may be nonzero
    coordinates: NodePositions = eqx.field(static=True)

    @classmethod
    def of(cls, stencil: Stencil) -> "StackedStencil":
        ndim, couplings = len(stencil.shape), stencil.couplings()
        zero = jnp.zeros(stencil.shape, stencil.dtype)
        stack = jnp.stack([couplings.get(offset, zero) for offset in _all_offsets(ndim)])
        stack = stack.reshape((3,) * ndim + stencil.shape)
        # A `Stencil` may hold any value for a neighbour that lies off the grid.
        for axis, count in enumerate(stencil.shape):
            neighbour = along_axis(np.array(STEPS), axis, 2 * ndim) + along_axis(
                np.arange(count), ndim + axis, 2 * ndim
            )
            stack = jnp.where((neighbour >= 0) & (neighbour < count), stack, 0)
        return cls(stack, stencil.offsets, stencil.coordinates)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates))

    def as_stencil(self, symmetric: bool) -> Stencil:
        offsets = [o for o in self.offsets if not symmetric or o >= opposite(o)]
        coefficients = {o: self.stack[tuple(step + 1 for step in o)] for o in offsets}
        return Stencil(coefficients, symmetric=symmetric, coordinates=self.coordinates)

    def diagonal(self) -> Array:
        return self.stack[(1,) * len(self.shape)]

    def row_norms(self) -> Array:
        """The sum of the absolute values in each row."""
        return jnp.abs(self.stack).reshape(-1, *self.shape).sum(axis=0)

    def apply(self, fields: Array) -> Array:
        """The product with an array of shape (*nodes, columns)."""
        # XLA vectorizes slices of one padded array far better than a shift for each neighbour.
        padded, terms = jnp.pad(fields, [(1, 1)] * len(self.shape) + [(0, 0)]), []
        for offset in self.offsets:
            index = tuple(step + 1 for step in offset)
            window = (slice(start, start + n) for start, n in zip(index, self.shape, strict=True))
            terms.append(self.stack[index][..., None] * padded[*window])
        return sum(terms[1:], start=terms[0])

    def transpose(self) -> "StackedStencil":
        stack, ndim = self.stack, len(self.shape)
        for axis in range(ndim):
            # The coefficients that wrap round are those of neighbours off the grid, which are zero.
            parts = zip(jnp.split(stack, 3, axis), STEPS, strict=True)
            moved = [jnp.roll(part, step, ndim + axis) for part, step in parts]
            stack = jnp.concatenate(moved[::-1], axis)
        offsets = tuple(sorted(map(opposite, self.offsets)))
        return StackedStencil(stack, offsets, self.coordinates)

    def squared_phases(self, axis: int) -> Array:
        """About (kh)² at each node, where k is the wavenumber and h the cell's width on `axis`."""
        slabs = jnp.moveaxis(self.stack, axis, 0).reshape(3, -1, *self.shape).sum(axis=1)
        return divide(2 * slabs.sum(axis=0), slabs[0] + slabs[2])

    def coarsened(self, symmetric: bool) -> "StackedStencil":
        """PᵀAP, where P is `prolong`, with its masses partly lumped. It is formed axis by axis.

        Waves on Galerkin's matrix run too fast, by 10% at four points a wavelength. A third or so
        of the mass that couples two coarse nodes is therefore moved to their diagonals, which
        cancels the leading term of that error and leaves about 0.2%.
        """
        stack, ndim, transfers = self.stack, len(self.shape), _transfers(self.coordinates)
        squared_phases = [self.squared_phases(axis).real for axis in range(ndim)]
        for axis, transfer in enumerate(transfers):
            stack = _coarsened_along(stack, transfer, axis, squared_phases[axis])
            squared_phases = [_near(each, transfer, 0, axis) for each in squared_phases]
        coarse = StackedStencil(stack, _all_offsets(ndim), coarser(self.coordinates))
        if not symmetric:
            return coarse
        # The lumping reads each link from one of its two ends, and those differ at an interface.
        return replaced(coarse, stack=(stack + coarse.transpose().stack) / 2)

    def restrict(self, fields: Array) -> Array:
        """The transpose of `prolong`."""
        for axis, transfer in enumerate(_transfers(self.coordinates)):
            terms = [
                _near(fields, transfer, step, axis)
                * along_axis(transfer.weights(step), axis, fields.ndim)
                for step in STEPS
            ]
            fields = terms[0] + terms[1] + terms[2]
        return fields

    def prolong(self, fields: Array) -> Array:
        """Interpolates from the nodes of `coarsened` to those of this stencil."""
        for axis, (kept, matrix) in reversed(list(enumerate(_transfers(self.coordinates)))):
            fine = np.arange(len(matrix))
            left, right = np.searchsorted(kept, fine, "right") - 1, np.searchsorted(kept, fine)
            share = along_axis(matrix[fine, left].astype(np.float32), axis, fields.ndim)
            from_left, from_right = (fields.take(i, axis, mode="clip") for i in (left, right))
            fields = from_left * share + from_right * (1 - share)
        return fields


def coarser(coordinates: NodePositions) -> NodePositions:
    """The nodes of the next level."""
    axes = zip(coordinates, _transfers(coordinates), strict=True)
    return tuple(tuple(x[node] for node in transfer.kept) for x, transfer in axes)


def _all_offsets(ndim: int) -> tuple[Offset, ...]:
    return tuple(itertools.product(STEPS, repeat=ndim))


class _Transfer(NamedTuple):
    """Linear interpolation along one axis, from a subset of its nodes."""

    kept: np.ndarray
    matrix: np.ndarray  # (fine, coarse)

    def weights(self, fine_step: int, coarse_step: int = 0) -> np.ndarray:
        """For each coarse node I, the share of node I + `coarse_step` in a fine node near it."""
        padded = np.pad(self.matrix, 2).astype(np.float32)
        return padded[self.kept + fine_step + 2, np.arange(len(self.kept)) + coarse_step + 2]


@functools.lru_cache(maxsize=64)
def _transfers(coordinates: NodePositions) -> tuple[_Transfer, ...]:
    """Drop every other node where cells are short: Jacobi sweeps smooth only across those."""
    gaps = [np.abs(np.diff(axis)) for axis in coordinates]
    reach = MERGED_LENGTH * min(gap.min() for gap in gaps if len(gap) > 1)
    while True:
        kept = []
        for gap in gaps:
            nodes = [0]
            while nodes[-1] < len(gap):
                pair = gap[nodes[-1] : nodes[-1] + 2]
                nodes.append(nodes[-1] + (2 if len(pair) == 2 and pair.mean() <= reach else 1))
            kept.append(np.array(nodes))
        if math.prod(map(len, kept)) <= KEPT_SHARE * math.prod(map(len, coordinates)):
            break
        reach *= 1.3
    transfers = []
    for gap, nodes in zip(gaps, kept, strict=True):
        x = np.append(0, np.cumsum(gap))
        hats = [np.interp(x, x[nodes], unit) for unit in np.eye(len(nodes))]
        transfers.append(_Transfer(nodes, np.column_stack(hats)))
    return tuple(transfers)


def _coarsened_along(stack: Array, transfer: _Transfer, axis: int, squared_phases: Array) -> Array:
    ndim, terms = stack.ndim // 2, []
    shape = np.ones(stack.ndim, int)
    shape[[axis, ndim + axis]] = 3, len(transfer.kept)
    fit = jnp.polyval(np.array(PHASE_FIT, np.float32), squared_phases.clip(0, MOST_FITTED))
    for near in STEPS:
        share = transfer.weights(near)
        rows = jnp.split(_near(stack, transfer, near, ndim + axis), 3, axis)
        # The fine row at `near` reaches `step` further, which feeds coarse neighbour `to`.
        for row, step in zip(rows, STEPS, strict=True):
            weights = [transfer.weights(near + step, to) for to in STEPS]
            terms.append(row * np.reshape(share * weights, shape))
        if near:
            # Differences along the axis sum to zero, so a row's sum along it acts as its mass.
            mass = (rows[0] + rows[1] + rows[2]) * _near(fit, transfer, near, axis)
            moved = np.array([(to == 0) - (to == near) for to in STEPS], np.float32)
            terms.append(mass * np.outer(moved, share * (1 - share) / 2).reshape(shape))
    return sum(terms[1:], start=terms[0])


def _near(array: Array, transfer: _Transfer, step: int, axis: int) -> Array:
    return array.take((transfer.kept + step).clip(0, array.shape[axis] - 1), axis, mode="clip")
