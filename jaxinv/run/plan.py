"""What a run was asked to do, and where it stands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.linalg.devices import processes
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.optimizers.optax_steps import BLOW_UP
from jaxinv.problem.objective import AbstractProblem
from jaxinv.run.choice import Choice
from jaxinv.run.diagnosis import notes
from jaxinv.run.result import Result
from jaxinv.solvers.failure import failed_solve_message
from jaxinv.status import History, Record, Status
from jaxinv.stochastic.sampling import fold_in
from jaxinv.validation import ModelError, require_finite_tree, require_positive


class Snapshot(NamedTuple):
    """All that a run is. It is replaced whole, so an interrupt never finds it half made."""

    history: tuple[Record, ...]
    stage_start: PyTree  # the parameters
    state: PyTree  # the method's
    report: Report
    cause: str | None = None  # of a failure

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

    stages: Sequence[AbstractProblem]
    start: PyTree
    method: AbstractMethod
    key: PRNGKeyArray
    target: float
    # The first state, if posing the problem took its solves. The run takes it out, to free it.
    begun: list[tuple[PyTree, Report]] | None = None
    choice: Choice | None = None  # if the method was not given

    def key_for(self, record: int) -> PRNGKeyArray:
        # An optimizer draws nothing, and a key takes a program.
        return self.key if self.method.is_deterministic else fold_in(self.key, record)

    def begin_stage(self, history: tuple[Record, ...], params: PyTree, stage: int) -> Snapshot:
        step = history[-1].step if history else 0
        problem, key = self.stages[stage], self.key_for(len(history))
        state, report = self.begun.pop() if self.begun else self._call("init", problem, params, key)
        return Snapshot(_extended(history, report, step, stage), params, state, report)

    def step(self, now: Snapshot) -> Snapshot:
        key = self.key_for(len(now.history))
        problem, solves, cause = self.stages[now.stage], 0, None
        try:
            state, report = self._call("step", problem, now.state, key)
            solves = report.solves
            if report.status is None:
                _require_sound(problem, report, now.history[now.first_record :])
        except (ModelError, RuntimeError) as error:
            # A method that calls the forward model itself meets failures as errors.
            is_diverged = isinstance(error, ModelError)
            if not (cause := str(error) if is_diverged else failed_solve_message(error)):
                raise
            status = Status.DIVERGED if is_diverged else Status.SOLVER_FAILURE
            state, report = now.state, now.report._replace(solves=solves, status=status)
        history = _extended(now.history, report, now.history[-1].step + 1, now.stage)
        return Snapshot(history, now.stage_start, state, report, cause)

    def _call(
        self, name: str, problem: AbstractProblem, given: PyTree, key: PRNGKeyArray
    ) -> tuple[PyTree, Report]:
        match getattr(self.method, name)(problem, given, self.target, key):
            case (state, Report() as report):
                return state, report
        raise TypeError(
            f"{type(self.method).__name__}.{name} must return a pair "
            "(state, ji.Report(params, chi2, solves)). A chi2 that was not measured is NaN."
        )

    def result(self, snapshot: Snapshot, status: Status) -> Result:
        report, history = snapshot.report, History(snapshot.history)
        model = self.stages[snapshot.stage].model(report.params)
        cause = [f"The cause: {snapshot.cause}"] if snapshot.cause else []
        said = *cause, *notes(self.stages, self.method, report, history, self.target, status)
        chi2s = tuple(map(float, report.part_chi2)) or (history[-1].chi2,)
        named = self.choice[1:] if self.choice else (type(self.method).__name__, "")
        extras = report.completed_data, said, chi2s, report.noise, *named
        return Result(model, report.params, status, history, self.target, *extras)

    @property
    def processes(self) -> list[int]:
        meshes = (part.forward.cost.device_mesh for part in self.stages[0].parts)
        return sorted({process for mesh in meshes for process in processes(mesh)})

    @property
    def leads(self) -> bool:
        """Whether this is the one process that reports and writes."""
        return jax.process_index() == self.processes[0]


def _require_sound(problem: AbstractProblem, report: Report, earlier: Sequence[Record]) -> None:
    require_finite_tree("params", report.params, ModelError)
    for part in problem.parts:
        require_finite_tree("model", model := part.model(report.params), ModelError)
        if not part.forward.has_positive_model:
            continue
        for path, leaf in jax.tree.leaves_with_path(model):
            real = np.real(np.asarray(leaf))  # On the device, this would compile a program.
            require_positive("model" + jax.tree_util.keystr(path), real, ModelError)
    first = next((record.chi2 for record in earlier if record.chi2 > 0), math.inf)
    if math.isinf(report.chi2) or (report.exact and not report.chi2 <= BLOW_UP * first):
        raise ModelError(f"The step reported a chi² of {float(report.chi2):.3g}.")


def _extended(
    history: tuple[Record, ...], report: Report, step: int, stage: int
) -> tuple[Record, ...]:
    solves = int(report.solves) + (history[-1].solves if history else 0)
    size, weight = report.sample_size, report.regularization_weight
    size, weight = None if size is None else int(size), None if weight is None else float(weight)
    record = Record(step, solves, float(report.chi2), bool(report.exact), size, weight, stage)
    return (*history, record)
