"""Three ways to keep a matrix's rank low, each as the proximal step of its penalty."""

import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from jaxinv.linalg.operator import matmul
from jaxinv.linalg.segments import take
from jaxinv.validation import HostArray, require, require_count, require_finite, require_shape

Shape = tuple[int, ...]
Embedded = Shaped[Array, "rows columns"]  # a matrix in a completion's domain


class AbstractCompletion(eqx.Module):
    """A penalty that favours low rank, and the domain in which it does."""

    def embed(self, matrix: Shaped[Array, "receivers sources"]) -> Embedded:
        """A (receivers, sources) matrix in that domain. Places with no entry hold zero."""
        return matrix

    def extract(self, embedded: Embedded, shape: Shape) -> Shaped[Array, "receivers sources"]:
        """The way back."""
        return embedded

    def init(self, embedded: Embedded) -> PyTree:
        """What `shrink` carries from call to call."""
        return None

    def penalty(self, embedded: Embedded) -> Float[Array, ""]:
        """What `shrink` penalizes, at a matrix that it has returned: here the nuclear norm."""
        return jnp.linalg.svd(embedded, compute_uv=False).sum()

    @abstractmethod
    def shrink(
        self, embedded: Embedded, threshold: Array, state: PyTree
    ) -> tuple[Embedded, PyTree]:
        """The X that minimizes ½‖X − embedded‖² + threshold · penalty(X), or a step toward it."""


class NuclearNorm(AbstractCompletion):
    """Matrix completion by the nuclear norm ‖X‖_*, the sum of the singular values of the matrix X.

    Its proximal step is singular value thresholding, which takes one dense SVD.

    Examples:
        >>> matrix = np.outer(np.linspace(1, 2, 12), np.linspace(1, 2, 12))
        >>> mask = ~np.eye(12, dtype=bool)  # The diagonal is missing.
        >>> filled = ji.completion.complete(matrix * mask, mask, ji.completion.NuclearNorm())
        >>> np.allclose(filled, matrix, rtol=0.05)
        True
    """

    def shrink(
        self, embedded: Embedded, threshold: Array, state: PyTree
    ) -> tuple[Embedded, PyTree]:
        left, values, right = jnp.linalg.svd(embedded, full_matrices=False)
        return matmul(left * jnp.maximum(values - threshold, 0), right), state


