"""Any Optax optimizer."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.first_order import AbstractFirstOrder, Slope, misfit_slope
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optimizer import AbstractOptimizer, OptimizerState
from jaxinv.optimizers.preconditioner import Preconditioner, Smoother
from jaxinv.problem.gradient import Route
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.observations import SketchedData
from jaxinv.problem.problem import Problem
from jaxinv.status import Status
from jaxinv.trees import flatten, to_device

BLOW_UP = 1e8  # times the first misfit


class _Memory(NamedTuple):
    slope: Slope
    state: PyTree  # Optax's, under the name that checkpoints hold
    first_chi2: float
    previous: Iterate  # the last point that had a finite misfit
    unruly: bool = False  # The last step was huge, or came after the misfit had grown.


class Optax(AbstractFirstOrder):
    """Steps of an Optax optimizer along the gradient of misfit + β · regularizer, for 2 k solves.

    It is needed only for its options: `invert` and the methods take Optax's optimizers as they are.

    Args:
        optimizer: such as `optax.adam(0.05)`. One that asks for them gets the objective as `value`,
            `grad` and `value_fn`. Each trial of an Optax line search costs 2 k solves more.
        chunk_size: as for `SteepestDescent`.
        preconditioner: applied to gradients before the optimizer sees them. By default there is
            none, so that a learning rate means what it does in a loop of your own.
    """

    optimizer: optax.GradientTransformation = eqx.field(static=True)
    preconditioner: Preconditioner = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not is_optax(self.optimizer):
            raise TypeError("optimizer must be one of Optax's, made as in optax.adam(0.05).")

    def begin(self, problem: Problem, params: PyTree) -> OptimizerState:
        if is_cooled(problem):
            raise ValueError(
                "Optax steps cannot tell when to lower the regularization weight. Give the problem "
                "a regularization_weight, or use ji.LBFGS() or ji.GaussNewton()."
            )
        return super().begin(problem, params)

    def load(self, problem: Problem, state: OptimizerState, sample: SketchedData) -> OptimizerState:
        slope, memory = self.slope(problem, state.iterate, sample), state.memory
        if memory is None:
            memory = _Memory(slope, self._first_state(state), slope.chi2, state.iterate)
        loaded = state.loaded(sample, slope.chi2, memory._replace(slope=slope), slope.solves)
        if slope.chi2 > BLOW_UP * memory.first_chi2 > 0 or (loaded.status and memory.unruly):
            loaded = loaded._replace(status=Status.DIVERGED)
        if loaded.status:
            return loaded._replace(iterate=memory.previous, chi2=memory.slope.chi2)
        return loaded

    def advance(
        self, problem: Problem, state: OptimizerState, target: float, again: bool = True
    ) -> OptimizerState:
        memory, gradient = state.memory, state.memory.slope.gradient(state.weight)
        weight = state.weight or 0.0
        value = state.iterate.objective(problem, state.chi2, weight)
        objective = _Objective(
            problem, state.sample, self.route(problem, state.sample), to_device(weight)
        )
        params, inner_state, stride, trials = _update(
            self,
            objective,
            state.smoother,
            state.iterate.params,
            to_device(value),
            gradient,
            memory.state,
        )
        solves = int(trials) * memory.slope.solves
        if not math.isfinite(stride):
            return state._replace(solves=solves, status=Status.DIVERGED)
        unruly = float(stride) > 1 or state.chi2 > memory.first_chi2
        memory = memory._replace(state=inner_state, previous=state.iterate, unruly=unruly)
        moved = state._replace(iterate=Iterate(problem, params), memory=memory, solves=0)
        moved = self.load(problem, moved, state.sample) if again else moved
        return moved._replace(solves=moved.solves + solves)

    def update(
        self,
        direction: PyTree,
        inner_state: PyTree,
        params: PyTree,
        value: Array,
        gradient: PyTree,
        objective: Callable[[PyTree], Array],
    ) -> tuple[PyTree, PyTree]:
        """The optimizer's `update`, with as much of the objective as it takes."""
        extras = {"value": value, "grad": gradient, "value_fn": objective}
        taken = inspect.signature(self.optimizer.update).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
            extras = {name: extra for name, extra in extras.items() if name in taken}
        return self.optimizer.update(direction, inner_state, params, **extras)

    def save_memory(self, memory: _Memory) -> _Memory:
        return memory._replace(previous=memory.previous.params)

    def restore_memory(self, problem: Problem, state: OptimizerState, saved: PyTree) -> _Memory:
        return _Memory(
            Slope(**filled(None, saved["slope"])),
            filled(self._first_state(state), saved["state"]),
            saved["first_chi2"],
            Iterate(problem, filled(state.iterate.params, saved["previous"])),
            saved["unruly"],
        )

    def _first_state(self, state: OptimizerState) -> PyTree:
        return self.optimizer.init(eqx.filter(state.iterate.params, eqx.is_inexact_array))


