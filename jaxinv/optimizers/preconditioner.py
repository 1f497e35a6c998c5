"""A method's choice of preconditioner, settled for one problem."""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.compilation import refresh
from jaxinv.mesh.unstructured import Domain
from jaxinv.optimizers.smoothers import AbstractSmoother, Covariance, Laplacian
from jaxinv.optimizers.units import blocks_of, leaves_under, unit_scales, unless_reverse_only
from jaxinv.problem.entries import Path, PerEntry, as_function, fields_in, per_entry
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Duals, Regularizer, Term, has_edges, terms_of
from jaxinv.problem.priors import AbstractPrior
from jaxinv.problem.regularizers import Smoothness
from jaxinv.problem.tiles import Tiles
from jaxinv.trees import flatten, is_traced, replaced, to_device
from jaxinv.validation import result_shape

Preconditioner = Callable[[PyTree], PyTree] | Mapping | Sequence | Literal["auto"] | None


class Smoothing(NamedTuple):
    grid: Domain
    length: float | None  # None for the whole grid

    @property
    def share(self) -> float:
        return 1 / np.pi if self.length is None else self.length / max(self.grid.extent)


class Preconditioning(eqx.Module):
    fixed: Callable[[PyTree], PyTree] | None
    regularizer: Regularizer | None  # if it gives a new one at each step
    scales: Array | None  # of the flattened parameters, which make up for their units

    def __init__(
        self,
        choice: Preconditioner,
        problem: AbstractProblem,
        params: PyTree,
        inverts_penalty: bool = False,
    ) -> None:
        self.regularizer = self.scales = None
        if not isinstance(choice, str):
            function = as_function("preconditioner", choice, 'ji.Laplacian(grid), "auto" or None')
            self.fixed = function and _checked(function, params)
        elif choice != "auto":
            raise ValueError(f'preconditioner must be a function, "auto" or None, not {choice!r}.')
        else:
            self.fixed = _laplacians(problem, params, inverts_penalty)
            is_renewed = has_edges(problem.regularizer) or is_long(problem)
            self.regularizer = problem.regularizer if is_renewed else None
            scales = _unit_scales(problem, params, self.fixed)
            self.scales = None if scales is None or (np.asarray(scales) == 1).all() else scales

    @classmethod
    def traced(
        cls, choice: Preconditioner, problem: AbstractProblem, params: PyTree
    ) -> "Preconditioning":
        """For a problem whose values are not known, so that the host can set nothing up."""
        if choice != "auto":
            return cls(choice, problem, params)
        functions = _covariances(problem, params)
        for term in terms_of(problem.regularizer, params):
            if term.penalty.has_edges or term.path in functions:
                continue
            if inverse := term.penalty.preconditioner(term.of(params), None):
                functions[term.path] = _Scaled(inverse, _inverse(term))
        for part, (path, field) in itertools.product(problem.parts, fields_in(params)):
            grid, is_free = part.parameter_grid, path not in functions and len(path) < 2
            if (
                is_free
                and grid is not None
                and field.shape == grid.shape
                and field.dtype.kind == "f"
            ):
                length = part.forward.smoothing_length(part.model(params))
                functions[path] = Smoothness(grid, length=length).preconditioner(field, None)
        regularizer = problem.regularizer if has_edges(problem.regularizer) else None
        fixed = per_entry("preconditioner", functions)
        own = {"regularizer": regularizer, "scales": _unit_scales(problem, params, fixed)}
        return replaced(cls(None, problem, params), fixed=fixed, **own)

    def at(
        self, params: PyTree, duals: Duals | None = None, diagonal: Array | None = None
    ) -> Callable[[Array], Array]:
        """The preconditioner for flattened gradients at `params`.

        Args:
            diagonal: stands for the data's Hessian over the weight, and is added to the penalty's.
        """
        if self.regularizer is None or not isinstance(self.fixed, PerEntry):
            return _OnVectors(self.fixed, params, self.scales, self.scales)
        functions = dict(zip(self.fixed.paths, self.fixed.functions, strict=True))
        terms = terms_of(self.regularizer, params)
        for term, dual in zip(terms, duals or [None] * len(terms), strict=True):
            if not term.penalty.has_edges and diagonal is None:
                continue
            scale = _inverse(term)
            leak = 0.0 if diagonal is None else scale * term.of(flatten(params)[1](diagonal))
            if inverse := term.penalty.preconditioner(term.of(params), dual, leak):
                functions[term.path] = _Scaled(inverse, scale)
        return _OnVectors(per_entry("preconditioner", functions), params, self.scales, self.scales)

    def root_at(self, params: PyTree) -> Callable[[Array], Array]:
        """A change of flattened variables that is the same at all parameters."""
        return _OnVectors(self.fixed and _root(self.fixed), params, after=self.scales)


