"""The residuals' Jacobian, by solves, by reciprocity, projected on a sketch, or as a matrix."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.prepared import AbstractDerivative, AbstractPrepared, MatrixRequest, Simulation
from jaxinv.linalg.operator import matmul
from jaxinv.problem.iterate import Evaluation, cost
from jaxinv.problem.objective import AbstractProblem, Maps
from jaxinv.problem.projection import Projection, project, projected
from jaxinv.problem.sample import Misfit, Residual, Sample, SketchedData, Weighted
from jaxinv.problem.tiles import Restricted
from jaxinv.trees import flatten, to_device

# The derivative of a part's data matrix, or the transposed Jacobian of its residuals.
Jacobian = AbstractDerivative | Float[Array, "params residuals"]

ROUTES = "auto", "explicit", "implicit"
SENSITIVITY_PROBES = 32


class Linearization:
    """The Jacobian at an evaluation, with a count of the solves that it has taken."""

    def __init__(
        self, problem: AbstractProblem, here: Evaluation, products: int, route: str
    ) -> None:
        """The route is chosen for so many tangents and adjoints."""
        self.problem, self.here = problem, here
        self.jacobians: list[Jacobian] = []
        self.projections: dict[int, Projection] = {}
        self.solves = self.product_solves = 0
        for number, sample in enumerate(here.sample):
            simulation, matrix = here.simulations[number], here.matrices.get(number)
            if matrix is not None:
                self.jacobians.append(matrix)
                continue
            forward = problem.parts[number].forward
            forward.require_tangents(here.iterate.models[number])
            found = _derivative(here.prepared[number], sample, simulation, products, route)
            self.solves += found.solves
            if found.projection is not None:
                self.projections[number] = found.projection
            elif route == "explicit" or (route == "auto" and not found.product_solves):
                point = problem.maps.transforms[number], here.iterate.params, sample, simulation
                request = _request(*point, math.inf if route == "explicit" else products)
                matrix = forward.explicit_jacobian(found.derivative, request)
            self.jacobians.append(found.derivative if matrix is None else matrix)
            if matrix is None:
                self.product_solves += found.product_solves
                continue
            self.solves += len(matrix) * found.product_solves
            if forward.cost.shares_fields(sample.mix):  # Trials need the room that the fields take.
                here.matrices[number] = matrix
                here.simulations[number] = simulation._replace(fields=None)
        self.modelled = self.seen(here)

    def seen(self, there: Evaluation) -> Evaluation:
        """An evaluation in terms of the data that the Jacobian has rows for."""
        if not self.projections:
            return there
        sample, simulations = list(there.sample), list(there.simulations)
        residuals, summaries = list(there.residuals), list(np.transpose(there.misfit))
        for number, projection in self.projections.items():
            arguments = projection, sample[number], simulations[number].data
            sample[number], data, residuals[number], summaries[number] = projected(*arguments)
            simulations[number] = simulations[number]._replace(data=data)
        misfit = Misfit.of(summaries, there.sample)
        return Evaluation(
            there.iterate, tuple(sample), there.prepared, simulations, residuals, misfit, {}
        )

    @functools.cached_property
    def sensitivity(self) -> Float[np.ndarray, " params"] | None:
        """How many deviations the data move with each parameter, if the Jacobian is explicit."""
        total, transforms = 0, self.problem.maps.transforms
        for matrix, part, model in zip(
            self.jacobians, self.here.residuals, transforms, strict=True
        ):
            if isinstance(matrix, AbstractDerivative):
                return None
            weights = np.broadcast_to(np.asarray(part.loss_weights, matrix.dtype), matrix.shape[1])
            squares = np.einsum("pr,pr,r->p", np.asarray(matrix), np.asarray(matrix), weights)
            if isinstance(model, Restricted):
                own = to_device(np.sqrt(squares), float)
                squares = np.asarray(_shared_out(model, self.here.iterate.params, own)) ** 2
            total += squares
        return np.sqrt(total)

    def estimated_sensitivity(self) -> Float[np.ndarray, " params"]:
        """The same for any Jacobian, to about an eighth, from its products with random signs."""
        here, rng, total = self.here, np.random.RandomState(0), 0
        point = self.problem.maps, here.iterate.params, self.jacobians, here.sample, here.simulated
        for _ in range(SENSITIVITY_PROBES):
            signs = [rng.choice([-1.0, 1.0], len(part.residual)) for part in here.residuals]
            total += np.asarray(_adjoint_product(*point, list(map(to_device, signs)))) ** 2
        return np.sqrt(total / SENSITIVITY_PROBES)


class TracedLinearization(NamedTuple):
    """What `linear_model` takes, with the whole sample's fit and the solves."""

    jacobians: list[AbstractDerivative]
    sample: Sample
    simulated: list[Array]
    misfit: Array
    chi2: Array
    simulation_solves: int
    solves: int  # so far
    product_solves: int


