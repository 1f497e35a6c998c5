"""The loop that runs every method."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxinv.inversion.method import AbstractMethod
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.regularizers import linearize_penalty
from jaxinv.inversion.result import Record, Result, Status
from jaxinv.trees import as_arrays, flatten
from jaxinv.validation import require, require_count, require_finite, require_finite_tree


def invert(
    problem: Problem,
    start: Any,
    method: AbstractMethod,
    *,
    key: PRNGKeyArray | None = None,
    target: float = 1.2,
    max_steps: int = 100,
    max_solves: int | None = None,
    progress: bool = False,
    callback: Callable[[Record, Any], None] | None = None,
) -> Result:
    """Run a method until the data fit to the noise (the discrepancy principle).

    Args:
        start: the first parameters, any pytree. For a model, pass `transform.inverse(model)`.
        method: such as `GaussNewton()` or `AdaptiveGaussNewton()`.
        key: seeds the method's random draws; by default `jax.random.key(0)`.
        target: the mean squared normalized residual at which to stop. The true model gives about
            1, and the default leaves room for errors of modelling. 0 runs until the method stalls.
        max_steps: the most steps to take.
        max_solves: start no step once this many solves are spent.
        progress: show a progress bar.
        callback: called with each `Record` and its parameters.
    """
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be a method such as ji.GaussNewton(), but it is {method!r}.")
    require("target", target, lambda target: target >= 0, "not be negative")
    require_count("max_steps", max_steps, least=0)
    if max_solves is not None:
        require_count("max_solves", max_solves)
    start = _checked_start(problem, start)
    key = jax.random.key(0) if key is None else key

    history: list[Record] = []
    with tqdm(disable=not progress, bar_format="{desc} [{elapsed}]", desc="compiling") as bar:
        state, report = method.init(problem, start, float(target), jax.random.fold_in(key, 0))
        while True:
            solves = int(report.solves) + (history[-1].solves if history else 0)
            record = Record(len(history), solves, float(report.misfit), *report[3:6])
            history.append(record)
            bar.set_description_str(_describe(record))
            if callback is not None:
                callback(record, report.params)
            reached = record.exact and record.misfit <= target
            status = Status.TARGET_REACHED if reached else report.status
            spent = record.step == max_steps or (max_solves is not None and solves >= max_solves)
            if status is not None or spent:
                break
            step_key = jax.random.fold_in(key, len(history))
            state, report = method.step(problem, state, float(target), step_key)

    status = Status(status or Status.OUT_OF_STEPS)
    result = Result(problem.model(report.params), report.params, status, tuple(history), target)
    if status in (Status.SOLVER_FAILURE, Status.DIVERGED):
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def _checked_start(problem: Problem, start: Any) -> Any:
    start = as_arrays(start)
    if not flatten(start)[0].size:
        raise ValueError("start must hold floating-point parameters, but has none.")
    require_finite_tree("start", start)
    problem.forward.check_model(problem.model(start))
    if problem.regularizer is not None:
        require_finite("The regularizer's gradient at start", _penalty_gradient(problem, start))
    return start


@eqx.filter_jit
def _penalty_gradient(problem: Problem, params: Any) -> Array:
    return linearize_penalty(problem.regularizer, params)[0]


def _describe(record: Record) -> str:
    misfit = f"misfit {'' if record.exact else 'about '}{record.misfit:.3g}"
    sample = "" if record.sample_size is None else f", sample size {record.sample_size}"
    return f"step {record.step}: {misfit}{sample}, {record.solves:,} solves"
