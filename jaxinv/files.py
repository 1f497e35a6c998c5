"""Writing files whole or not at all, and keeping two runs from one place."""

import contextlib
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from jaxinv.validation import FormatError

PARTIAL = ".jaxinv-partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then replaces `path` in one step. A link stays a link."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=_prefix(path)) as folder:
        yield (partial := Path(folder, path.name))
        _flush(partial)
        partial.replace(path)


def remove_partials(path: Path) -> None:
    """Delete what killed writers of `path` have left. The caller must keep other writers out."""
    for folder in path.parent.glob(glob.escape(_prefix(path)) + "*"):
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def staged(folder: Path, obsolete: Sequence[Path] = ()) -> Iterator[Path]:
    """An empty folder to write into. Its files then enter `folder`, and the `obsolete` ones leave.

    No system call replaces several files. So each becomes a link that leads, through one more link,
    to a copy of itself. Turning that one link to the new files switches them all at once, and they
    then take their links' places. A kill leaves the old files or the new ones, never a mixture.
    """
    work = folder / PARTIAL
    with locked(folder / f"{PARTIAL}.lock", f"Another run is writing to {folder}."):
        _settle(folder)
        try:
            (work / "new").mkdir(parents=True)
            yield work / "new"
            _switch(folder, {path.relative_to(folder) for path in obsolete})
        finally:
            _settle(folder)


def _switch(folder: Path, obsolete: set[Path]) -> None:
    work = folder / PARTIAL
    for name in (new := _names(work / "new")):
        _flush(work / "new" / name)
        (folder / name).parent.mkdir(exist_ok=True)
    try:
        (work / "current").symlink_to("old")
    except OSError:  # Some file systems have no links. There the old files go first.
        for name in new | obsolete:
            (folder / name).unlink(missing_ok=True)
        for name in sorted(new):
            (work / "new" / name).replace(folder / name)
        return
    for name in sorted(new | obsolete):
        path, copy = folder / name, work / "old" / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            _flush(Path(shutil.copyfile(path, copy)))
        target = os.path.relpath(work.resolve() / "current" / name, path.parent.resolve())
        _link(path, target, work)
    _link(work / "current", "new", work)


def _settle(folder: Path) -> None:
    """Put the files that the links lead to in the links' places, also after a killed run."""
    work = folder / PARTIAL
    for name in _names(work / "old") | _names(work / "new"):
        path, source = folder / name, work / "current" / name
        if not (path.is_symlink() and PARTIAL in path.readlink().parts):
            continue
        if source.exists():
            source.replace(path)
        else:
            path.unlink()
            if path.parent != folder and not any(path.parent.iterdir()):
                path.parent.rmdir()
    shutil.rmtree(work, ignore_errors=True)


def _link(path: Path, target: str, work: Path) -> None:
    (work / "link").symlink_to(target)
    (work / "link").replace(path)


def _names(folder: Path) -> set[Path]:
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _prefix(path: Path) -> str:
    return f".{path.name[:100]}.partial-"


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
