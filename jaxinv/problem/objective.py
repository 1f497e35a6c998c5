"""What `Problem` and `Joint` share: the objective and its derivatives, summed over the parts."""

import contextlib
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxinv.compilation import filter_jit, refresh
from jaxinv.forward.contract import AbstractForward, checked_mix
from jaxinv.forward.prepared import AbstractPrepared
from jaxinv.mesh.unstructured import Domain
from jaxinv.problem.gradient import Route, choose_route, model_gradient
from jaxinv.problem.observations import Observations
from jaxinv.problem.penalty import Regularizer, as_regularizer, as_sum, is_prior, require_weight
from jaxinv.problem.sample import Sample, SketchedData
from jaxinv.solvers.failure import plain_failures
from jaxinv.trees import Jittable, as_arrays, flatten, is_traced, to_device
from jaxinv.validation import (
    blamed,
    cached_result_shape,
    require_array,
    require_count,
    require_like,
)

# W, of shape (sources, k). A `Joint` takes a list with one for each part.
Mixes = ArrayLike | Sequence | None

SHARED_PARAMETERS = (
    " All parts of a Joint get the same parameters. Give each a transform that makes its model "
    'from them, such as transform=lambda params: jnp.exp(params["sigma"]).'
)


class Maps(eqx.Module):
    """What acts on the parameters. Problems that agree in this share their compiled steps."""

    transforms: tuple[Callable[[PyTree], PyTree], ...]  # one for each part
    regularizer: Regularizer | None

    def flat_models(self, params: PyTree) -> list[Array]:
        return [flatten(transform(params))[0] for transform in self.transforms]


class AbstractProblem(Jittable):
    regularizer: Regularizer | None
    regularization_weight: Array | None

    @property
    @abstractmethod
    def parts(self) -> tuple["AbstractPart", ...]: ...

    @abstractmethod
    def model(self, params: PyTree) -> PyTree: ...

    @abstractmethod
    def mixes(self, mix: Mixes) -> Sequence[Mixes]:
        """One for each part."""

    @property
    def maps(self) -> Maps:
        transforms = (_identity if p.transform is None else p.transform for p in self.parts)
        return Maps(tuple(transforms), self.regularizer)

    @property
    def exact(self) -> Sample:
        return tuple(part.observations.exact for part in self.parts)

    @property
    def rank(self) -> int:
        """The number of source columns that give the exact misfit: the rank of Q, if compressed."""
        return sum(part.observations.exact.width(part.forward.cost) for part in self.parts)

    @property
    def data_count(self) -> Array:
        """N, the number of data that are not masked."""
        first, *others = (part.count for part in self.exact)
        return sum(others, first)

    def misfit(self, params: PyTree, mix: Mixes = None) -> Float[Array, ""]:
        """The data misfit ½ ‖r W‖², a scalar, where r = (F(m) − D)/s.

        Under a robust loss ψ it is Σ ψ(r). It costs k solves, and its gradient k more by the
        adjoint-state method. The regularizer is not included: see `objective`.

        Args:
            params: the parameters p.
            mix: W, of shape (sources, k), or None for all the data.
        """
        first, *others = (part.misfit(data) for part, data in self._simulated(params, mix))
        return sum(others, first)

    def objective(
        self, params: PyTree, mix: Mixes = None, *, weight: ArrayLike | None = None
    ) -> Float[Array, ""]:
        """The regularized objective `misfit` + β R(p), a scalar, for k solves.

        Args:
            params: the parameters p.
            mix: W, of shape (sources, k), or None for all the data.
            weight: β; by default the problem's `regularization_weight`.
        """
        if self.regularizer is None:
            return self.misfit(params, mix)
        if (weight := self.regularization_weight if weight is None else weight) is None:
            raise ValueError(
                "The objective needs the regularizer's weight. Give the problem a "
                "regularization_weight, or pass weight=, such as the last record's of a run."
            )
        require_weight("weight", weight)
        return self.misfit(params, mix) + jnp.squeeze(weight) * self.regularizer(params)

    def chi2(self, params: PyTree, mix: Mixes = None) -> Float[Array, ""]:
        """χ² = ‖r W‖²/N, the mean squared normalized residual: a scalar, for k solves.

        It is about 1 at the noise level, and runs stop on it. Under a robust loss the mean leaves
        outliers out. For a `Joint` it is the greatest of the parts'.

        Args:
            params: the parameters p.
            mix: W, of shape (sources, k), or None for all the data.
        """
        return jnp.array(
            [part.summary(data)[1] for part, data in self._simulated(params, mix)]
        ).max()

    def misfit_and_gradient(
        self, params: PyTree, mix: Mixes = None, *, chunk_size: int = 64
    ) -> tuple[Float[Array, ""], PyTree]:
        """The misfit and its adjoint-state gradient, in bounded memory.

        It costs 2 k solves. Where a residual depends on columns from several chunks (`observe`,
        `estimate_spectrum`, or compression under a mask or a robust loss), it costs 3 k.

        Args:
            params: the parameters p.
            mix: W, of shape (sources, k), or None for all the data.
            chunk_size: the number of source columns whose fields are held at a time.

        Returns:
            What `jax.value_and_grad(problem.misfit)` gives: a scalar, and a pytree like `params`.
        """
        require_count("chunk_size", chunk_size)
        sample, params = self._sample(mix), as_arrays(params)
        check_params(self, params)
        require_traceable(self, params)
        with plain_failures():
            return _misfit_and_gradient(self, params, sample, chunk_size)

    def gauss_newton_product(self, params: PyTree, vector: PyTree, mix: Mixes = None) -> PyTree:
        """The misfit's Gauss-Newton Hessian times a vector, Re(JᴴJ) v, for 3 k solves.

        J is the Jacobian of r W with respect to p. Under a robust loss its rows have the weights of
        iteratively reweighted least squares (IRLS).

        Args:
            params: the parameters p at which to linearize.
            vector: v, a pytree like `params`.
            mix: W, of shape (sources, k), or None for all the data.

        Returns:
            A pytree like `params`. For complex ones it follows the convention of `jax.grad`.
        """
        sample, (params, vector) = self._sample(mix), as_arrays((params, vector))
        check_params(self, params)
        require_traceable(self, params)
        require_like("vector", vector, params)
        with plain_failures():
            return _gauss_newton_product(self, params, flatten(vector)[0], sample)

    def _sample(self, mix: Mixes) -> Sample:
        def sample(part: AbstractPart, mix: PyTree) -> SketchedData:
            mix, data = checked_mix(mix, part.forward.source_count), part.observations
            return data.exact if mix is None else data.mixed(data.checked_mix(mix), data.sources)

        return tuple(map(sample, self.parts, self.mixes(mix)))

    def _simulated(self, params: PyTree, mix: Mixes) -> list[tuple[SketchedData, Array]]:
        pairs = []
        for number, (part, sample) in enumerate(zip(self.parts, self._sample(mix), strict=True)):
            with _blamed_part(self, number):
                model = part.model(params)
                data = part.forward(model, sample.mix)
            if jnp.iscomplexobj(data):
                part.observations.warn_if_real(eqx.Partial(part.forward.is_complex, model))
            pairs.append((sample, data))
        return pairs


