"""Aggregation multigrid for diffusion-like stencils, as a preconditioner."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import jit
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.fusion import materialize, opaque
from jaxinv.linalg.operator import AbstractOperator, Block, matmul
from jaxinv.linalg.stencil import Stencil, along_axis, opposite, require_stencil, shift, unit_offset
from jaxinv.solvers import kernels
from jaxinv.solvers.auxiliary_space import AuxiliarySpace
from jaxinv.solvers.solver import AbstractPreconditioner

Coordinates = tuple[tuple[float, ...], ...]
# Per axis, the conductance from each node to the next (zero for the last); and that to ground.
Network = tuple[list[Array], Array]

COARSEST_NODES = 160

# Two Jacobi sweeps with these weights form the Chebyshev polynomial that damps the eigenvalues of
# D⁻¹A in [0.4, 2]. No network of conductances has one above 2.
SWEEP_WEIGHTS = 1 / (1.2 + 0.8 * math.sqrt(0.5)), 1 / (1.2 - 0.8 * math.sqrt(0.5))


class Multigrid(AbstractPreconditioner):
    """An aggregation multigrid preconditioner: one V-cycle, for O(n) work.

    It takes a real `Stencil` like that of −div(σ grad u) + c u, with σ > 0 and c ≥ 0. Use it as
    `CG(preconditioner=Multigrid())`, on any grid shape. The stencil is read as a network of
    conductances. Each level merges neighbouring nodes in pairs, but only where they lie close for
    that level (semi-coarsening), so stretched grids converge like even ones. The cycle runs in
    float32, which does not limit the accuracy of the iteration around it.

    For `Maxwell`, use `BiCGStab(preconditioner=Multigrid())`. The cycle then treats the curl's null
    space, and an exact solve for a layered earth treats the rest.

    Examples:
        >>> A = ji.diffusion_stencil(ji.Grid((16, 16)), conductivity=1.0, absorption=0.01)
        >>> solution = ji.solve(A, np.ones(17 * 17), solver=ji.CG(preconditioner=ji.Multigrid()))
        >>> bool(solution.steps < 20)
        True
    """

    def set_up(self, operator: AbstractOperator) -> AbstractOperator:
        if isinstance(operator, CurlCurl):
            return AuxiliarySpace(opaque(operator), _cycle_of_rows)
        stencil = require_stencil(operator, "Multigrid")
        has_diagonal = (0,) * len(stencil.shape) in stencil.coefficients
        if jnp.issubdtype(stencil.dtype, jnp.complexfloating) or not has_diagonal:
            raise TypeError(
                "Multigrid needs a real stencil with a diagonal. In 2-D, use ji.NestedDissection()."
            )
        return _set_up(opaque(stencil))


def has_kernel(stencil: Stencil) -> bool:
    return len(stencil.shape) <= 3 and kernels.have_kernels(stencil.dtype)


def kernel_attributes(stencil: Stencil) -> dict[str, np.ndarray]:
    """The stencil's layout and its aggregates, as native/hierarchy.h reads them."""
    levels = map(_aggregates, _level_coordinates(stencil.coordinates)[:-1])
    words = [word for level in levels for firsts in level for word in (len(firsts), *firsts)]
    return {"stencil": stencil.layout(), "aggregates": np.array(words, np.int32)}


def network_stencil(
    links: list[Array], leak: Array, coordinates: Sequence[Sequence[float] | np.ndarray]
) -> Stencil:
    """Kirchhoff's matrix for conductances to the next node along each axis, and to ground."""
    offsets = [unit_offset(axis, leak.ndim) for axis in range(leak.ndim)]
    pairs = list(zip(offsets, links, strict=True))
    diagonal = leak + sum(link + shift(link, opposite(offset)) for offset, link in pairs)
    coefficients = {(0,) * leak.ndim: diagonal} | {offset: -link for offset, link in pairs}
    return Stencil(coefficients, symmetric=True, coordinates=coordinates)


def _as_network(stencil: Stencil, scale: Array) -> Network:
    """The symmetric part of stencil / scale, with diagonal couplings lumped onto nearby edges."""
    ndim = len(stencil.shape)
    links = [jnp.zeros(stencil.shape, jnp.float32)] * ndim
    for offset, values in stencil.coefficients.items():
        conductance = (-values / scale).astype(jnp.float32) / (1 if stencil.symmetric else 2)
        axes = np.flatnonzero(offset).tolist()
        for axis in axes:
            neighbour = np.arange(stencil.shape[axis]) + offset[axis]
            on_grid = (neighbour >= 0) & (neighbour < len(neighbour))
            conductance = conductance * along_axis(on_grid, axis, ndim)
        for axis in axes:
            share = shift(conductance, unit_offset(axis, ndim, int(offset[axis] < 0)))
            for other in set(axes) - {axis}:
                share = (share + shift(share, unit_offset(other, ndim, -offset[other]))) / 2
            links[axis] = links[axis] + share
    # Row sums cancel, so they are taken before rounding.
    leak = stencil(jnp.full(stencil.shape, 1 / scale)).astype(jnp.float32)
    return [link.clip(min=0) for link in links], leak.clip(min=0)


