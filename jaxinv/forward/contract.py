"""The contract between a forward model and everything that inverts with it."""

import math
from abc import abstractmethod
from typing import ClassVar, Generic, TypeVar, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxinv.compilation import refresh
from jaxinv.forward.autodiff import BlackBox, jacobian_by_tangents
from jaxinv.forward.cost import Cost
from jaxinv.forward.prepared import AbstractDerivative, AbstractPrepared, MatrixRequest
from jaxinv.mesh.unstructured import Domain
from jaxinv.solvers.failure import plain_failures
from jaxinv.trees import Jittable, as_arrays, canonical, is_traced, to_device
from jaxinv.validation import ModelError, require_finite, require_finite_tree

GridOrNone = TypeVar("GridOrNone", bound=Domain | None)


class AbstractForward(Jittable, Generic[GridOrNone]):
    """A forward model F(m), whose data have a column for each source.

    A subclass defines `data_shape` and `simulate`, and may define `prepare`. Derivatives then come
    from autodiff, and every sketch, method and posterior works with it. For one function,
    `Simulator` is shorter.

    Attributes:
        grid: the `Grid` or `Mesh` that the model lives on, or None. Methods smooth steps on it.

    Examples:
        >>> class Resolvent(ji.AbstractForward):
        ...     data_shape = 2, 2
        ...     def prepare(self, model):
        ...         return jax.scipy.linalg.lu_factor(jnp.diag(model) + 1)
        ...     def simulate(self, factors, mix):
        ...         return jax.scipy.linalg.lu_solve(factors, mix)
        >>> print(Resolvent()(np.array([1.0, 2.0]), np.ones((2, 1))).round(6).ravel())
        [0.4 0.2]
    """

    grid: GridOrNone = eqx.field(default=None, kw_only=True)
    has_positive_model: ClassVar[bool] = False

    @property
    @abstractmethod
    def data_shape(self) -> tuple[int, ...]:
        """The shape of F(m): ([frequencies,] receivers, sources)."""

    def prepare(self, model: PyTree) -> PyTree:
        """The work that all the columns share, such as a factorization. By default, the model."""
        return model

    @abstractmethod
    def simulate(self, prepared: PyTree, mix: Array) -> Inexact[Array, "*leading receivers k"]:
        """F(m) W, for what `prepare` returned and a real W of shape (sources, k)."""

    def __call__(
        self, model: PyTree, mix: ArrayLike | None = None
    ) -> Inexact[Array, "*frequencies receivers columns"]:
        """The predicted data F(m), for one solve a source and frequency.

        Args:
            model: m. For most built-in physics, an array of shape `grid.shape`.
            mix: a source encoding W of shape (sources, k). The result is then F(m) W, for k solves
                a frequency.

        Returns:
            An array of shape `data_shape`, whose last axis has length k if there is a mix.
        """
        mix = checked_mix(mix, self.source_count)
        if mix is not None and not self.is_linear:
            mix = require_single_sources(mix, f"{NOT_LINEAR}, so W must pick single sources.")
        return self._predict(model, mix)

    @property
    def source_count(self) -> int:
        """The number of sources, which is the number of rows of a mix W."""
        return self.data_shape[-1]

    # The library's own forward models override the rest, to do better than autodiff.

    @property
    def is_linear(self) -> bool:
        """Whether a mix of the sources gives the same mix of their data."""
        return True

    @property
    def cost(self) -> Cost:
        return Cost(self.source_count, self.data_shape[-2])

    def at(self, model: PyTree, raises: bool = True, solves_again: bool = True) -> AbstractPrepared:
        """It is set up for this model.

        Args:
            raises: raise if a solve fails, where otherwise the data are NaN.
            solves_again: keep the set-up, for more than one call of `simulate`.
        """
        prepare, simulate = (
            eqx.Partial(f, self) for f in (type(self).prepare, type(self).simulate)
        )
        return BlackBox(model, prepare, simulate, self.cost)

    def for_data(self, shape: tuple[int, ...]) -> "AbstractForward":
        """With this `data_shape`, if it cannot know its own before it sees a model."""
        return self

    def source_basis(self, weights: Array | None) -> np.ndarray | None:
        """An orthonormal basis of the sources, so weighted, if they are linearly dependent."""
        return None

    def explicit_jacobian(
        self, derivative: AbstractDerivative, request: MatrixRequest
    ) -> Array | None:
        """A black box's takes a tangent for each parameter, so it is formed only on demand."""
        return jacobian_by_tangents(derivative, request) if request.products == math.inf else None

    def signature(self, model: PyTree, probe: Array) -> dict[str, PyTree]:
        """Its response to a fixed value for each unknown or source, for checkpoints."""
        weights = probe[:, None] if self.is_linear else jnp.eye(self.source_count, 1)
        return {"forward model": self.at(model).predict(weights)}

    def check_model(self, model: PyTree) -> None:
        """Raise if `model` is not one that the physics allows."""
        require_finite_tree("model", model, ModelError)
        self.refresh(model)

    def refresh(self, model: PyTree) -> bool:
        """Compile anew if a user's function in it has changed, and say whether one has."""
        return refresh(first_column, self, as_arrays(model))

    def check_fitted(self, mask: PyTree) -> None:
        """Warn if `mask`, which broadcasts to the data, keeps some that the grid cannot resolve."""

    def is_complex(self, model: PyTree) -> bool:
        """Whether the data are."""
        return eqx.filter_eval_shape(first_column, self, as_arrays(model)).dtype.kind == "c"

    def has_tangents(self, model: PyTree) -> bool:
        """Whether it can be differentiated in forward mode, as Gauss-Newton products need."""
        prepared = self.at(as_arrays(model))
        return not isinstance(prepared, BlackBox) or prepared.has_tangents

    def require_tangents(self, model: PyTree) -> None:
        if not self.has_tangents(model):
            raise TypeError(
                "The simulator has a custom_vjp, and so lacks the forward-mode derivative that "
                "Gauss-Newton products need. Give it a jax.custom_jvp instead, or use a "
                "first-order method such as ji.LBFGS()."
            )

    def has_cheap_columns(self, model: PyTree) -> bool:
        """Whether a column costs far less than the set-up, as under a direct solver."""
        return False

    def smoothing_length(self, model: PyTree) -> float | Array | None:
        """The length over which methods smooth their steps, if not over the whole grid."""
        return None

    def _predict(self, model: PyTree, mix: Array | None) -> Array:
        self.check_model(model)
        with plain_failures():
            return self.at(as_arrays(model)).predict(mix)

    def _is_corrected_since(self, version: int, model: PyTree) -> bool:
        """Whether its data differ from those in a checkpoint of that format version."""
        return False