class AbstractPart(AbstractProblem):
    """A problem of one forward model, which is its own only part."""

    forward: AbstractForward
    transform: PyTree
    observations: Observations
    has_noise: bool = eqx.field(static=True)

    @property
    def parts(self) -> tuple["AbstractPart", ...]:
        return (self,)

    @property
    def parameter_grid(self) -> Domain | None:
        """The transform's `domain` if it has one, and otherwise the forward model's grid."""
        own = getattr(self.transform, "domain", None)
        return own if isinstance(own, Domain) else self.forward.grid

    def mixes(self, mix: Mixes) -> Sequence[Mixes]:
        return [mix]

    def model(self, params: PyTree) -> PyTree:
        """The model m = transform(p) of the parameters p."""
        return params if self.transform is None else self.transform(params)


def checked_penalty(
    regularizer: PyTree, weight: ArrayLike | None, parts: Sequence[AbstractPart]
) -> tuple[Regularizer | None, Array | None]:
    regularizer = as_regularizer(regularizer)
    if is_prior(regularizer):  # It must weigh against the misfit as against the log likelihood.
        weight, factor = 1.0 if weight is None else weight, likelihood_factor(parts)
        regularizer = regularizer if factor == 1 else as_sum(regularizer) * (1 / factor)
    if weight is None:
        return regularizer, None
    if regularizer is None:
        raise ValueError("regularization_weight needs a regularizer to weigh.")
    require_array("regularization_weight", weight, " Leave it out to have it chosen.")
    if jnp.size(weight) > 1:
        raise ValueError(
            "regularization_weight must be one number. Weigh several penalties inside the "
            "regularizer, as in first + 0.1 * second."
        )
    require_weight("regularization_weight", weight)
    return regularizer, to_device(weight, float)


def likelihood_factor(parts: Sequence[AbstractPart]) -> int:
    """The negative log likelihood over the misfit. Each part of a complex error has σ²/2."""
    kinds = set()
    for part in parts:
        data, exact = part.observations.data, part.observations.exact
        kinds.add(jnp.iscomplexobj(data))
        if getattr(exact.observe, "entries", 1) > 1 and not is_traced((data, exact.weights)):
            kinds.add(
                bool(np.all((np.imag(np.asarray(data)) != 0) | (np.asarray(exact.weights) == 0)))
            )
    if kinds == {True, False} and any(jnp.iscomplexobj(p.observations.data) for p in parts):
        raise ValueError(
            "Under a prior, the data must be all real or all complex. Make the complex ones real: "
            "let observe= stack their real and imaginary parts, and divide their noise by √2."
        )
    return 1 + (kinds == {True})


