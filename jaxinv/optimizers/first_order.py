"""What optimizers that use only gradients share."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array

from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.problem.gradient import Route, choose_route, gradient_solves, model_gradient
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import linearize_penalty
from jaxinv.trees import flatten
from jaxinv.validation import require_count


@jax.jit
def add_multiple(x: Array, factor: Array | float, y: Array) -> Array:
    return x + factor * y


class Slope(NamedTuple):
    """A sample's misfit at a point, with gradients in flattened parameters."""

    chi2: float  # the mean squared normalized residual
    of_misfit: Array  # of ½‖r‖²
    of_penalty: Array
    solves: int

    def gradient(self, weight: float | None) -> Array:
        return add_multiple(self.of_misfit, weight, self.of_penalty) if weight else self.of_misfit


class AbstractFirstOrder(AbstractOptimizer):
    """An optimizer that holds the fields of `chunk_size` sources at a time."""

    chunk_size: int = eqx.field(static=True, default=64, kw_only=True)

    def __check_init__(self) -> None:
        require_count("chunk_size", self.chunk_size)

    def route(self, problem: Problem, sample: SketchedData) -> Route:
        equations = problem.forward.equations
        return choose_route(equations, sample, sample.size(equations), self.chunk_size)

    def slope(self, problem: Problem, iterate: Iterate, sample: SketchedData) -> Slope:
        """The misfit is NaN if any solve failed, an adjoint one included."""
        equations, route = problem.forward.equations, self.route(problem, sample)
        chi2, of_misfit, of_penalty = misfit_slope(problem, iterate, sample, route)
        return Slope(float(chi2), of_misfit, of_penalty, gradient_solves(equations, sample, route))


@eqx.filter_jit
def misfit_slope(
    problem: Problem, iterate: Iterate, sample: SketchedData, route: Route
) -> tuple[Array, ...]:
    """The chi², and the flattened gradients of the misfit and of the penalty."""
    half_square, gradient = model_gradient(iterate.prepared, sample, route)
    origin, unflatten = flatten(iterate.params)
    (gradient,) = jax.vjp(lambda x: flatten(problem.model(unflatten(x)))[0], origin)[1](gradient)
    # Zero times the gradient carries a failed adjoint solve's NaN into the misfit.
    chi2 = 2 * half_square / problem.data_count + 0 * gradient.sum()
    return chi2, gradient, linearize_penalty(problem.regularizer, iterate.params)[0]
