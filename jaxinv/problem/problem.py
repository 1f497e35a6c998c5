"""An inverse problem: a forward model, data, and what is known about both."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxinv.forward.model import AbstractForwardModel, checked_mix
from jaxinv.forward.simulation import PreparedModel
from jaxinv.problem.gradient import Route, choose_route, model_gradient
from jaxinv.problem.observations import Observations, SketchedData
from jaxinv.solvers.failure import plain_failures
from jaxinv.trees import Jittable, as_arrays, flatten, is_traced, to_device
from jaxinv.validation import (
    cached_result_shape,
    require,
    require_array,
    require_count,
    require_function,
)


class _Omitted(float):
    """Tells the default noise from a 1 that was meant."""


_OMITTED = _Omitted(1)


class Problem(Jittable):
    """Find parameters whose model explains the data to within the noise.

    Args:
        forward: a `ForwardModel` or built-in physics.
        data: the observations D, of shape ([frequencies,] receivers, sources).
        noise: their standard deviation σ, a scalar or any shape that broadcasts to the data's.
            σ² is E|η|², for complex data too. A vector runs over the sources, and `noise[:, None]`
            over the receivers.
        transform: maps parameters to the model, such as `Log()` or `Bounded(...)`.
        mask: true for the entries to fit. The others may be NaN.
        regularizer: a penalty on the parameters, such as `Smoothness(grid)`.
        regularization_weight: β in misfit + β · regularizer. By default it starts high and is
            lowered until the data fit.
        observe: maps the simulated data matrix to what was recorded, in any shape. The sources
            of such a problem cannot be mixed.
        compress: solve only for a basis of the sources, if they are linearly dependent. This
            changes the cost, not the result.
        estimate_spectrum: the sources share an unknown amplitude at each frequency. Every misfit
            then takes the amplitudes that fit its data best, and `spectrum` returns them.

    Attributes:
        forward: as given.
        transform: as given.
        regularizer: as given.
    """

    forward: AbstractForwardModel
    transform: Callable[[PyTree], PyTree] | None
    regularizer: Callable[[PyTree], Array] | None
    regularization_weight: Array | None
    observations: Observations
    has_noise: bool = eqx.field(static=True)

    def __init__(
        self,
        forward: AbstractForwardModel,
        data: ArrayLike,
        *,
        noise: ArrayLike = _OMITTED,
        transform: Callable[[PyTree], PyTree] | None = None,
        mask: ArrayLike | None = None,
        regularizer: Callable[[PyTree], Array] | None = None,
        regularization_weight: ArrayLike | None = None,
        observe: Callable[[Array], Array] | None = None,
        compress: bool = True,
        estimate_spectrum: bool = False,
    ) -> None:
        if not isinstance(forward, AbstractForwardModel):
            raise TypeError(
                "forward must be a ji.ForwardModel or built-in physics, but is of type "
                f"{type(forward).__name__}. Wrap it with transform= and observe=."
            )
        for name, function, example in (
            ("transform", transform, 'ji.Log() or lambda p: {"a": jnp.exp(p["a"]), "b": p["b"]}'),
            ("regularizer", regularizer, "ji.Smoothness(grid) or lambda p: first(p) + second(p)"),
            ("observe", observe, "jnp.abs"),
        ):
            if function is not None:
                require_function(name, function, example)
        if regularization_weight is not None:
            if regularizer is None:
                raise ValueError("regularization_weight needs a regularizer to weigh.")
            require_array(
                "regularization_weight", regularization_weight, " Leave it out to have it chosen."
            )
            if np.size(regularization_weight) > 1:
                raise ValueError(
                    "regularization_weight must be one number. Weigh several penalties inside "
                    "the regularizer."
                )
            rule = "be finite and not negative"
            require(
                "regularization_weight", regularization_weight, lambda w: 0 <= w < jnp.inf, rule
            )
            regularization_weight = to_device(regularization_weight, float)
        self.forward, self.transform, self.has_noise = forward, transform, noise is not _OMITTED
        self.regularizer, self.regularization_weight = regularizer, regularization_weight
        self.observations = Observations(
            forward,
            data,
            noise if self.has_noise else 1.0,
            mask,
            observe,
            compress,
            estimate_spectrum,
        )

    @property
    def rank(self) -> int:
        """The number of source columns that give the exact misfit."""
        return self.observations.exact.width(self.forward.equations)

    @property
    def data_count(self) -> Array:
        """The number of data that are not masked."""
        return self.observations.count

    def model(self, params: PyTree) -> PyTree:
        """The parameters under the transform."""
        return params if self.transform is None else self.transform(params)

    def misfit(self, params: PyTree, mix: ArrayLike | None = None) -> Float[Array, ""]:
        """½ ‖(F − D) W / σ‖² for a mix W of shape (sources, k), or over all the data without one.

        It costs k solves (without W, `rank`), and its gradient as many again. The regularizer is
        not included.
        """
        sample, model = self._sample(mix), self.model(params)
        simulated = self.forward(model, sample.mix)
        self.observations.warn_if_real(
            lambda: jnp.iscomplexobj(simulated) and self.forward.is_complex(model)
        )
        return sample.squared_residual(simulated) / 2

    def chi2(self, params: PyTree, mix: ArrayLike | None = None) -> Float[Array, ""]:
        """Twice `misfit` over `data_count`: about 1 at the noise level. Runs stop on it."""
        return 2 * self.misfit(params, mix) / self.data_count

    def misfit_and_gradient(
        self, params: PyTree, mix: ArrayLike | None = None, *, chunk_size: int = 64
    ) -> tuple[Float[Array, ""], PyTree]:
        """What `jax.value_and_grad(problem.misfit)` gives, holding `chunk_size` fields at a time.

        It costs 2 k solves. Where a residual depends on columns from several chunks (`observe`,
        `estimate_spectrum`, or compression under a mask), it costs 3 k.
        """
        require_count("chunk_size", chunk_size)
        sample, params = self._sample(mix), as_arrays(params)
        check_params(self, params)
        require_traceable(self, params)
        equations = self.forward.equations
        route = choose_route(equations, sample, sample.width(equations), chunk_size)
        with plain_failures():
            return _misfit_and_gradient(self, params, sample, route)

    def gauss_newton_product(
        self, params: PyTree, vector: PyTree, mix: ArrayLike | None = None
    ) -> PyTree:
        """JᵀJ v, where J is the Jacobian of the residuals in `misfit`, for 3 k solves.

        The vector and the result are shaped like `params`, and like `jax.grad`'s result.
        """
        sample, (params, vector) = self._sample(mix), as_arrays((params, vector))
        check_params(self, params)
        require_traceable(self, params)
        shapes = [
            jax.tree.map(jnp.shape, eqx.filter(tree, eqx.is_inexact_array))
            for tree in (params, vector)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"vector must hold floats shaped like params, {shapes[0]}, but holds {shapes[1]}."
            )
        with plain_failures():
            return _gauss_newton_product(self, params, flatten(vector)[0], sample)

    def spectrum(self, params: PyTree, mix: ArrayLike | None = None) -> Array:
        """For each frequency, the factor on the forward model's data that fits best: k solves."""
        sample = self._sample(mix)
        if sample.observe is not None:
            raise ValueError("A spectrum scales the data matrix, and observe= hides it.")
        return sample.spectrum(self.forward(self.model(params), sample.mix))

    def __repr__(self) -> str:
        if not isinstance(self.data_count, jax.Array) or is_traced(self):
            return f"Problem({self.forward})"
        parts = [f"{self.forward}", f"{int(self.data_count):,} data", f"rank {self.rank:,}"]
        for name in ("transform", "regularizer"):
            if (part := getattr(self, name)) is not None:
                parts.append(f"{name} {getattr(part, '__name__', type(part).__name__)}")
        return f"Problem({', '.join(parts)})"

    def _sample(self, mix: ArrayLike | None) -> SketchedData:
        mix = checked_mix(mix, self.forward.source_count)
        observations = self.observations
        if mix is None:
            return observations.exact
        return observations.mixed(observations.checked_subset(mix))


