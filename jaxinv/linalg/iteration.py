"""What iterations for linear inverse problems share: the loop, the stop and the result."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv.linalg.columns import divide
from jaxinv.linalg.loops import bounded_while_loop
from jaxinv.linalg.segments import take
from jaxinv.status import History, Record, Status
from jaxinv.trees import is_traced, replaced
from jaxinv.validation import require, require_positive

_MESSAGES = {
    Status.TARGET_REACHED: "The data are fitted to the target, or exactly.",
    Status.COMPLETED: "All the steps that were asked for are taken.",
    Status.OUT_OF_STEPS: "The run has not met its goal. Raise max_steps, or check the noise.",
    Status.BREAKDOWN: "The search space can grow no further. The result is the best fit in it.",
    Status.SOLVER_FAILURE: "A product with A was not finite. The result is the last sound iterate.",
    Status.MINIMUM_REACHED: "The least-squares problem is solved.",
    Status.STALLED: "Rounding hides the minimum at this damping. Use float64, or damp more.",
}
_STATUSES = list(_MESSAGES)  # Saved results hold a place in this list, so only append to it.


class LinearResult(eqx.Module):
    """The result of `ji.krylov`, `ji.sparse.bregman` or `migrate`.

    It can leave `jit`, `vmap` and `grad`. Arrays with a row a step start at step 0, and repeat
    their last row after an early stop.

    Attributes:
        value: the solution x.
        steps: the number of steps taken.
        chi2_history: the mean of |A x − b|² / s² at each step, for the noise's standard deviation
            s, or 1 if none was given. On random blocks it estimates the iterate before the step.
        iterates: x at each step, with `keep_iterates=True`.
        tracked: at each step, the coefficients that `track` named.
        basis: the search directions, one a row, where a method stores them and iterates are kept.
        target: the χ² that the run aimed for, or 0 if it had no noise level.
        residual_history: ‖A x − b‖ / ‖b‖ at each step, estimated where `chi2_history` is. It is
            None in a stored result that lacks it.
        damp: √β, for the Tikhonov weight β that `hybrid_lsqr` chose.
    """

    value: Array
    steps: Array
    chi2_history: Array
    iterates: Array | None
    tracked: Array | None
    basis: Array | None
    target: Array
    code: Array
    cost: tuple[int, int] = eqx.field(static=True)  # the solves of the start, and of each step
    exact: bool = eqx.field(static=True)
    residual_history: Array | None = None
    damp: Array | None = None

    @property
    def status(self) -> Status:
        """Why the run ended. Read it outside `jit`; `converged` works inside too."""
        return _STATUSES[int(self.code)]

    @property
    def converged(self) -> Array:
        """Whether the run met its target or minimum or, asked for neither, took all its steps."""
        return has_status(self, Status.TARGET_REACHED, Status.COMPLETED, Status.MINIMUM_REACHED)

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return _MESSAGES[self.status]

    @property
    def chi2(self) -> Array:
        """The last entry of `chi2_history`."""
        return self.chi2_history[..., -1]

    @property
    def solves(self) -> Array:
        """PDE solves for a `Born` map, and otherwise products with A or its adjoint.

        The compiler may spare some of a `Born` map's solves for the background.
        """
        return self.cost[0] + self.cost[1] * self.steps

    @property
    def history(self) -> History:
        """A `Record` for the start and for each step."""
        chi2_history = np.asarray(self.chi2_history)[: int(self.steps) + 1].tolist()
        return History(
            Record(step, self.cost[0] + self.cost[1] * step, chi2, self.exact, None, None)
            for step, chi2 in enumerate(chi2_history)
        )

    def __repr__(self) -> str:
        if jnp.ndim(self.code) or is_traced(self.code):
            return f"LinearResult(value of shape {self.value.shape})"
        measure = "chi²" if self.target else "mean squared residual"
        summary = f"LinearResult({self.status}: {self.history[-1].summary(measure)})"
        return summary if self.converged else f"{summary}\n{self.message}"


class Goal(NamedTuple):
    """When to stop."""

    noise: Array | None
    target: Array
    max_steps: int
    keep_iterates: bool
    to_minimum: bool = False
    passes_target: bool = False  # The method holds the chi² there, and itself says when it is done.


class Progress(NamedTuple):
    """An iterate, and the method's own state."""

    value: Array
    residual: Array  # the root mean square of A x − b
    exhausted: Array  # No further step is possible.
    own: PyTree
    tracked: Array | None = None


