"""The folder that a command writes to."""

import contextlib
import json
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jaxinv.files import locked, staged
from jaxinv.run.result import Result
from jaxinv.status import Status

SUMMARY = "summary.json"


@contextlib.contextmanager
def claimed_folder(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()
) -> Iterator[None]:
    """Find out before the work whether its results can be written, and keep other runs out."""
    if folder.is_file():
        raise ValueError(f"--out must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    refusal = f"Another run is writing to {folder}. Choose another --out, or wait for its end."
    with locked(folder / ".jaxinv.lock", refusal):
        for path in (folder / name for name in names):
            if any(each and each.resolve() == path.resolve() for each in inputs):
                raise ValueError(f"The results would replace {path}. Choose another --out.")
            if path.exists() and not overwrite:
                raise ValueError(f"{path} exists. Choose another --out, or pass --overwrite.")
        yield


@contextlib.contextmanager
def new_results(folder: Path, earlier: Sequence[Path] = ()) -> Iterator[Path]:
    """A folder to write into. Only once all is written does it replace the `earlier` files."""
    with staged(folder, earlier) as partial:
        yield partial
    print(f"Results are in {folder}")


def finish(
    folder: Path, result: Result, figures: Mapping[str, object], message: str | None = None
) -> int:
    """Write summary.json, say what fell short, and return the exit code."""
    summary = {"status": result.status, "steps": result.steps, "solves": result.solves}
    for name, value in figures.items():  # JSON has no NaN.
        summary[name] = None if isinstance(value, float) and not math.isfinite(value) else value
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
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
