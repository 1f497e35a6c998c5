"""What a run was asked to do, and where it stands."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinv.inversion.method import AbstractMethod, Report
from jaxinv.inversion.problem import Problem
from jaxinv.inversion.result import Result
from jaxinv.inversion.sampling import fold_in
from jaxinv.linalg.devices import processes
from jaxinv.status import History, Record, Status


class Snapshot(NamedTuple):
    """All that a run is. It is replaced whole, so an interrupt never finds it half made."""

    history: tuple[Record, ...]
    stage_start: Any  # the parameters
    state: Any  # the method's
    report: Report

    @property
    def stage(self) -> int:
        return self.history[-1].stage

    @property
    def first_record(self) -> int:
        """The place in the history of this stage's start."""
        return len(self.history) - self.stage_steps - 1

    @property
    def stage_steps(self) -> int:
        return sum(record.stage == self.stage for record in self.history) - 1


class Plan(NamedTuple):
    """What a run was asked to do, apart from its budgets."""

    stages: Sequence[Problem]
    start: Any
    method: AbstractMethod
    key: PRNGKeyArray
    target: float

    def key_for(self, record: int) -> PRNGKeyArray:
        return fold_in(self.key, record)

    def begin_stage(self, history: tuple[Record, ...], params: Any) -> Snapshot:
        stage, step = (history[-1].stage + 1, history[-1].step) if history else (0, 0)
        key = self.key_for(len(history))
        state, report = self._call("init", self.stages[stage], params, key)
        return Snapshot(_extended(history, report, step, stage), params, state, report)

    def step(self, now: Snapshot) -> Snapshot:
        key = self.key_for(len(now.history))
        state, report = self._call("step", self.stages[now.stage], now.state, key)
        if not (report.status or math.isfinite(report.chi2) or _is_finite(report.params)):
            state, report = (
                now.state,
                now.report._replace(solves=report.solves, status=Status.DIVERGED),
            )
        history = _extended(now.history, report, now.history[-1].step + 1, now.stage)
        return Snapshot(history, now.stage_start, state, report)

    def _call(
        self, name: str, problem: Problem, given: Any, key: PRNGKeyArray
    ) -> tuple[Any, Report]:
        match getattr(self.method, name)(problem, given, self.target, key):
            case (state, Report() as report):
                return state, report
        raise TypeError(
            f"{type(self.method).__name__}.{name} must return a pair "
            "(state, ji.Report(params, chi2, solves)). A chi2 that was not measured is NaN."
        )

    def result(self, snapshot: Snapshot, status: Status) -> Result:
        params, completed = snapshot.report.params, snapshot.report.completed_data
        model = self.stages[snapshot.stage].model(params)
        return Result(model, params, status, History(snapshot.history), self.target, completed)

    @property
    def processes(self) -> list[int]:
        return processes(self.stages[0].forward.equations.mesh)

    @property
    def leads(self) -> bool:
        """Whether this is the one process that reports and writes."""
        return jax.process_index() == self.processes[0]


def _is_finite(params: Any) -> bool:
    arrays = filter(eqx.is_inexact_array, jax.tree.leaves(params))
    return all(np.isfinite(array).all() for array in arrays)


def _extended(
    history: tuple[Record, ...], report: Report, step: int, stage: int
) -> tuple[Record, ...]:
    solves = int(report.solves) + (history[-1].solves if history else 0)
    size, weight = report.sample_size, report.regularization_weight
    size, weight = None if size is None else int(size), None if weight is None else float(weight)
    record = Record(step, solves, float(report.chi2), bool(report.exact), size, weight, stage)
    return (*history, record)
