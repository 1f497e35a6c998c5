"""The loop that runs every method."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optax_steps import Optax, Transformation, is_optax
from jaxinv.optimizers.state import has_failed
from jaxinv.problem.objective import AbstractProblem, check_params
from jaxinv.problem.penalty import is_prior
from jaxinv.run.checkpoint import Checkpoint
from jaxinv.run.choice import choose_method
from jaxinv.run.diagnosis import OMITTED_NOISE
from jaxinv.run.plan import Plan, Snapshot
from jaxinv.run.progress import ProgressBar
from jaxinv.run.result import Result
from jaxinv.status import Record, Status
from jaxinv.trees import as_arrays, is_traced, to_device
from jaxinv.validation import (
    Default,
    cached_result_shape,
    key_or_default,
    require,
    require_count,
    require_finite_tree,
    require_function,
    require_instance,
    require_shape,
    warn,
)

_TARGET = Default(1.2)


def invert(
    problem: AbstractProblem | Sequence[AbstractProblem],
    start: PyTree,
    method: AbstractMethod | Transformation | None = None,
    *,
    key: PRNGKeyArray | None = None,
    target: float = _TARGET,
    max_steps: int = 100,
    max_solves: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
) -> Result:
    """Solve an inverse problem, by iterating until the data are fitted to their noise level.

    The method lowers the objective ½ ‖r‖² + β R(p), where r = (F(m) − D)/s is the normalized
    residual. The run stops once χ² = ‖r‖²/N ≤ `target`, which is the discrepancy principle. The
    cost is the method's, and `result.solves` counts it. Ctrl-C ends the run with a warning, and
    with the result of the last whole step. Under `jit`, `vmap` or `grad`, use `minimize`.

    Args:
        problem: a `Problem` or a `Joint`, or a list of them to fit in stages, as in frequency
            continuation. Each stage starts from the parameters of the one before, and the last
            gives the status. The result need not fit the earlier ones: for that, pass a `Joint`.
        start: the initial parameters p, any pytree. For a model, pass `transform.inverse(model)`.
        method: such as `GaussNewton()`, `AdaptiveGaussNewton()`, `Occam()` or an Optax optimizer.
            By default it is chosen from the rank, the receivers, the weights, the solver and the
            memory, and `result.method` and `result.reason` say which and why.
        key: seeds the method's random draws; by default `jax.random.key(0)`.
        target: the χ² at which to stop. The true model gives about 1, and the default leaves room
            for modelling errors. With 0 the run goes on to a stall, or to the minimum if the
            problem has a `regularization_weight`. Under a prior the default is 0, unless the
            method samples the sources.
        max_steps: the most steps to take in a stage.
        max_solves: a budget of PDE solves. No step starts once it is spent.
        progress: whether to show a progress bar; by default in terminals and notebooks.
        callback: called as `callback(record, params)` with each new `Record`, in every process.
        checkpoint: a file that the run keeps up to date. If it exists, the run resumes from it,
            and ends as if it had never stopped. Only the budgets may differ.

    Returns:
        A `Result`, with the model, the parameters, the status and the history.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> result = ji.invert(example.problem, example.start)
        >>> result.converged, result.chi2 <= 1.2, result.model.shape
        (True, True, (12, 12))
    """
    plan = checked_plan(problem, start, method, key, target)
    return run(plan, max_steps, max_solves, progress, callback, checkpoint)[0]


def checked_plan(
    problem: object, start: PyTree, method: object, key: PRNGKeyArray | None, target: float
) -> Plan:
    if is_optax(method):
        method = Optax(method)
    if not isinstance(method, AbstractMethod | None):
        found = "is a class" if isinstance(method, type) else f"is of type {type(method).__name__}"
        raise TypeError(f"method must be a method such as ji.GaussNewton(), but {found}.")
    require_shape("target", target, (), "one number")
    require("target", target, lambda target: target >= 0, "not be negative")
    stages = checked_stages(problem)
    if is_traced((stages, start, key, target, to_device(0))):
        raise TypeError(
            "ji.invert is a Python loop that compiles its own steps, so it cannot run under jit, "
            "vmap or grad. ji.minimize can."
        )
    for stage in stages:
        start = checked_start(stage, start)
    is_exact = method is None or method.is_deterministic
    if target is _TARGET and is_exact and all(is_prior(stage.regularizer) for stage in stages):
        target = 0.0
    choice = None
    if method is None:
        method = (choice := choose_method(stages, start, float(target))).method
    stages = [method.posed(stage, start) for stage in stages]
    if len(aims := {method.stops_at_target(stage) for stage in stages}) > 1:
        raise ValueError(
            "Some stages have a noise, and some have none. Give it to all, or to none."
        )
    target = float(target) * aims.pop()
    return Plan(stages, start, method, key_or_default(key), target, choice=choice)


def run(
    plan: Plan,
    max_steps: int,
    max_solves: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
) -> tuple[Result, PyTree]:
    """The result, and the method's last state."""
    require_count("max_steps", max_steps, least=0)
    if max_solves is not None:
        require_count("max_solves", max_solves)
    if callback is not None:
        require_function("callback", callback, "lambda record, params: print(record)")
    if checkpoint is not None and not isinstance(checkpoint, str):
        require_instance("checkpoint", checkpoint, os.PathLike, 'a file name, such as "run.zip"')
    file = None if checkpoint is None else Checkpoint(checkpoint, plan)
    with contextlib.nullcontext() if file is None else file.claimed():
        return _loop(plan, max_steps, max_solves, progress, callback, file)


