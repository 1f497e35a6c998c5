"""Matrices that couple each node of a rectangular grid to its neighbours."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.broadcast import broadcast_columns
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import AbstractMatrix, AbstractOperator, Block, Entries
from jaxinv.linalg.sparse_matrix import SparseMatrix, Sparsity, with_pattern
from jaxinv.trees import array_module, to_device

Offset = tuple[int, ...]
Values = TypeVar("Values", bound=np.ndarray | Array)

# The share of a cell's mass that couples its two nodes along an axis. Halfway between that of the
# consistent and the lumped mass matrix, it cancels the leading error in the phase.
SHARED_MASS = 1 / 12


class Stencil(AbstractMatrix):
    """A sparse matrix on the nodes of a rectangular grid, stored as its stencil's coefficients.

    It is `(A u)[i] = Σ coefficients[offset][i] · u[i + offset]`, with u = 0 off the grid.
    `Multigrid` needs a matrix in this form, and `NestedDissection` takes it. Call it on a flat
    vector (C order) or on an array of the grid's shape.

    Args:
        coefficients: maps offsets such as (0, 0) or (1, -1) to arrays with one value a node.
            Steps are -1, 0 or 1. Scalars are broadcast.
        symmetric: A equals its plain transpose. Give only one of each pair of opposite offsets.
            A factorization then takes less time and memory.
        coordinates: the nodes' positions along each axis, if they are not evenly spaced.
            `Multigrid` uses them to choose what to coarsen.

    Examples:
        >>> A = ji.Stencil({(0,): np.full(3, 2.0), (1,): -1.0}, symmetric=True)
        >>> print(A.to_scipy().toarray())
        [[ 2. -1.  0.]
         [-1.  2. -1.]
         [ 0. -1.  2.]]
    """

    coefficients: dict[Offset, Array]
    symmetric: bool = eqx.field(static=True)
    coordinates: tuple[tuple[float, ...], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        coefficients: Mapping[Offset, ArrayLike],
        *,
        symmetric: bool = False,
        coordinates: Sequence[Sequence[float] | np.ndarray] | None = None,
    ) -> None:
        shapes = {offset: np.shape(value) for offset, value in coefficients.items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"coefficients must share one shape, but have {shapes}.") from None
        for offset in coefficients:
            if len(offset) != len(shape) or not set(offset) <= {-1, 0, 1}:
                raise ValueError(
                    f"An offset needs one step of -1, 0 or 1 for each axis of the coefficients' "
                    f"shape {shape}, but one is {offset}."
                )
            if symmetric and any(offset) and opposite(offset) in coefficients:
                raise ValueError(
                    f"A symmetric stencil takes only one of {offset} and {opposite(offset)}."
                )
        if coordinates is None:
            coordinates = [range(count) for count in shape]
        if (counts := tuple(map(len, coordinates))) != shape:
            raise ValueError(f"coordinates must have lengths {shape}, but have {counts}.")
        dtype = jnp.result_type(float, *coefficients.values())
        self.coefficients = {
            offset: to_device(array_module(dict(coefficients)).broadcast_to(value, shape), dtype)
            for offset, value in sorted(coefficients.items())
        }
        self.symmetric = symmetric
        self.coordinates = tuple(tuple(map(float, axis)) for axis in coordinates)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(map(len, self.coordinates))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> jnp.dtype:
        return next(iter(self.coefficients.values())).dtype

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """Those of `couplings`."""
        mirrored = map(opposite, self.coefficients if self.symmetric else ())
        return tuple(sorted({*self.coefficients, *mirrored}))

    def layout(self) -> np.ndarray:
        """Which coefficients there are, in the form that the kernels read."""
        offsets = np.ravel(list(self.coefficients))
        return np.array([self.symmetric, len(self.shape), *self.shape, *offsets], np.int32)

    def couplings(self) -> dict[Offset, Array]:
        """The coefficients, with those that symmetry implies."""
        return {**self._mirrored(), **self.coefficients} if self.symmetric else self.coefficients

    def arrange(self, block: Block) -> Array:
        if (size := math.prod(block.shape[:-1])) != self.size:
            raise ValueError(
                f"A stencil on {self.shape} nodes acts on {self.size} values, "
                f"but got {size}. A field must be flattened to one column."
            )
        return block.reshape(*self.shape, -1)

    def apply(self, block: Block) -> Block:
        fields, terms = self.arrange(block), []
        for offset, values in self.coefficients.items():
            terms.append(values[..., None] * shift(fields, offset))
            if self.symmetric and any(offset):
                terms.append(shift(values[..., None] * fields, opposite(offset)))
        return sum(terms[1:], start=terms[0]).reshape(block.shape)

    def apply_wide(self, block: Block) -> Block:
        # XLA vectorizes slices of one padded array far better than a shift for each neighbour.
        padded, terms = jnp.pad(self.arrange(block), [(1, 1)] * len(self.shape) + [(0, 0)]), []
        couplings = opaque(self.couplings())
        factors = broadcast_columns(list(couplings.values()), padded.shape[-1])
        for offset, values in zip(couplings, factors, strict=True):
            window = (
                slice(1 + step, 1 + step + n) for step, n in zip(offset, self.shape, strict=True)
            )
            terms.append(values * padded[*window])
        return sum(terms[1:], start=terms[0]).reshape(block.shape)

    def transpose(self) -> "Stencil":
        return self if self.symmetric else Stencil(self._mirrored(), coordinates=self.coordinates)

    def entries(self) -> Entries:
        module, values = array_module(self), []
        for offset, coefficients in self.coefficients.items():
            own = module.asarray(coefficients)[_coupled(offset)].ravel()
            values += [own] * (2 if self.symmetric and any(offset) else 1)
        return self.sparsity.rows, self.sparsity.columns, module.concatenate(values)

    @property
    def sparsity(self) -> Sparsity:
        return _sparsity(self.shape, tuple(self.coefficients), self.symmetric)

    def sparse(self) -> SparseMatrix:
        return with_pattern(self.sparsity, jnp.asarray(self.entries()[2]), self.symmetric)

    def _mirrored(self) -> dict[Offset, Array]:
        return {opposite(o): shift(c, opposite(o)) for o, c in self.coefficients.items()}


@functools.lru_cache(maxsize=16)
def _sparsity(shape: tuple[int, ...], offsets: tuple[Offset, ...], symmetric: bool) -> Sparsity:
    numbers, parts = np.arange(math.prod(shape)).reshape(shape), []
    for offset in offsets:
        ends = [numbers[_coupled(steps)].ravel() for steps in (offset, opposite(offset))]
        parts += [ends, ends[::-1]] if symmetric and any(offset) else [ends]
    rows, columns = np.hstack(parts)
    return Sparsity(rows, columns, numbers.size, shape)


def _coupled(offset: Offset) -> tuple[slice, ...]:
    """The nodes whose neighbour at this offset lies on the grid."""
    return tuple(slice(int(step < 0), -1 if step > 0 else None) for step in offset)


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def unit_offset(axis: int, ndim: int, step: int = 1) -> Offset:
    return tuple(step * (other == axis) for other in range(ndim))


def along_axis(values: Values, axis: int, ndim: int) -> Values:
    """One value for each place on `axis`, shaped to broadcast over the other axes."""
    return cast(Values, values.reshape([-1 if other == axis else 1 for other in range(ndim)]))


def shift(array: Array, offset: Offset) -> Array:
    """The array whose entry i is `array[i + offset]`, or zero off the grid."""
    if not any(offset):
        return array
    steps = offset + (0,) * (array.ndim - len(offset))
    return jax.lax.pad(array, np.zeros((), array.dtype), [(-step, step, 0) for step in steps])


def require_stencil(operator: AbstractOperator, user: str) -> Stencil:
    if not isinstance(operator, Stencil):
        found = "ji.SparseMatrix" if isinstance(operator, AbstractMatrix) else "function"
        raise TypeError(
            f"{user} needs the matrix as a ji.Stencil, not as a {found}. In a ForwardModel, pass "
            "ji.Assembled(lambda model: ji.Stencil(...)) as the operator."
        )
    return operator
