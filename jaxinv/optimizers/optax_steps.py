"""Any Optax optimizer."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeGuard, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.compilation import filter_jit, refresh
from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.first_order import AbstractFirstOrder, Slope, misfit_slope
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.optimizers.preconditioner import Preconditioner, Preconditioning
from jaxinv.optimizers.state import OptimizerState
from jaxinv.problem.gradient import Route
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem, routes
from jaxinv.problem.sample import Sample
from jaxinv.status import Status
from jaxinv.trees import flatten, to_device

BLOW_UP = 1e8  # times the first misfit


@runtime_checkable
class Transformation(Protocol):
    """One of Optax's optimizers. Wrappers such as `optax.MultiSteps` share no type with them."""

    @property
    def init(self) -> Callable: ...
    @property
    def update(self) -> Callable: ...


class _Memory(NamedTuple):
    slope: Slope
    state: PyTree
    first_chi2: float
    previous: Iterate  # the last point that had a finite misfit
    unruly: bool = False  # The last step was huge, or came after the misfit had grown.


_State = OptimizerState[_Memory]


class Optax(AbstractFirstOrder[_Memory]):
    """An Optax optimizer, such as Adam, on the gradient of misfit + β R(p).

    A step on k source columns costs 2 k solves. A regularizer needs a given β. This wrapper is
    needed only for its options: `invert` and the methods take Optax's optimizers as they are.

    Args:
        optimizer: such as `optax.adam(0.05)`. One that asks for them gets the objective as `value`,
            `grad` and `value_fn`. Each trial of an Optax line search costs 2 k solves more.
        chunk_size: the number of source columns whose fields are held at a time.
        preconditioner: applied to gradients before the optimizer sees them. By default there is
            none, so that a learning rate means what it does in a loop of your own.

    Examples:
        >>> import optax
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> method = ji.Optax(optax.adam(0.03), preconditioner=ji.Laplacian(example.grid))
        >>> result = ji.invert(example.problem, example.start, method, max_steps=5)
        >>> result.chi2 < result.history[0].chi2
        True
    """

    optimizer: Transformation = eqx.field(static=True)
    preconditioner: Preconditioner = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not is_optax(self.optimizer):
            raise TypeError("optimizer must be one of Optax's, made as in optax.adam(0.05).")

    def begin(self, problem: AbstractProblem, params: PyTree) -> _State:
        if is_cooled(problem):
            raise ValueError(
                "Optax steps cannot tell when to lower the regularization weight. Give the problem "
                "a regularization_weight, or use ji.LBFGS() or ji.GaussNewton()."
            )
        refresh(trial_updates, self, params)
        return super().begin(problem, params)

    def evaluate(self, state: _State, sample: Sample) -> _State:
        misfit, slope = self.slope(state.problem, state.iterate, sample)
        memory = state.kept or _Memory(slope, self._first_state(state), misfit.chi2, state.iterate)
        loaded = state.loaded(sample, misfit, memory._replace(slope=slope), slope.solves)
        if misfit.chi2 > BLOW_UP * memory.first_chi2 > 0 or (loaded.status and memory.unruly):
            loaded = loaded.replace(status=Status.DIVERGED)
        if loaded.status:
            return loaded.replace(iterate=memory.previous, measured=state.measured or misfit)
        return loaded

    def move(self, state: _State, target: float, again: bool) -> _State:
        problem, memory, here = state.problem, state.memory, state.iterate
        weight = state.weight or 0.0
        chosen = routes(here.prepared, state.sample, self.chunk_size)
        params, inner_state, stride, trials = _update(
            self,
            _Objective(problem, state.sample, chosen, to_device(weight)),
            state.preconditioning,
            here.params,
            to_device(here.objective(state.misfit, weight)),
            memory.slope.gradient(here, weight),
            memory.state,
        )
        solves = int(trials) * memory.slope.solves
        if not math.isfinite(stride):
            return state.replace(solves=solves, status=Status.DIVERGED)
        unruly = float(stride) > 1 or state.chi2 > memory.first_chi2
        memory = memory._replace(state=inner_state, previous=here, unruly=unruly)
        moved = state.replace(iterate=Iterate(problem, params), kept=memory, solves=0)
        moved = self.evaluate(moved, state.sample) if again else moved
        return moved.replace(solves=moved.solves + solves)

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

    def restore_memory(self, state: _State, saved: PyTree) -> _State:
        memory = _Memory(
            Slope(**filled(None, saved["slope"])),
            filled(self._first_state(state), saved["state"]),
            saved["first_chi2"],
            Iterate(state.problem, filled(state.iterate.params, saved["previous"])),
            saved["unruly"],
        )
        return state.replace(kept=memory)

    def _first_state(self, state: _State) -> PyTree:
        return self.optimizer.init(eqx.filter(state.iterate.params, eqx.is_inexact_array))


