"""Writing files whole or not at all, and keeping two runs from one place."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxinv.validation import FormatError


@contextlib.contextmanager
def staged(folder: Path, last: str | None = None) -> Iterator[Path]:
    """An empty folder to write into. Its files move to `folder` once all are whole, `last` last."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as name:
        yield Path(name)
        paths = sorted(path for path in Path(name).rglob("*") if path.is_file())
        for path in paths:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        for path in sorted(paths, key=lambda path: path.name == last):
            target = folder / path.relative_to(name)
            target.parent.mkdir(exist_ok=True)
            path.replace(target)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then replaces `path` in one step. A link stays a link."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}.")
    with staged(path.parent) as folder:
        yield folder / path.name


@contextlib.contextmanager
def locked(lock: Path, refusal: str) -> Iterator[None]:
    """Hold the file `lock`, or raise if another run does. A killed run holds it no longer."""
    held = filelock.FileLock(lock, blocking=False)
    try:
        held.acquire()
    except filelock.Timeout:
        raise FormatError(refusal) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows deletes it on release instead.
            lock.unlink()
        held.release()