@functools.lru_cache(maxsize=64)
def _aggregates(coordinates: Coordinates) -> tuple[np.ndarray, ...]:
    """Per axis, the first node of each aggregate of one or two nodes.

    Jacobi sweeps smooth an error only along its strongest links, which are the shortest ones, so
    only those may be merged.
    """
    gaps = [np.abs(np.diff(axis)) for axis in coordinates]
    size = math.prod(map(len, coordinates))
    reach = 1.7 * min(gap.min() for gap in gaps if gap.size)
    while True:
        firsts = []
        for gap in gaps:
            nodes, node = [], 0
            while node <= len(gap):
                nodes.append(node)
                node += 2 if node < len(gap) and gap[node] <= reach else 1
            firsts.append(np.array(nodes))
        if math.prod(map(len, firsts)) <= 0.7 * size:
            return tuple(firsts)
        reach *= 1.3


def _restrict(array: Array, aggregates: tuple[np.ndarray, ...], skip: int | None = None) -> Array:
    """Sums over aggregates, along every axis but `skip`."""
    for axis, firsts in enumerate(aggregates):
        count = array.shape[axis]
        if axis == skip or len(firsts) == count:
            continue
        if _is_regular(firsts, count):
            padding = [(0, count % 2 * (other == axis)) for other in range(array.ndim)]
            array = jnp.pad(array, padding)
            even, odd = (jax.lax.slice_in_dim(array, first, None, 2, axis) for first in (0, 1))
            array = even + odd
        else:
            seconds = np.where(np.diff(firsts, append=count) == 2, firsts + 1, count)
            array = array.take(firsts, axis) + jnp.take(array, seconds, axis, fill_value=0)
    return array


def _prolong(array: Array, aggregates: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Array:
    for axis, (firsts, count) in reversed(list(enumerate(zip(aggregates, shape, strict=True)))):
        if _is_regular(firsts, count):
            array = jax.lax.slice_in_dim(jnp.repeat(array, 2, axis), 0, count, axis=axis)
        elif len(firsts) < count:
            array = array.take(np.searchsorted(firsts, np.arange(count), "right") - 1, axis)
    return array


def _is_regular(firsts: np.ndarray, count: int) -> bool:
    return np.array_equal(firsts, np.arange(0, count, 2))


def _coarse_axes(grid: Coordinates) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Per axis: each aggregate's last node, its position, and the factor on its onward link."""
    for fine, firsts in zip(map(np.array, grid), _aggregates(grid), strict=True):
        lasts = np.append(firsts[1:], len(fine)) - 1
        positions = (fine[firsts] + fine[lasts]) / 2
        # A link between aggregates is longer than the fine links that it sums, so it conducts less.
        shortening = np.append(np.diff(fine)[lasts[:-1]] / np.diff(positions), 0)
        yield lasts, positions, shortening.astype(np.float32)


def _level_coordinates(coordinates: Coordinates) -> list[Coordinates]:
    if math.prod(map(len, coordinates)) <= COARSEST_NODES:
        return [coordinates]
    coarse = tuple(tuple(positions.tolist()) for _, positions, _ in _coarse_axes(coordinates))
    return [coordinates, *_level_coordinates(coarse)]


def _coarsen(links: list[Array], leak: Array, grid: Coordinates) -> Network:
    aggregates, coarse_links = _aggregates(grid), []
    for axis, (lasts, _, shortening) in enumerate(_coarse_axes(grid)):
        crossing = _restrict(links[axis].take(lasts, axis), aggregates, skip=axis)
        coarse_links.append(crossing * along_axis(shortening, axis, crossing.ndim))
    return coarse_links, _restrict(leak, aggregates)


class VCycle(AbstractOperator):
    levels: tuple[Stencil, ...]  # of A / scale, so that float32 holds any units
    coarsest_inverse: Array
    scale: Array

    def apply(self, block: Block) -> Block:
        dtype = jnp.complex64 if jnp.iscomplexobj(block) else jnp.float32
        fields = self.levels[0].arrange(block).astype(dtype)
        if block.shape[-1] == 1:
            x = self._cycle(0, fields)
        else:  # With the columns in front, XLA vectorizes along the grid, which is twice as fast.
            columns = jnp.moveaxis(fields, -1, 0)[..., None]
            stored = materialize(lambda: columns, columns, self.scale > 0)
            x = jax.vmap(functools.partial(self._cycle, 0), out_axes=-2)(stored)
        return x.reshape(block.shape).astype(block.dtype) / self.scale

    def of_rows(self, rows: Array) -> Array:
        """For fields along a first axis, by the kernel where it runs. It has no derivative."""

        def native(cycle: VCycle, rows: Array) -> Array:
            arrays = *jax.tree.leaves(cycle.levels), cycle.coarsest_inverse
            result = [jax.ShapeDtypeStruct(rows.shape, jnp.float32)]
            attributes = kernel_attributes(cycle.levels[0])
            (x,) = kernels.call("cycle", result, *arrays, rows.astype(jnp.float32), **attributes)
            return x.astype(rows.dtype) / cycle.scale

        def portable(cycle: VCycle, rows: Array) -> Array:
            return jnp.moveaxis(cycle.apply(jnp.moveaxis(rows, 0, -1)), -1, 0)

        if not has_kernel(self.levels[0]):
            return portable(self, rows)
        return kernels.by_device(native, portable, self, rows)

    def transpose(self) -> "VCycle":
        return self

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels) - 1:
            return matmul(self.coarsest_inverse, b.reshape(-1, b.shape[-1])).reshape(b.shape)
        stencil = self.levels[depth]
        aggregates = _aggregates(stencil.coordinates)
        diagonal = stencil.coefficients[(0,) * len(stencil.shape)][..., None]

        def run(compute: Callable[[], Array]) -> Array:
            return materialize(compute, b, self.scale > 0)

        def sweep(x: Array, weight: float) -> Array:
            return run(lambda: x + weight * (b - stencil.apply(x)) / diagonal)

        x = sweep(run(lambda: SWEEP_WEIGHTS[0] * b / diagonal), SWEEP_WEIGHTS[1])
        residual = run(lambda: b - stencil.apply(x))
        coarse = self._cycle(depth + 1, _restrict(residual, aggregates))
        corrected = run(lambda: x + _prolong(coarse, aggregates, stencil.shape))
        return sweep(sweep(corrected, SWEEP_WEIGHTS[1]), SWEEP_WEIGHTS[0])