def is_long(problem: AbstractProblem) -> bool:
    """Whether it is a profile in tiles, where the penalty's inverse alone would favour long waves.

    Their eigenvalues, and with them the iterations, would grow with its length.
    """
    grid = problem.parts[0].forward.grid
    return isinstance(problem, Tiles) and grid is not None and grid.ndim == 2


def physical_smoothing(problem: AbstractProblem, params: PyTree) -> dict[Path, Smoothing]:
    """For each entry that lies on a part's grid, the finest detail that is resolved."""
    fields, found = fields_in(params), {}
    for number, part in enumerate(problem.parts):
        grid = part.parameter_grid
        for path, field in fields:
            # Deeper down lie a network's weights, whose shape may match by chance.
            if grid is None or field.shape != grid.shape or len(path) > 1:
                continue
            if len(fields) == 1 or _depends(problem, number, params, path):
                length = part.forward.smoothing_length(part.model(params))
                own = Smoothing(grid, None if length is None else float(length))
                found[path] = min(found.get(path, own), own, key=lambda each: each.share)
    return found


def _depends(problem: AbstractProblem, part: int, params: PyTree, path: Path) -> bool:
    nudge = per_entry("params", {path: lambda field: to_device(0.9 * np.asarray(field) + 0.01)})
    old, new = (Iterate(problem, each).models[part] for each in (params, nudge(params)))
    return not all(map(np.array_equal, jax.tree.leaves(old), jax.tree.leaves(new)))


def _laplacians(problem: AbstractProblem, params: PyTree, inverts_penalty: bool) -> PerEntry:
    found, weights = physical_smoothing(problem, params), {}
    for term in terms_of(problem.regularizer, params):
        if (grid := term.penalty.smoothed_on) is not None and term.weight > 0:
            length = getattr(term.function, "length", None)
            own = Smoothing(grid, None if length is None else float(length))
            # Among several entries, the penalties' weights set the proportions.
            if inverts_penalty or length is not None or term.path or term.path not in found:
                found[term.path] = own
            weights[term.path] = weights.get(term.path, 0) + float(term.weight)
    functions = _covariances(problem, params)
    for path, (grid, length) in found.items():
        if path in functions:
            continue
        functions[path] = laplacian = Laplacian(grid, length=length)
        if path:  # Without a penalty, each cell gets a variance of 1, like any other parameter.
            weight = weights.get(path) or laplacian.inverse.trace() / grid.volumes.sum()
            functions[path] = _Scaled(laplacian, to_device(1 / weight, float))
    return per_entry("preconditioner", functions)


def _covariances(problem: AbstractProblem, params: PyTree) -> dict[Path, Callable]:
    return {
        term.path: _Scaled(Covariance(cast(AbstractPrior, term.function)), _inverse(term))
        for term in terms_of(problem.regularizer, params)
        if term.penalty.is_prior
    }


def _inverse(term: Term) -> Array:
    return 1 / jnp.where(term.weight, term.weight, 1)


class _Scaled(eqx.Module):
    function: Callable[[Array], Array]
    factor: Array

    def __call__(self, gradient: Array) -> Array:
        return self.factor * self.function(gradient)


class _OnVectors(eqx.Module):
    function: Callable[[PyTree], PyTree] | None
    like: PyTree
    before: Array | None = None  # factors on what goes in
    after: Array | None = None

    def __call__(self, vector: Array) -> Array:
        vector = vector if self.before is None else self.before * vector
        if self.function is not None:
            vector = flatten(self.function(flatten(self.like)[1](vector)))[0].astype(vector.dtype)
        return vector if self.after is None else self.after * vector


def _unit_scales(problem: AbstractProblem, params: PyTree, fixed: PerEntry) -> Array | None:
    if not blocks_of(params).any():
        return None
    terms = terms_of(problem.regularizer, params)
    # A penalty of the user's own gives the preconditioner nothing.
    is_penalized = leaves_under(params, {term.path for term in terms} & set(fixed.paths))
    if is_penalized.all():
        return None
    precondition, scales = _OnVectors(fixed, params), None
    with unless_reverse_only():
        scales = unit_scales(problem.maps, params, precondition, to_device(is_penalized))
    return jax.lax.stop_gradient(scales) if is_traced(scales) else scales


def _root(function: Callable) -> Callable:
    if isinstance(function, PerEntry):
        return function.mapped(_root)
    if isinstance(function, _Scaled):
        return _Scaled(_root(function.function), jnp.sqrt(function.factor))
    return function.root if isinstance(function, AbstractSmoother) else function


def _checked(function: Callable, params: PyTree) -> Callable:
    refresh(operator.call, function, params)
    given, found = (
        result_shape("preconditioner", lambda tree, f=f: flatten(f(tree))[0], params).size
        for f in (lambda tree: tree, function)
    )
    if found != given:
        raise ValueError(
            f"preconditioner must map a gradient to a step like the parameters, which hold {given} "
            f"values, but returns {found}."
        )
    return function