NOT_LINEAR = "The simulator is not linear in its weights"


def first_column(forward: AbstractForward, model: PyTree) -> Array:
    return forward.simulate(forward.prepare(model), jnp.eye(forward.source_count, 1))


def require_single_sources(mix: Array, message: str) -> Array:
    """`mix`, unless a column of it holds several sources."""
    mixes = ((canonical(mix) != 0).sum(axis=0) > 1).any()
    if is_traced(mixes):
        return eqx.error_if(mix, mixes, message)
    if mixes:
        raise ValueError(message)
    return mix


@overload
def checked_mix(mix: None, source_count: int) -> None: ...
@overload
def checked_mix(mix: ArrayLike, source_count: int) -> Inexact[Array, "sources columns"]: ...
def checked_mix(
    mix: ArrayLike | None, source_count: int
) -> Inexact[Array, "sources columns"] | None:
    if mix is None:
        return None
    if hasattr(mix, "draw"):
        raise TypeError(f"W is a sketch. Pass the mix from sketch.draw(key, {source_count}).")
    if np.ndim(mix) != 2 or np.shape(mix)[0] != source_count or not np.size(mix):
        raise ValueError(
            f"The mix W must have shape ({source_count}, k), a row for each source, "
            f"but has shape {np.shape(mix)}."
        )
    require_finite("W", mix)
    return to_device(mix, least=float)
