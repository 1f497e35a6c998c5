"""The folder that a command writes to."""

import json
import math
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxinv.run.result import Result
from jaxinv.status import Status


def claim_folder(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()
) -> None:
    """Find out before the work, not after it, whether its results can be written."""
    for name in names:
        if any(path and path.resolve() == (folder / name).resolve() for path in inputs):
            raise ValueError(f"The results would replace {folder / name}. Choose another --out.")
        if (folder / name).exists() and not overwrite:
            raise ValueError(f"{folder / name} exists. Choose another --out, or pass --overwrite.")
    if folder.is_file():
        raise ValueError(f"--out must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def finish(
    folder: Path, result: Result, figures: Mapping[str, object], message: str | None = None
) -> int:
    """Write summary.json, say what fell short, and return the exit code."""
    summary = {"status": result.status, "steps": result.steps, "solves": result.solves}
    for name, value in figures.items():  # JSON has no NaN.
        summary[name] = None if isinstance(value, float) and not math.isfinite(value) else value
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    print(f"Results are in {folder}")
    failed = result.status == Status.SOLVER_FAILURE
    if not result.converged:
        print(
            f"jaxinv: {'error' if failed else 'warning'}: {message or result.message}",
            file=sys.stderr,
        )
    return exit_code(result)


def exit_code(result: Result) -> int:
    return (
        130 if result.status == Status.INTERRUPTED else int(result.status == Status.SOLVER_FAILURE)
    )
