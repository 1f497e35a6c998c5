"""Any Optax optimizer, with no line search."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxinv.archive import filled
from jaxinv.inversion.cooling import is_cooled
from jaxinv.inversion.first_order import AbstractFirstOrder, Slope
from jaxinv.inversion.observations import Sample
from jaxinv.inversion.optimizer import AbstractOptimizer, Fit
from jaxinv.inversion.point import Point
from jaxinv.inversion.preconditioner import Preconditioner, Smoother
from jaxinv.inversion.problem import Problem
from jaxinv.status import Status
from jaxinv.trees import flatten

BLOW_UP = 1e8  # times the first misfit


class _Memory(NamedTuple):
    slope: Slope
    state: Any
    first_chi2: float
    previous: Point  # the last point that had a finite misfit
    unruly: bool = False  # The last step was huge, or came after the misfit had grown.


class Optax(AbstractFirstOrder):
    """Steps of an Optax optimizer along the gradient of misfit + β · regularizer, for 2 k solves.

    It is needed only for its options: `invert` and the methods take Optax's optimizers as they are.

    Args:
        optimizer: such as `optax.adam(0.05)`. For L-BFGS, use `LBFGS`.
        chunk_size: as for `SteepestDescent`.
        preconditioner: applied to gradients before the optimizer sees them. By default there is
            none, so that a learning rate means what it does in a loop of your own.
    """

    optimizer: optax.GradientTransformation = eqx.field(static=True)
    preconditioner: Preconditioner = eqx.field(default=None, kw_only=True)

    def begin(self, problem: Problem, params: Any) -> Fit:
        if is_cooled(problem):
            raise ValueError(
                "Optax steps cannot tell when to lower the regularization weight. Give the problem "
                "a regularization_weight, or use ji.LBFGS() or ji.GaussNewton()."
            )
        return super().begin(problem, params)

    def load(self, problem: Problem, fit: Fit, sample: Sample) -> Fit:
        slope, memory = self.slope(problem, fit.point, sample), fit.memory
        if memory is None:
            memory = _Memory(slope, self._first_state(fit), slope.chi2, fit.point)
        loaded = fit.loaded(sample, slope.chi2, memory._replace(slope=slope), slope.solves)
        if slope.chi2 > BLOW_UP * memory.first_chi2 > 0 or (loaded.status and memory.unruly):
            loaded = loaded._replace(status=Status.DIVERGED)
        if loaded.status:
            return loaded._replace(point=memory.previous, chi2=memory.slope.chi2)
        return loaded

    def advance(self, problem: Problem, fit: Fit, target: float, again: bool = True) -> Fit:
        memory, gradient = fit.memory, fit.memory.slope.gradient(fit.weight)
        params, state, stride = _update(
            self, problem, fit.smoother, fit.point.params, gradient, memory.state
        )
        if not math.isfinite(stride):
            return fit._replace(solves=0, status=Status.DIVERGED)
        unruly = float(stride) > 1 or fit.chi2 > memory.first_chi2
        memory = memory._replace(state=state, previous=fit.point, unruly=unruly)
        moved = fit._replace(point=Point(problem, params), memory=memory, solves=0)
        return self.load(problem, moved, fit.sample) if again else moved

    def save_memory(self, memory: _Memory) -> _Memory:
        return memory._replace(previous=memory.previous.params)

    def restore_memory(self, problem: Problem, fit: Fit, saved: Any) -> _Memory:
        return _Memory(
            Slope(**filled(None, saved["slope"])),
            filled(self._first_state(fit), saved["state"]),
            saved["first_chi2"],
            Point(problem, filled(fit.point.params, saved["previous"])),
            saved["unruly"],
        )

    def _first_state(self, fit: Fit) -> Any:
        return self.optimizer.init(eqx.filter(fit.point.params, eqx.is_inexact_array))


def as_optimizer(optimizer: Any) -> AbstractOptimizer:
    if isinstance(optimizer, optax.GradientTransformation):
        return Optax(optimizer)
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "optimizer must be ji.GaussNewton(), ji.LBFGS(), ji.SteepestDescent() or one of "
            f"Optax's, but it is {optimizer!r}."
        )
    return optimizer


@eqx.filter_jit
def _update(
    method: Optax, problem: Problem, smoother: Smoother, params: Any, gradient: Array, state: Any
) -> tuple[Any, Any, Array]:
    """New parameters and state, and the step's size relative to the parameters: NaN if unsound."""
    origin, unflatten = flatten(params)
    gradient, arrays = eqx.filter(
        (unflatten(smoother.at(params)(gradient)), params), eqx.is_inexact_array
    )
    updates, state = method.optimizer.update(gradient, state, arrays)
    params = eqx.apply_updates(params, updates)
    stride = jnp.abs(flatten(updates)[0]).max() / (1 + jnp.abs(origin).max())
    return params, state, stride + 0 * flatten(problem.model(params))[0].sum()