def refresh_problem(problem: AbstractProblem, params: PyTree) -> None:
    """Notice what has changed in the user's functions. Forward models do that for their own."""
    refresh(operator.call, problem.regularizer, params)
    for part in problem.parts:
        exact, is_complex = part.observations.exact, jnp.iscomplexobj(part.observations.data)
        dtype = jnp.result_type(complex if is_complex else float)
        refresh(operator.call, part.transform, params)
        refresh(operator.call, exact.observe, jax.ShapeDtypeStruct(part.forward.data_shape, dtype))
        refresh(operator.call, exact.loss, jax.ShapeDtypeStruct((1,), dtype))


def check_params(problem: AbstractProblem, params: PyTree) -> None:
    refresh_problem(problem, params)
    for number, part in enumerate(problem.parts):
        with _blamed_part(problem, number):
            model = part.model(params)
            part.forward.check_model(model)
            part.observations.warn_if_real(eqx.Partial(part.forward.is_complex, model))


def require_traceable(problem: AbstractProblem, params: PyTree) -> None:
    """Derivatives trace the transform. A method without them may have one in NumPy."""
    for part in problem.parts:
        if part.transform is not None:
            cached_result_shape("transform", part.transform, params)


def routes(
    prepared: Sequence[AbstractPrepared], sample: Sample, chunk_size: int
) -> tuple[Route, ...]:
    return tuple(choose_route(*pair, chunk_size) for pair in zip(prepared, sample, strict=True))


def objective_or_nan(problem: AbstractProblem, params: PyTree, sample: Sample) -> Float[Array, ""]:
    """A sample's. A solve that fails gives NaN, and raises nothing."""
    value, weight = jnp.zeros(()), problem.regularization_weight
    if problem.regularizer is not None and weight is not None:
        value = jnp.squeeze(weight) * problem.regularizer(params)
    for part, data in zip(problem.parts, sample, strict=True):
        prepared = part.forward.at(part.model(params), raises=False)
        value += data.misfit(prepared.predict(data.mix))
    return value


def flat_gradient(
    maps: Maps,
    params: PyTree,
    prepared: Sequence[AbstractPrepared],
    sample: Sample,
    routes: Sequence[Route],
) -> tuple[Array, list[Array], Array]:
    """The misfit, each part's simulated data, and the gradient in flattened parameters."""
    misfits, simulated, gradients = zip(*map(model_gradient, prepared, sample, routes), strict=True)
    origin, unflatten = flatten(params)
    _, pull_back = jax.vjp(lambda vector: maps.flat_models(unflatten(vector)), origin)
    return jnp.array(misfits).sum(), list(simulated), pull_back(list(gradients))[0]


def _identity(params: PyTree) -> PyTree:
    return params


def _blamed_part(problem: AbstractProblem, number: int) -> contextlib.AbstractContextManager:
    if isinstance(problem, AbstractPart):
        return contextlib.nullcontext()
    return blamed(f"parts[{number}]", SHARED_PARAMETERS)


@filter_jit
def _gauss_newton_product(
    problem: AbstractProblem, params: PyTree, vector: Array, sample: Sample
) -> PyTree:
    arrays, rest = eqx.partition(params, eqx.is_inexact_array)
    for part in problem.parts:
        part.forward.require_tangents(part.model(params))

    def residuals(arrays: PyTree) -> list[Array]:
        return [
            each.residual(part.forward(part.model(eqx.combine(arrays, rest)), each.mix))
            for part, each in zip(problem.parts, sample, strict=True)
        ]

    values, push = jax.linearize(residuals, arrays)
    flat, unflatten = flatten(arrays)
    changes = zip(sample, values, push(unflatten(vector.astype(flat.dtype))), strict=True)
    weighted = [each.weighted(value).loss_weights * change for each, value, change in changes]
    return jax.linear_transpose(push, arrays)(weighted)[0]


@filter_jit
def _misfit_and_gradient(
    problem: AbstractProblem, params: PyTree, sample: Sample, chunk_size: int
) -> tuple[Array, PyTree]:
    prepared = [part.forward.at(part.model(params)) for part in problem.parts]
    chosen = routes(prepared, sample, chunk_size)
    misfit, _, gradient = flat_gradient(problem.maps, params, prepared, sample, chosen)
    _, pull_back = eqx.filter_vjp(lambda params: flatten(params)[0], params)
    return misfit, pull_back(gradient)[0]