def checked_goal(
    noise: ArrayLike | None, target: float, max_steps: int, keep_iterates: bool
) -> Goal:
    if noise is not None:
        if np.ndim(noise):
            raise ValueError(
                "noise must be one number, the standard deviation of each datum. If it varies, "
                "divide the rows of A and b by it, and pass 1."
            )
        require_positive("noise", noise)
        noise = jnp.asarray(noise, float)
    require("target", target, lambda target: target >= 0, "not be negative")
    return Goal(noise, jnp.asarray(target, float), max_steps, keep_iterates)


def iterate(
    step: Callable[[Array, Progress], Progress],
    start: Progress,
    goal: Goal,
    size: Array,
    cost: tuple[int, int],
    exact: bool = True,
    exhaustion: Status = Status.BREAKDOWN,  # what an exhausted search space means
) -> tuple[LinearResult, PyTree]:
    """Run `step(index, progress)` until the goal is met. `size` is the root mean square of b."""
    noise = 1 if goal.noise is None else goal.noise
    rounding = 8 * jnp.finfo(size.dtype).eps * size
    enough = rounding
    if goal.noise is not None and not goal.passes_target:
        enough = jnp.maximum(goal.target**0.5 * noise, rounding)
    aimless = (goal.noise is None and not goal.to_minimum) or not exact
    running = _code(Status.COMPLETED if aimless else Status.OUT_OF_STEPS)

    def judge(progress: Progress) -> Array:
        broken = ~(jnp.isfinite(progress.residual) & jnp.isfinite(progress.value).all())
        ends = [broken, exact & (progress.residual <= enough), progress.exhausted]
        statuses = Status.SOLVER_FAILURE, Status.TARGET_REACHED, exhaustion
        return jnp.select(ends, [_code(status) for status in statuses], running)

    def shown(progress: Progress) -> tuple:
        return progress.residual, progress.value if goal.keep_iterates else None, progress.tracked

    def advance(state: tuple) -> tuple:
        steps, _, progress, log = state
        new = jax.tree.map(lambda a, b: a.astype(b.dtype), step(steps, progress), progress)
        code = judge(new)
        sound = code != _code(Status.SOLVER_FAILURE)
        new = new._replace(value=jnp.where(sound, new.value, progress.value))
        log = jax.tree.map(lambda rows, row: rows.at[steps + 1].set(row), log, shown(new))
        return steps + sound, code, new, log

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), start)
    log = jax.tree.map(lambda row: jnp.repeat(row[None], goal.max_steps + 1, 0), shown(start))
    steps, code, end, log = bounded_while_loop(
        lambda state: (state[1] == running) & (state[0] < goal.max_steps),
        advance,
        (jnp.array(0), judge(start), start, log),
        goal.max_steps,
    )
    residuals, iterates, tracked = jax.tree.map(
        lambda rows: take(rows, jnp.minimum(jnp.arange(len(rows)), steps)), log
    )
    target = goal.target * (goal.noise is not None)
    chi2s, relative = (residuals / noise) ** 2, divide(residuals, size)
    result = LinearResult(
        end.value, steps, chi2s, iterates, tracked, None, target, code, cost, exact, relative
    )
    return result, end.own


def has_status(result: LinearResult, *statuses: Status) -> Array:
    return functools.reduce(operator.or_, (result.code == _code(each) for each in statuses))


def with_status(result: LinearResult, where: Array, status: Status) -> LinearResult:
    return replaced(result, code=jnp.where(where, _code(status), result.code))


def _code(status: Status) -> int:
    return _STATUSES.index(status)