def _cycle_of_rows(stencil: Stencil) -> Callable[[Array], Array]:
    return jax.tree_util.Partial(VCycle.of_rows, _set_up(stencil))


@jit
def _set_up(stencil: Stencil) -> VCycle:
    if not has_kernel(stencil):
        return _build_cycle(stencil)
    return kernels.by_device(_build_by_kernel, _build_cycle, jax.lax.stop_gradient(stencil))


def _build_by_kernel(stencil: Stencil) -> VCycle:
    ndim, grids = len(stencil.shape), _level_coordinates(stencil.coordinates)
    offsets = sorted([(0,) * ndim, *(unit_offset(axis, ndim) for axis in range(ndim))])
    shapes = [tuple(map(len, grid)) for grid in grids for _ in offsets]
    shapes.append((math.prod(shapes[-1]),) * 2)
    shortening = [factors for grid in grids[:-1] for *_, factors in _coarse_axes(grid)]
    results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    *arrays, inverse, scale = kernels.call(
        "coarsen",
        [*results, jax.ShapeDtypeStruct((), stencil.dtype)],
        *stencil.coefficients.values(),
        shortening=np.fromiter(itertools.chain(*shortening), np.float32),
        **kernel_attributes(stencil),
    )
    levels = (
        Stencil(dict(zip(offsets, arrays[start:], strict=False)), symmetric=True, coordinates=grid)
        for start, grid in zip(itertools.count(0, len(offsets)), grids)
    )
    return VCycle(tuple(levels), inverse, scale)


def _build_cycle(stencil: Stencil) -> VCycle:
    scale = jnp.abs(stencil.coefficients[(0,) * len(stencil.shape)]).mean()
    links, leak = _as_network(stencil, scale)
    levels = [network_stencil(links, leak, stencil.coordinates)]
    for fine, coarse in itertools.pairwise(_level_coordinates(stencil.coordinates)):
        links, leak = _coarsen(links, leak, fine)
        levels.append(network_stencil(links, leak, coarse))

    matrix = levels[-1].apply(jnp.eye(leak.size, dtype=jnp.float32))
    # A nearly singular network must stay positive definite after rounding.
    inverse = _invert_definite(matrix + jnp.diag(1e-6 * jnp.diag(matrix)))
    return VCycle(tuple(levels), (inverse + inverse.T) / 2, scale)


def _invert_definite(matrix: Array) -> Array:
    """Gauss-Jordan elimination. LAPACK's threads would go on spinning and slow the solve."""

    def eliminate(pivot: Array, matrix: Array) -> Array:
        at_pivot = jnp.arange(len(matrix)) == pivot
        row = jnp.where(at_pivot, 1, matrix[pivot]) / matrix[pivot, pivot]
        others = jnp.where(at_pivot, 0, matrix) - jnp.outer(matrix[:, pivot], row)
        return jnp.where(at_pivot[:, None], row, others)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
