"""The file that lets a run go on after a kill."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from jaxinv import archive
from jaxinv.files import locked, remove_partials
from jaxinv.linalg.devices import from_each_process
from jaxinv.optimizers.method import Report
from jaxinv.run.fingerprint import EFFECT, differences, fingerprint
from jaxinv.run.migration import (
    CORRECTIONS,
    excused,
    from_version_1,
    on_todays_mesh,
)
from jaxinv.run.plan import Plan, Snapshot
from jaxinv.run.result import stored_history, stored_result
from jaxinv.status import Status
from jaxinv.trees import flat_size
from jaxinv.validation import FormatError, warn

# Steps are skipped rather than let writing take more than this share of a run's time.
WRITING_SHARE = 0.05


class Checkpoint:
    """One run's file. Every process reads it, and the first writes it."""

    def __init__(self, path: str | Path, plan: Plan) -> None:
        self.path, self.plan = Path(path), plan
        self.fingerprint, self.due = fingerprint(*plan[:5]), 0.0

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keeps other runs out. This also shows now whether the folder can be written."""
        if not self.plan.leads:
            yield
            return
        path = self.path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        refusal = f"Another run is writing {self.path}. Name another file, or wait for its end."
        with locked(path.with_name(f".{path.name}.lock"), refusal):
            remove_partials(path)
            yield

    def resume(self) -> Snapshot | None:
        """What the file holds, if it exists."""
        # The first process may still be writing, for an earlier call, so all wait for it.
        from_each_process(0, self.plan.processes)
        snapshot = self._read() if self.path.exists() else None
        records = 0 if snapshot is None else len(snapshot.history)
        # This also keeps the first from writing too soon.
        if set(from_each_process(records, self.plan.processes)) != {records}:
            raise FormatError(
                f"The processes do not all see the same {self.path}. Use a shared folder."
            )
        return snapshot

    def save(self, snapshot: Snapshot, status: Status | None = None) -> None:
        """With no status, the run goes on."""
        begun, plan = time.monotonic(), self.plan
        if not plan.leads or (status is None and begun < self.due):
            return
        running = {
            "fingerprint": self.fingerprint,
            "stage_start": snapshot.stage_start,
            "status": snapshot.report.status,
            "outliers": snapshot.report.outliers,
            "provisional": snapshot.report.provisional,
            "state": plan.method.save(plan.stages[snapshot.stage], snapshot.state),
        }
        result = stored_result(plan.result(snapshot, status or Status.INTERRUPTED))
        archive.write(self.path, result | {"run": running})
        self.due = begun + (time.monotonic() - begun) / WRITING_SHARE

    def _read(self) -> Snapshot:
        stored, plan = archive.read(self.path), self.plan
        remedy = "It is left as it is. Name another file, or delete this one to start anew."
        if "run" not in stored:
            raise FormatError(f"{self.path} holds a result, but no run to resume. {remedy}")
        running = stored["run"]
        if stored["version"] == 1:
            stage = min(stored["history"]["stage"][-1], len(plan.stages) - 1)
            running = from_version_1(running, plan.stages[stage], stored["history"]["chi2"][-1])
        changed = list(differences(running["fingerprint"], self.fingerprint))
        if stored["version"] <= 2 and changed:
            changed = excused(changed, stored["version"], plan.stages, plan.start)
            both = running["fingerprint"], self.fingerprint
            changed, stored["params"] = on_todays_mesh(changed, stored["params"], both, plan.stages)
        then, now = (flat_size(each) for each in (stored["params"], plan.start))
        if stored["version"] <= 2 and then != now:
            raise FormatError(
                f"{self.path} holds a model on {then:,} cells, and this run has {now:,}. It "
                "belongs to another run, or an earlier release chose cells that no longer exist. "
                f"ji.io.read_result still opens it. {remedy}"
            )
        if name := next((name for name in changed if not name.endswith(EFFECT)), None):
            raise FormatError(
                f"{self.path} belongs to another run, which differs in its {name}. {remedy}"
            )
        try:
            history = stored_history(stored)
            params, stage_start = (
                archive.filled(plan.start, each)
                for each in (stored["params"], running["stage_start"])
            )
            report = Report(
                params,
                history[-1].chi2,
                0,
                status=running["status"] and Status(running["status"]),
                completed_data=archive.filled(None, stored["completed_data"]),
                part_chi2=stored.get("part_chi2", ()),
                outliers=running.get("outliers", 0.0),
                noise=stored.get("noise"),
                provisional=running.get("provisional", False),
            )
            snapshot = Snapshot(history, stage_start, None, report)
            problem, key = plan.stages[snapshot.stage], plan.key_for(snapshot.first_record)
            if set(CORRECTIONS) & set(changed):  # The state and χ² belong to the old data.
                snapshot = plan._replace(begun=None).begin_stage(history, params, snapshot.stage)
                state = snapshot.state
            else:
                saved = running["state"]
                state = plan.method.restore(problem, stage_start, plan.target, key, saved)
        except (KeyError, ValueError) as error:
            raise FormatError(
                f"The state in {self.path} does not suit this method: {error}. A method whose "
                f"state changes its structure must define save and restore. {remedy}"
            ) from error
        for name in changed:
            warn(
                f"{self.path} was written with another {name.removesuffix(EFFECT)}. The run goes "
                "on with the new one. To start anew, name another file."
            )
        return snapshot._replace(state=state)
