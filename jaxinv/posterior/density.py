"""The log density, for outside samplers and optimizers."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.posterior.flat_prior import REMEDY, require_likelihood
from jaxinv.problem.objective import (
    AbstractProblem,
    likelihood_factor,
    objective_or_nan,
    refresh_problem,
)
from jaxinv.trees import Jittable, as_arrays
from jaxinv.validation import blamed


def log_density(problem: AbstractProblem) -> Callable[[PyTree], Float[Array, ""]]:
    """The log posterior density of the parameters, up to a constant, for MCMC and other samplers.

    It is −(misfit + β R(p)), or twice that for complex data. Where a solve fails, or the physics
    does not allow the model, it is −∞ with a gradient of zero, so that a sampler or a line search
    rejects the point. A value costs `problem.rank` solves, and its gradient as many again.

    Args:
        problem: a `Problem` or a `Joint`, with `noise`. Any regularizer that has a weight serves as
            the prior.

    Returns:
        A function from the parameters p to a scalar. It runs under `jit`, `vmap` and `grad`.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.2, length=0.3)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
        >>> density = ji.log_density(example.problem)
        >>> bool(jnp.isclose(density(example.start), -example.problem.objective(example.start)))
        True
    """
    require_likelihood(problem)
    if problem.regularizer is not None and problem.regularization_weight is None:
        raise ValueError(f"The regularizer has no regularization_weight. {REMEDY}")
    return _LogDensity(problem, likelihood_factor(problem.parts))


class _LogDensity(Jittable):
    problem: AbstractProblem
    factor: int = eqx.field(static=True)

    def __call__(self, params: PyTree) -> Float[Array, ""]:
        params = as_arrays(params)
        with blamed("The log density"):
            refresh_problem(self.problem, params)
            for part in self.problem.parts:
                part.forward.refresh(eqx.filter_eval_shape(part.model, params))
            return _log_density(self, params)


@filter_jit
def _log_density(density: _LogDensity, params: PyTree) -> Array:
    for part in density.problem.parts:  # Here that checks only the shapes.
        part.forward.check_model(part.model(params))
    return -density.factor * _objective((density.problem, params))


@eqx.filter_custom_jvp
def _objective(arguments: tuple[AbstractProblem, PyTree]) -> Array:
    value = objective_or_nan(*arguments, arguments[0].exact)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


@_objective.def_jvp
def _objective_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """From the gradient, since an adjoint solve can fail too, and NaN cannot be masked after."""
    (leaves, structure), changes = jax.tree.flatten(primals[0]), tangents[0]
    changes = structure.flatten_up_to(changes)
    moved = [number for number, change in enumerate(changes) if change is not None]

    def objective(values: dict[int, Array]) -> Array:
        problem, params = structure.unflatten(values.get(*each) for each in enumerate(leaves))
        return objective_or_nan(problem, params, problem.exact)

    value, gradients = jax.value_and_grad(objective)({number: leaves[number] for number in moved})
    is_sound = jnp.array([jnp.isfinite(x).all() for x in (value, *gradients.values())]).all()
    slopes = (jnp.sum(jnp.where(is_sound, gradients[n], 0) * changes[n]).real for n in moved)
    return jnp.where(is_sound, value, jnp.inf), sum(slopes, jnp.zeros_like(value))