def traced_linearization(
    problem: AbstractProblem, params: PyTree, sample: Sample, products: int
) -> TracedLinearization:
    """Under any transformation, and so with no explicit Jacobian. A failed solve gives NaN."""
    rows = []
    for part, data in zip(problem.parts, sample, strict=True):
        part.forward.require_tangents(model := part.model(params))
        prepared = part.forward.at(model, raises=False)
        simulation = prepared.simulate(data.mix)
        derivative, projection, *solves = _derivative(
            prepared, data, simulation, products, "implicit"
        )
        seen = data, simulation.data
        fit = data.misfit(simulation.data), data.summary(simulation.data)[1]
        seen = seen if projection is None else projected(projection, *seen)[:2]
        rows.append((derivative, *seen, *fit, *solves))
    jacobians, seen, simulated, misfits, chi2s, solves, product_solves = zip(*rows, strict=True)
    fit, first = (jnp.array(misfits).sum(), jnp.array(chi2s).max()), cost(problem, sample)
    counts = first, first + sum(solves), sum(product_solves)
    return TracedLinearization(list(jacobians), seen, list(simulated), *fit, *counts)


class _Derived(NamedTuple):
    derivative: AbstractDerivative
    projection: Projection | None
    solves: int  # that it took
    product_solves: int  # of each tangent or adjoint


def _derivative(
    prepared: AbstractPrepared,
    sample: SketchedData,
    simulation: Simulation,
    products: int,
    route: str,
) -> _Derived:
    cost, mix = prepared.cost, sample.mix
    if sample.receivers is not None and not cost.shares_fields(mix) and route != "explicit":
        projection, derivative = project(prepared, sample, simulation)
        return _Derived(derivative, projection, int(sample.receivers.size) * cost.channels, 0)
    is_demanded = route == "explicit" and not cost.is_black_box
    if is_demanded or cost.takes_reciprocity(sample.size(cost), cost.shares_fields(mix), products):
        return _Derived(
            prepared.derivative(simulation, mix, True), None, cost.receiver_solves(mix), 0
        )
    passes = 1 if sample.width(cost) <= prepared.held_columns else 2
    return _Derived(
        prepared.derivative(simulation, mix, False), None, 0, passes * sample.solves(cost)
    )


def linear_model(
    maps: Maps,
    params: PyTree,
    jacobians: Sequence[Jacobian],
    sample: Sample,
    simulated: Sequence[Array],
) -> tuple[list[Weighted], Callable[[Array], list[Residual]]]:
    """Each part's residual, and the linear map from flattened steps to the residuals' changes."""
    origin, unflatten = flatten(params)

    def linearized(model: Callable, jacobian: Jacobian, sample: SketchedData, data: Array) -> tuple:
        residual, to_residual = jax.linearize(sample.residual, data)
        _, to_model = jax.linearize(lambda x: flatten(model(unflatten(x)))[0], origin)
        if isinstance(jacobian, AbstractDerivative):
            to_data = jacobian.linear_map()
            return sample.weighted(residual), lambda vector: to_residual(to_data(to_model(vector)))

        def push(vector: Array) -> Array:
            if isinstance(model, Restricted):
                vector = flatten(model.restrict(unflatten(vector)))[0]
            return matmul(vector.astype(jacobian.dtype), jacobian).astype(residual.dtype)

        return sample.weighted(residual), push

    residuals, pushes = zip(
        *map(linearized, maps.transforms, jacobians, sample, simulated), strict=True
    )
    return list(residuals), lambda vector: [push(vector) for push in pushes]


@filter_jit
def _adjoint_product(
    maps: Maps,
    params: PyTree,
    jacobians: Sequence[Jacobian],
    sample: Sample,
    simulated: Sequence[Array],
    vectors: list[Array],
) -> Array:
    parts, push = linear_model(maps, params, jacobians, sample, simulated)
    weighted = [part.loss_weights**0.5 * each for part, each in zip(parts, vectors, strict=True)]
    return jax.linear_transpose(push, flatten(params)[0])(weighted)[0]


@filter_jit
def _shared_out(model: Restricted, params: PyTree, values: Array) -> Array:
    """The transpose of the restriction, on flattened values."""
    origin, unflatten = flatten(params)
    return jax.vjp(lambda vector: flatten(model.restrict(unflatten(vector)))[0], origin)[1](values)[
        0
    ]


def _request(
    transform: Callable[[PyTree], PyTree],
    params: PyTree,
    sample: SketchedData,
    simulation: Simulation,
    products: float,
) -> MatrixRequest:
    if isinstance(transform, Restricted):
        transform, params = transform.transform, transform.restrict(params)
    data, count = simulation.data, sample.observed.size
    mapping = data.size * (1 if sample.expand is None else sample.expand.shape[1])
    return MatrixRequest(transform, params, sample.residual, data, count, mapping, products)
