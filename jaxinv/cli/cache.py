"""The folder in which the command keeps compiled programs from run to run."""

import contextlib
import os
from pathlib import Path

MOST_BYTES = 100_000_000


def cache_folder() -> Path | None:
    """The folder, cut down to its bound, if there is such a place."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxinv"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second means that there is no home.
        return None
    prune(folder, MOST_BYTES)
    return folder if os.access(folder, os.W_OK) else None


def prune(folder: Path, most_bytes: int) -> None:
    """Deletes the programs that were used longest ago.

    JAX's own bound needs another package, and a time stamp beside each program.
    """
    with contextlib.suppress(OSError):  # Another run may be at it too.
        for path in sorted(folder.glob("*-cache"), key=_last_use, reverse=True):
            most_bytes -= path.stat().st_size
            if most_bytes < 0:
                path.unlink()


def _last_use(path: Path) -> float:
    return max(path.stat().st_atime, path.stat().st_mtime)