def _loop(
    plan: Plan,
    max_steps: int,
    max_solves: int | None,
    progress: bool | None,
    callback: Callable[[Record, PyTree], None] | None,
    file: Checkpoint | None,
) -> tuple[Result, PyTree]:
    now = None if file is None else file.resume()
    if now is not None and plan.begun:
        plan.begun.clear()
    bar = ProgressBar(plan, progress, max_steps, max_solves)

    def announce(snapshot: Snapshot) -> None:
        if file is not None:
            file.save(snapshot)
        bar.show(snapshot)
        if callback is not None:
            callback(snapshot.history[-1], snapshot.report.params)

    status = Status.INTERRUPTED
    try:
        if now is None:
            announce(now := plan.begin_stage((), plan.start, 0))
        while True:
            spent = max_solves is not None and now.history[-1].solves >= max_solves
            ending = _stage_status(now, plan.target, spent or now.stage_steps >= max_steps)
            if ending is None:
                announce(now := plan.step(now))
            elif has_failed(ending) or now.stage == len(plan.stages) - 1:
                status = ending
                break
            elif spent:
                status = Status.OUT_OF_STEPS
                break
            else:
                announce(now := plan.begin_stage(now.history, now.report.params, now.stage + 1))
    except KeyboardInterrupt:
        if now is None:
            raise
    finally:  # Also after an error, since the work so far is sound.
        bar.close()
        if file is not None and now is not None:
            file.save(now, status)

    assert now is not None
    result = plan.result(now, status)
    if plan.leads and (has_failed(status) or status == Status.INTERRUPTED):
        warn(result.message, RuntimeWarning)
    elif plan.leads and OMITTED_NOISE in result.notes:
        warn(result.message)
    return result, now.state


def _stage_status(snapshot: Snapshot, target: float, spent: bool) -> Status | None:
    record, status = snapshot.history[-1], snapshot.report.status
    goes_on = snapshot.report.provisional and status is None and not spent
    if record.exact and record.chi2 <= target and not goes_on:
        return Status.TARGET_REACHED
    if status is not None:
        return Status(status)
    return Status.OUT_OF_STEPS if spent else None


def checked_stages(problem: object) -> list[AbstractProblem]:
    given = list(problem) if isinstance(problem, Sequence) else [problem]
    stages = [stage for stage in given if isinstance(stage, AbstractProblem)]
    if not stages or len(stages) < len(given):
        raise TypeError(
            "problem must be a ji.Problem or a ji.Joint, or a list of them to fit in stages."
        )
    return stages


def checked_start(problem: AbstractProblem, start: PyTree) -> PyTree:
    start = as_arrays(start)
    if not any(eqx.is_inexact_array(leaf) and leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError("start must hold floating-point parameters, but has none.")
    require_finite_tree("start", start)
    check_params(problem, start)
    if problem.regularizer is not None:
        penalty = cached_result_shape("regularizer", problem.regularizer, start)
        require_shape("The regularizer's result", penalty, (), "one number")
    return start