OptimizerLike = AbstractOptimizer | Transformation


def is_optax(optimizer: object) -> TypeGuard[Transformation]:
    return isinstance(optimizer, Transformation) and not isinstance(
        optimizer, type | AbstractMethod
    )


def as_optimizer(optimizer: object) -> AbstractOptimizer:
    if is_optax(optimizer):
        return Optax(optimizer)
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "optimizer must be ji.GaussNewton(), ji.Occam(), ji.LBFGS(), ji.SteepestDescent(), one "
            f"of Optax's, or a subclass of ji.AbstractDescent, but it is {optimizer!r}."
        )
    return optimizer


class _Objective(eqx.Module):
    """Misfit + β · regularizer on a sample, whose gradient is always taken with it."""

    problem: AbstractProblem
    sample: Sample
    routes: tuple[Route, ...]
    weight: Array

    @property
    def floor(self) -> Array:
        return jnp.array([part.offset for part in self.sample]).sum() / 2

    def value_and_gradient(self, params: PyTree) -> tuple[Array, Array]:
        iterate = Iterate(self.problem, params)
        summaries, of_misfit = misfit_slope(
            self.problem.maps, params, iterate.prepared, self.sample, self.routes
        )
        value = sum(each[0] for each in summaries) + self.floor + self.weight * iterate.penalty
        return value, of_misfit + self.weight * iterate.penalty_gradient


@filter_jit
def _update(
    method: Optax,
    objective: _Objective,
    preconditioning: Preconditioning,
    params: PyTree,
    value: Array,
    gradient: Array,
    inner_state: PyTree,
) -> tuple[PyTree, PyTree, Array, Array | int]:
    """New parameters and state, the step's relative size (NaN if unsound), and the trials."""
    origin, unflatten = flatten(params)
    direction, gradient, arrays = eqx.filter(
        (unflatten(preconditioning.at(params)(gradient)), unflatten(gradient), params),
        eqx.is_inexact_array,
    )
    searches = False

    def value_fn(arrays: PyTree) -> Array:
        nonlocal searches
        searches, vector = True, flatten(arrays)[0]
        fixed = jax.lax.stop_gradient(vector)
        value, slope = objective.value_and_gradient(unflatten(fixed))
        return (value + (vector - fixed) @ slope).astype(origin.dtype)

    value = (value + objective.floor).astype(origin.dtype)
    updates, inner_state = method.update(direction, inner_state, arrays, value, gradient, value_fn)
    leaves = jax.tree.leaves_with_path(inner_state)
    counts = [leaf for path, leaf in leaves if "num_linesearch_steps" in str(path[-1:])]
    if searches and not counts:
        raise TypeError(
            "This optimizer calls value_fn, but its state holds no num_linesearch_steps, so its "
            "solves cannot be counted. Use one of Optax's line searches, or ji.LBFGS()."
        )
    params = eqx.apply_updates(params, updates)
    stride = jnp.abs(flatten(updates)[0]).max() / (1 + jnp.abs(origin).max())
    soundness = 0 * flatten(objective.problem.model(params))[0].sum()
    return params, inner_state, stride + soundness, sum(counts)


def trial_updates(method: Optax, probe: PyTree) -> Array:
    """Where two steps on a bowl lead."""

    def bowl(params: PyTree) -> Array:
        return jnp.sum(flatten(params)[0] ** 2) / 2

    params = eqx.filter(probe, eqx.is_inexact_array)
    state, moves = method.optimizer.init(params), []
    for _ in range(2):
        updates, state = method.update(params, state, params, bowl(params), params, bowl)
        params = eqx.apply_updates(params, updates)
        moves.append(flatten(updates)[0])
    return jnp.stack(moves)