OptimizerLike = AbstractOptimizer | optax.GradientTransformation


def is_optax(optimizer: object) -> TypeGuard[optax.GradientTransformation]:
    """Wrappers such as `optax.MultiSteps` have the two functions, but not the type."""
    has_both = hasattr(optimizer, "init") and hasattr(optimizer, "update")
    return has_both and not isinstance(optimizer, type | AbstractMethod)


def as_optimizer(optimizer: object) -> AbstractOptimizer:
    if is_optax(optimizer):
        return Optax(optimizer)
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "optimizer must be ji.GaussNewton(), ji.LBFGS(), ji.SteepestDescent() or one of "
            f"Optax's, but it is {optimizer!r}."
        )
    return optimizer


class _Objective(eqx.Module):
    """Misfit + β · regularizer on a sample, whose gradient is always taken with it."""

    problem: Problem
    sample: SketchedData
    route: Route
    weight: Array

    def value_and_gradient(self, params: PyTree) -> tuple[Array, Array]:
        iterate = Iterate(self.problem, params)
        chi2, of_misfit, of_penalty = misfit_slope(self.problem, iterate, self.sample, self.route)
        value = self.problem.data_count * chi2 / 2 + self.weight * iterate.penalty
        return value, of_misfit + self.weight * of_penalty


@eqx.filter_jit
def _update(
    method: Optax,
    objective: _Objective,
    smoother: Smoother,
    params: PyTree,
    value: Array,
    gradient: Array,
    inner_state: PyTree,
) -> tuple[PyTree, PyTree, Array, Array | int]:
    """New parameters and state, the step's relative size (NaN if unsound), and the trials."""
    origin, unflatten = flatten(params)
    direction, gradient, arrays = eqx.filter(
        (unflatten(smoother.at(params)(gradient)), unflatten(gradient), params),
        eqx.is_inexact_array,
    )
    searches = False

    def value_fn(arrays: PyTree) -> Array:
        nonlocal searches
        searches, vector = True, flatten(arrays)[0]
        fixed = jax.lax.stop_gradient(vector)
        value, slope = objective.value_and_gradient(unflatten(fixed))
        return (value + (vector - fixed) @ slope).astype(origin.dtype)

    value = value.astype(origin.dtype)
    updates, inner_state = method.update(direction, inner_state, arrays, value, gradient, value_fn)
    counts = [
        count for _, count in optax.tree.get_all_with_path(inner_state, "num_linesearch_steps")
    ]
    if searches and not counts:
        raise TypeError(
            "This optimizer calls value_fn, but its state holds no num_linesearch_steps, so its "
            "solves cannot be counted. Use one of Optax's line searches, or ji.LBFGS()."
        )
    params = eqx.apply_updates(params, updates)
    stride = jnp.abs(flatten(updates)[0]).max() / (1 + jnp.abs(origin).max())
    soundness = 0 * flatten(objective.problem.model(params))[0].sum()
    return params, inner_state, stride + soundness, sum(counts)
