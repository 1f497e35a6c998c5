"""A regularizer as a sum of terms, and the curvature that Gauss-Newton steps assume for it."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.mesh.unstructured import Domain
from jaxinv.problem.entries import Path, entry, fields_in, functions_in
from jaxinv.trees import Jittable, as_arrays, canonical, flatten, map_arrays, to_device
from jaxinv.validation import require, require_shape

Regularizer = Callable[[PyTree], Array]
# For each term, the dual variable of a primal-dual Newton method, if it has one.
Duals = list[Array | None]


class Term(eqx.Module):
    function: Regularizer
    path: Path = eqx.field(static=True, default=())
    weight: Array | np.ndarray = eqx.field(default_factory=lambda: np.array(1.0))

    @property
    def penalty(self) -> "AbstractRegularizer":
        """`function`. A user's plain function gets the defaults of a regularizer."""
        function = self.function
        return function if isinstance(function, AbstractRegularizer) else _Function(function)

    def of(self, params: PyTree) -> PyTree:
        return entry("regularizer", params, self.path)


class AbstractRegularizer(Jittable):
    """A penalty that `+` adds to others and `*` scales. It tells optimizers how to treat it."""

    has_edges: ClassVar[bool] = False  # Its jumps form over several reweighted steps.
    is_prior: ClassVar[bool] = False  # It is a negative log density, whose weight is known.
    acts_on_each_array: ClassVar[bool] = False
    only_couples: ClassVar[bool] = False  # It leaves each array on its own free.

    @abstractmethod
    def __call__(self, params: PyTree) -> Float[Array, ""]: ...

    def __add__(self, other: PyTree) -> "Sum":
        return Sum(as_sum(self).terms + as_sum(other).terms)

    def __mul__(self, weight: ArrayLike) -> "Sum":
        require_weight("A regularizer's factor", weight)
        terms = as_sum(self).terms
        return Sum(tuple(Term(t.function, t.path, canonical(t.weight * weight)) for t in terms))

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None

    def surrogate(self, params: PyTree, dual: Array | None) -> Regularizer:
        """A function whose Hessian at `params` is the one to assume."""
        return self

    def first_dual(self) -> Array | None:
        """The dual variable of a primal-dual Newton method, if it has one."""
        return None

    def next_dual(self, old: PyTree, step: PyTree, dual: Array) -> Array:
        return dual

    @property
    def smoothed_on(self) -> Domain | None:
        """The grid on which it penalizes differences, if it does."""
        return None

    def preconditioner(
        self, params: Array, dual: Array | None, leak: Array | float = 0.0
    ) -> Callable[[Array], Array] | None:
        """About the inverse of the surrogate's Hessian, with `leak` added to its diagonal."""
        return None


class _Function(AbstractRegularizer):
    function: Regularizer

    def __call__(self, params: PyTree) -> Float[Array, ""]:
        return self.function(params)


class AbstractFieldRegularizer(AbstractRegularizer):
    """A penalty on one array. On a pytree it is the sum over the arrays."""

    acts_on_each_array: ClassVar[bool] = True

    def __call__(self, params: PyTree) -> Float[Array, ""]:
        penalties = map_arrays(lambda field: self.of_field(to_device(field, least=float)), params)
        return sum(jax.tree.leaves(penalties), jnp.zeros(()))

    @abstractmethod
    def of_field(self, field: Array) -> Float[Array, ""]: ...


class Sum(AbstractRegularizer):
    terms: tuple[Term, ...]

    def __call__(self, params: PyTree) -> Float[Array, ""]:
        penalties = (
            jnp.multiply(term.weight, term.function(term.of(params))) for term in self.terms
        )
        return sum(penalties, jnp.zeros(()))


def as_sum(tree: PyTree) -> Sum:
    """Of a regularizer, or of a dict, list or tuple with one for each entry."""
    terms = []
    for path, function in functions_in("regularizer", tree, "ji.Smoothness(grid)"):
        parts = function.terms if isinstance(function, Sum) else [Term(function)]
        terms += [Term(part.function, (*path, *part.path), part.weight) for part in parts]
    return Sum(tuple(terms))


def as_regularizer(tree: PyTree) -> Regularizer | None:
    """`tree` itself if it is a function or None."""
    total = as_sum(tree)
    is_one = callable(tree) and not isinstance(tree, Sum)
    return None if not total.terms else total.terms[0].function if is_one else total


def terms_of(regularizer: Regularizer | None, params: PyTree) -> list[Term]:
    """With a term for each array that a penalty on one array acts on."""
    terms, params = [], as_arrays(params)
    for term in as_sum(regularizer).terms:
        is_split = term.penalty.acts_on_each_array
        paths = [path for path, _ in fields_in(term.of(params))] if is_split else [()]
        terms += [Term(term.function, (*term.path, *path), term.weight) for path in paths]
    return terms


def penalty_hvp(
    regularizer: Regularizer | None, params: PyTree, duals: Duals | None = None
) -> Callable[[Array], Array]:
    """Products of flattened parameters with the Hessian that steps assume."""
    (vector, unflatten), terms = flatten(params), terms_of(regularizer, params)
    if not terms:
        return jnp.zeros_like

    def surrogate(term: Term, dual: Array | None) -> Term:
        return Term(term.penalty.surrogate(term.of(params), dual), term.path, term.weight)

    total = Sum(tuple(map(surrogate, terms, duals or [None] * len(terms))))
    return jax.linearize(jax.grad(lambda vector: total(unflatten(vector))), vector)[1]


def has_edges(regularizer: Regularizer | None) -> bool:
    """Whether any term's jumps form over several steps, as under total variation."""
    return any(term.penalty.has_edges for term in as_sum(regularizer).terms)


def is_prior(regularizer: Regularizer | None) -> bool:
    """Whether it is made of priors alone."""
    terms = as_sum(regularizer).terms
    return bool(terms) and all(term.penalty.is_prior for term in terms)


def first_duals(regularizer: Regularizer | None, params: PyTree) -> Duals:
    return [term.penalty.first_dual() for term in terms_of(regularizer, params)]


@filter_jit
def next_duals(regularizer: Regularizer | None, old: PyTree, step: Array, duals: Duals) -> Duals:
    origin, unflatten = flatten(old)
    change = unflatten(step.astype(origin.dtype))
    return [
        None if dual is None else term.penalty.next_dual(term.of(old), term.of(change), dual)
        for term, dual in zip(terms_of(regularizer, old), duals, strict=True)
    ]


def require_weight(name: str, weight: ArrayLike) -> None:
    require(name, weight, lambda w: (w >= 0) & (w < np.inf), "be finite and not negative")
    require_shape(name, np.empty(np.shape(weight)).squeeze(), (), "one number")
