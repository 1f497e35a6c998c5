"""What optimizers that use only gradients share."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.prepared import AbstractPrepared
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.optimizers.state import Memory
from jaxinv.problem.gradient import Route, gradient_solves
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem, Maps, flat_gradient, routes
from jaxinv.problem.sample import Misfit, Sample
from jaxinv.trees import to_device
from jaxinv.validation import require_count

Vector = Float[Array, " params"]  # the parameters, flattened


class Slope(NamedTuple):
    """A sample's gradient at a point."""

    of_misfit: Vector
    solves: int

    def gradient(self, iterate: Iterate, weight: float | None) -> Vector:
        return to_device(
            np.asarray(self.of_misfit) + (weight or 0) * np.asarray(iterate.penalty_gradient)
        )


class AbstractFirstOrder(AbstractOptimizer[Memory]):
    """An optimizer that holds the fields of `chunk_size` sources at a time."""

    chunk_size: int = eqx.field(static=True, default=64, kw_only=True)

    def __check_init__(self) -> None:
        require_count("chunk_size", self.chunk_size)

    def slope(
        self, problem: AbstractProblem, iterate: Iterate, sample: Sample
    ) -> tuple[Misfit, Slope]:
        return slope_at(problem, iterate, sample, self.chunk_size)


def slope_at(
    problem: AbstractProblem, iterate: Iterate, sample: Sample, chunk_size: int = 64
) -> tuple[Misfit, Slope]:
    """The misfit is NaN if any solve failed, an adjoint one included."""
    chosen = routes(iterate.prepared, sample, chunk_size)
    summaries, gradient = misfit_slope(
        problem.maps, iterate.params, iterate.prepared, sample, chosen
    )
    costs = [part.forward.cost for part in problem.parts]
    solves = sum(map(gradient_solves, costs, sample, chosen))
    return Misfit.of(summaries, sample), Slope(gradient, solves)


@filter_jit
def misfit_slope(
    maps: Maps,
    params: PyTree,
    prepared: Sequence[AbstractPrepared],
    sample: Sample,
    routes: Sequence[Route],
) -> tuple[list[Array], Vector]:
    _, simulated, gradient = flat_gradient(maps, params, prepared, sample, routes)
    # Zero times the gradient carries a failed adjoint solve's NaN into the misfit.
    pairs = zip(sample, simulated, strict=True)
    return [part.summary(data).at[:2].add(0 * gradient.sum()) for part, data in pairs], gradient