def require_traceable(problem: Problem, params: PyTree) -> None:
    """Derivatives trace the transform. A method without them may have one in NumPy."""
    if problem.transform is not None:
        cached_result_shape("transform", problem.transform, params)


def check_params(problem: Problem, params: PyTree) -> None:
    model = problem.model(params)
    problem.forward.check_model(model)
    problem.observations.warn_if_real(lambda: problem.forward.is_complex(model))


@eqx.filter_jit
def _gauss_newton_product(
    problem: Problem, params: PyTree, vector: Array, sample: SketchedData
) -> PyTree:
    arrays, rest = eqx.partition(params, eqx.is_inexact_array)

    def residual(arrays: PyTree) -> Array:
        return sample.residual(
            problem.forward(problem.model(eqx.combine(arrays, rest)), sample.mix)
        )

    _, push = jax.linearize(residual, arrays)
    flat, unflatten = flatten(arrays)
    return jax.linear_transpose(push, arrays)(push(unflatten(vector.astype(flat.dtype))))[0]


@eqx.filter_jit
def _misfit_and_gradient(
    problem: Problem, params: PyTree, sample: SketchedData, route: Route
) -> tuple[Array, PyTree]:
    prepared = PreparedModel(problem.forward.equations, problem.model(params))
    misfit, gradient = model_gradient(prepared, sample, route)
    _, pull_back = eqx.filter_vjp(lambda params: flatten(problem.model(params))[0], params)
    return misfit, pull_back(gradient)[0]
