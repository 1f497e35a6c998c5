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
from jaxinv.forward.colouring import find_sparsity, probe_count
from jaxinv.forward.jacobian import explicit_jacobian
from jaxinv.forward.simulation import Derivative, PreparedModel, Simulation
from jaxinv.linalg.devices import device_memory, release_host_memory
from jaxinv.linalg.operator import matmul
from jaxinv.problem.iterate import Evaluation, cost
from jaxinv.problem.objective import AbstractProblem, Maps
from jaxinv.problem.projection import Projection, project, projected
from jaxinv.problem.sample import Misfit, Residual, Sample, SketchedData, Weighted
from jaxinv.problem.tiles import Restricted
from jaxinv.trees import flat_size, flatten, replaced, to_device

# The derivative of a part's data matrix, or the transposed Jacobian of its residuals.
Jacobian = Derivative | Float[Array, "params residuals"]

ROUTES = "auto", "explicit", "implicit"
# A matrix is formed unasked if a product through the fields takes at least so many
# multiplications, which repays the compilation, and if its own products are so many times cheaper.
LEAST_WORK, LEAST_GAIN = 2**24, 8
MOST_PROBED = 2**28  # values, to find which rows each parameter touches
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
            derivative, projection, *solves = _derivative(sample, simulation, products, route)
            self.solves += solves[0]
            self.product_solves += solves[1]
            if projection is not None:
                self.projections[number] = projection
            elif derivative.adjoints is not None and route != "implicit":
                point = problem.maps.transforms[number], here.iterate.params, sample, simulation
                matrix = _matrix(derivative, *point, math.inf if route == "explicit" else products)
            self.jacobians.append(derivative if matrix is None else matrix)
            if (
                matrix is not None and simulation.shared
            ):  # Trials need the room that the fields take.
                here.matrices[number] = matrix
                here.simulations[number] = replaced(simulation, fields=None)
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
            simulations[number] = replaced(simulations[number], data=data)
        misfit = Misfit.of(summaries, there.sample)
        return Evaluation(there.iterate, tuple(sample), simulations, residuals, misfit, {})

    @functools.cached_property
    def sensitivity(self) -> Float[np.ndarray, " params"] | None:
        """How many deviations the data move with each parameter, if the Jacobian is explicit."""
        total, transforms = 0, self.problem.maps.transforms
        for matrix, part, model in zip(
            self.jacobians, self.here.residuals, transforms, strict=True
        ):
            if isinstance(matrix, Derivative):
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

    jacobians: list[Derivative]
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
        equations = part.forward.equations
        simulation = PreparedModel(equations, part.model(params), raises=False).simulate(data.mix)
        derivative, projection, *solves = _derivative(data, simulation, products, "implicit")
        seen = data, simulation.data
        fit = data.misfit(simulation.data), data.summary(simulation.data)[1]
        seen = seen if projection is None else projected(projection, *seen)[:2]
        rows.append((derivative, *seen, *fit, *solves))
    jacobians, seen, simulated, misfits, chi2s, solves, product_solves = zip(*rows, strict=True)
    fit, first = (jnp.array(misfits).sum(), jnp.array(chi2s).max()), cost(problem, sample)
    counts = first, first + sum(solves), sum(product_solves)
    return TracedLinearization(list(jacobians), seen, list(simulated), *fit, *counts)


def _derivative(
    sample: SketchedData, simulation: Simulation, products: int, route: str
) -> tuple[Derivative, Projection | None, int, int]:
    """With the solves that it took, and those of each product."""
    equations, shared = simulation.prepared.equations, simulation.shared
    if sample.receivers is not None and not shared and route != "explicit":
        projection, derivative = project(sample, simulation)
        return derivative, projection, int(sample.receivers.size) * equations.channel_count, 0
    size = sample.size(equations)
    if route == "explicit" or equations.takes_reciprocity(size, shared, products):
        return simulation.derivative(True), None, equations.receiver_solves(shared), 0
    return simulation.derivative(False), None, 0, size * equations.channel_count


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

        def push(vector: Array) -> Array:
            if isinstance(jacobian, Derivative):
                return to_residual(jacobian(to_model(vector)))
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


def _matrix(
    derivative: Derivative,
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    sample: SketchedData,
    simulation: Simulation,
    products: float,
) -> Array | None:
    """None if it would not pay for so many products."""
    if isinstance(model, Restricted):
        model, params = model.transform, model.restrict(params)
    fields, receivers = simulation.fields, simulation.data.shape[-2]
    unknowns, work = fields.shape[-2], fields.size * receivers
    count = flat_size(params)
    values = count * sample.observed.size * (1 + (simulation.data.dtype.kind == "c"))
    room = device_memory() / (2 if products == math.inf else 4)  # The fields need some too.
    fits = 4 * values <= room and probe_count(params) * unknowns <= MOST_PROBED
    if products == math.inf and not fits:
        raise ValueError(
            f"An explicit Jacobian of {count:,} parameters and {sample.observed.size:,} data "
            'does not fit in memory. Pass jacobian="auto".'
        )
    if products < math.inf and not (fits and work >= max(LEAST_WORK, LEAST_GAIN * values)):
        return None
    sparsity = find_sparsity(derivative, model, params, simulation.data.size, products / 2)
    if sparsity is None:
        return None
    # Each group of rows costs its share of a product, and a pass through the data map.
    mapping = simulation.data.size * (1 if sample.expand is None else sample.expand.shape[1])
    cost = sparsity.rows.size / unknowns + sparsity.params.size * mapping / work
    if max(cost, len(sparsity.first_blocks) - 1) > products / 2:
        return None
    release_host_memory()
    return explicit_jacobian(derivative, model, params, sample.residual, simulation.data, sparsity)