class Factored(AbstractCompletion):
    """Matrix completion by a factorization X = Y Zᴴ, under the penalty ½ (‖Y‖² + ‖Z‖²).

    The penalty's least value over the factors is the nuclear norm of X. A step of alternating least
    squares takes no SVD: it costs two products with the data, and work on rank × rank matrices.

    Args:
        rank: the number of columns of Y and Z. By default half the matrix's shorter side, and at
            most 64. The penalty shrinks those that are not needed.
        slack: μ, which lets X depart from Y Zᴴ for a further penalty of ‖X − Y Zᴴ‖²/(2μ). It is a
            fraction of the largest singular value of the masked data, as `threshold` is. Singular
            values below it are damped, and no longer cut.

    Examples:
        >>> matrix = np.outer(np.linspace(1, 2, 12), np.linspace(1, 2, 12))
        >>> mask = ~np.eye(12, dtype=bool)  # The diagonal is missing.
        >>> filled = ji.completion.complete(matrix * mask, mask, ji.completion.Factored(rank=2))
        >>> np.allclose(filled, matrix, rtol=0.05)
        True
    """

    rank: int | None = eqx.field(static=True, default=None)
    slack: float = eqx.field(static=True, default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        if self.rank is not None:
            require_count("rank", self.rank)
        require("slack", self.slack, lambda s: 0 <= s < math.inf, "be finite and not negative")

    def init(self, embedded: Embedded) -> PyTree:
        shape = embedded.shape[1], self._rank(embedded)
        seed = jax.random.normal(jax.random.key(0), shape, embedded.dtype)
        return jnp.zeros_like(seed), seed / embedded.shape[1] ** 0.5

    def penalty(self, embedded: Embedded) -> Float[Array, ""]:
        if not self.slack:
            return super().penalty(embedded)
        values = jnp.linalg.svd(embedded, compute_uv=False)
        factored = jnp.maximum(values - self.slack, 0).at[self._rank(embedded) :].set(0)
        return jnp.sum(factored + (values - factored) ** 2 / (2 * self.slack))

    def shrink(
        self, embedded: Embedded, threshold: Array, state: PyTree
    ) -> tuple[Embedded, PyTree]:
        right, seed = state
        # Eliminating X leaves the same problem for L and R, under a higher threshold.
        raised = threshold + float(self.slack)
        ridge = raised * jnp.eye(seed.shape[1], dtype=seed.dtype)
        # A column that a high threshold has shrunk to nothing could never grow back.
        right = right + 0.002 * jnp.sqrt(threshold) * seed
        left = _partner(embedded, right, ridge)
        right = _partner(embedded.conj().T, left, ridge)
        product = matmul(left, right.conj().T)
        shrunk = product + float(self.slack) / raised * (embedded - product)
        return shrunk, (_balanced(left, right, ridge), seed)

    def _rank(self, embedded: Embedded) -> int:
        return self.rank or min(-(-min(embedded.shape) // 2), 64)


class MidpointOffset(AbstractCompletion):
    """Matrix completion in the midpoint-offset domain, for a survey along a line.

    The datum of a receiver at x and a source at y moves to the row of the midpoint (x + y)/2 and
    the column of the offset x − y. Over layers, data vary slowly with the midpoint, so their rank
    is lower there. A source that is missing whole becomes a diagonal, which can be filled.

    Args:
        completion: the completion to apply in that domain; by default `NuclearNorm()`.
        receivers: positions along the line, of shape (receivers,), evenly spaced but for gaps.
        sources: positions of shape (sources,) on that line, in the same unit and spaced evenly too.
            Without positions, both are spread evenly over one and the same line.

    Examples:
        >>> x = np.arange(12.0)
        >>> matrix = np.exp(-abs(x[:, None] - x))  # It depends on the offset alone.
        >>> domain = ji.completion.MidpointOffset(receivers=x, sources=x)
        >>> ji.completion.diagnose(matrix, domain).rank < ji.completion.diagnose(matrix).rank
        True
    """

    completion: AbstractCompletion
    positions: tuple[tuple[float, ...], tuple[float, ...]] | None = eqx.field(
        static=True, repr=False
    )

    def __init__(
        self,
        completion: AbstractCompletion | None = None,
        *,
        receivers: HostArray | None = None,
        sources: HostArray | None = None,
    ) -> None:
        self.completion = checked_completion(completion)
        if isinstance(completion, MidpointOffset):
            raise TypeError("The completion inside MidpointOffset must not be MidpointOffset.")
        if receivers is None and sources is None:
            self.positions = None
        else:
            self.positions = _line("receivers", receivers), _line("sources", sources)

    def embed(self, matrix: Shaped[Array, "receivers sources"]) -> Embedded:
        rows, columns = self._places(matrix.shape)
        # This gathers, since a GPU would scatter complex128 values one at a time.
        entries = np.full((rows.max() + 1, columns.max() + 1), matrix.size)
        entries[rows, columns] = np.arange(matrix.size).reshape(matrix.shape)
        return take(matrix.ravel(), entries, fills=True)

    def extract(self, embedded: Embedded, shape: Shape) -> Shaped[Array, "receivers sources"]:
        return jnp.asarray(embedded).at[self._places(shape)].get(unique_indices=True)

    def init(self, embedded: Embedded) -> PyTree:
        return self.completion.init(embedded)

    def penalty(self, embedded: Embedded) -> Float[Array, ""]:
        return self.completion.penalty(embedded)

    def shrink(
        self, embedded: Embedded, threshold: Array, state: PyTree
    ) -> tuple[Embedded, PyTree]:
        return self.completion.shrink(embedded, threshold, state)

    def _places(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        receivers, sources = map(np.array, self.positions or (np.linspace(0, 1, n) for n in shape))
        require_shape("receivers", receivers, shape[:1], "one position a row of the data")
        require_shape("sources", sources, shape[1:], "one position a column of the data")
        offsets = _bins(receivers[:, None] - sources, _spacing(receivers))
        # Midpoints are taken from the binned offsets, so that no two entries can share a place.
        midpoints = _bins(sources + offsets * _spacing(receivers) / 2, _spacing(sources))
        if len(np.unique(midpoints * (offsets.max() + 1) + offsets)) < offsets.size:
            raise ValueError(
                "MidpointOffset needs receivers and sources that are evenly spaced along a line, "
                "but some lie so close that two data share a midpoint and an offset."
            )
        return midpoints, offsets


def checked_completion(completion: object) -> AbstractCompletion:
    if completion is None:
        return NuclearNorm()
    if not isinstance(completion, AbstractCompletion):
        raise TypeError(
            f"completion must be one such as ji.completion.NuclearNorm(), but it is {completion!r}."
        )
    return completion


def _partner(matrix: Array, factor: Array, ridge: Array) -> Array:
    """The other factor, by ridge regression. An explicit inverse would be too rough in float32."""
    return jnp.linalg.solve((_gram(factor) + ridge).T, matmul(matrix, factor).T).T


def _balanced(left: Array, right: Array, ridge: Array) -> Array:
    """R after a Newton step toward LᴴL = RᴴR, which holds at the least penalty.

    Regressions alone get there very slowly. The step solves a Lyapunov equation of the rank's size.
    """
    sizes, basis = jnp.linalg.eigh(_gram(left) + _gram(right) + ridge)
    left, turned = matmul(left, basis), matmul(right, basis)
    change = (_gram(left) - _gram(turned)) / (sizes[:, None] + sizes)
    return right + matmul(matmul(turned, change), basis.conj().T)


def _gram(factor: Array) -> Array:
    return matmul(factor.conj().T, factor)


def _line(name: str, positions: HostArray | None) -> tuple[float, ...]:
    if np.ndim(positions) != 1:  # pyright: ignore[reportArgumentType]
        raise ValueError(f"{name} must be positions along the line, one number each.")
    require_finite(name, positions)
    return tuple(np.asarray(positions, float).tolist())


def _spacing(positions: np.ndarray) -> float:
    gaps = np.diff(np.unique(positions))
    # Over the whole line, as positions may be rounded.
    return float(gaps.sum() / max((gaps / np.median(gaps)).round().sum(), 1)) if len(gaps) else 1.0


def _bins(values: np.ndarray, width: float) -> np.ndarray:
    # The odd shift keeps values that are whole or half widths apart away from the bins' edges.
    return np.floor((values - values.min()) / width + 0.2371).astype(int)
