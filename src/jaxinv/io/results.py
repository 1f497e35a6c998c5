"""Results as files."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxinv import archive
from jaxinv.inversion.result import Result, stored_history, stored_result
from jaxinv.linalg.iteration import LinearResult
from jaxinv.status import Status
from jaxinv.validation import FormatError


def write_result(
    path: str | Path, result: Result | LinearResult, *, overwrite: bool = False
) -> None:
    """Save the result of `invert` or of a linear iteration, atomically and without pickle."""
    path = Path(path)
    if not isinstance(result, Result | LinearResult):
        raise TypeError(f"result must be a ji.Result, but is of type {type(result).__name__}.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if isinstance(result, Result):
        content = stored_result(result)
    else:
        fields = dataclasses.fields(result)
        content = {"linear": {field.name: getattr(result, field.name) for field in fields}}
    path.parent.mkdir(parents=True, exist_ok=True)
    archive.write(path, content)


def read_result(path: str | Path, *, like: Any = None) -> Result | LinearResult:
    """Open what `write_result` saved, or the latest result in a checkpoint.

    A `Result` comes back with NumPy arrays, which keep their precision whatever JAX is set to.

    Args:
        like: parameters of the stored ones' structure, if that holds more than dicts, lists and
            tuples. Without it, a network comes back as nested dicts of its arrays.
    """
    stored = archive.read(Path(path))
    try:
        if "linear" in stored:
            return LinearResult(**archive.filled(None, stored["linear"]))
        model, params, status = stored["model"], stored["params"], Status(stored["status"])
        rest = stored_history(stored), stored["target"], stored["completed"]
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{path} holds no whole result: {error!r}.") from error
    try:
        params = archive.filled(like, params, lambda array: array)
    except ValueError as error:
        raise ValueError(f"like does not suit the parameters in {path}: {error}.") from None
    return Result(model, params, status, *rest)
