"""Timing contenders that take turns, each in a process of its own.

Turns make a busy moment slow all alike. Own processes keep one's threads, memory and compiled code
from helping or hurting another.
"""

import importlib
import multiprocessing
import os
import re
import statistics
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np

Work = Callable[[], object]
Check = Callable[[str, np.ndarray], None]


class Contender:
    """`module.function(*arguments, **settings)` prepares, and returns the work to be timed.

    Args:
        rounds: the runs in each process after its first.
        source: a folder that holds another version of jaxinv to import.
    """

    def __init__(
        self,
        path: str,
        *arguments: object,
        rounds: int = 9,
        source: Path | None = None,
        **settings: object,
    ) -> None:
        self.path, self.arguments, self.settings = path, arguments, settings
        self.rounds, self.source = rounds, source


class Timing(NamedTuple):
    """Medians, in seconds and bytes.

    Attributes:
        warm: of the runs after the first, or of the first ones if those were faster.
        first: the first run in a process, which includes any compilation.
        whole: from the start of the process to the end of its first run.
        peak: the most memory that the process held until then, with its libraries.
    """

    warm: float
    first: float
    whole: float
    peak: float


class _Process:
    def __init__(self, contender: Contender) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        begun = time.perf_counter()
        self.process = context.Process(target=_serve, args=(contender, far_end), daemon=True)
        self.process.start()
        far_end.close()
        self.first, self.peak = self.pipe.recv()
        self.whole, self.answer, self.later = time.perf_counter() - begun, self.pipe.recv(), []

    def run_again(self) -> None:
        self.pipe.send(None)
        self.later.append(self.pipe.recv()[0])


def race(
    title: str, contenders: dict[str, Contender], check: Check, starts: int = 1
) -> dict[str, Timing]:
    """Time all in so many fresh processes each, check their answers, and print a table."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    processes: dict[str, list[_Process]] = {name: [] for name in contenders}
    for _ in range(starts):
        for turn in range(1 + max(contender.rounds for contender in contenders.values())):
            for name, contender in contenders.items():
                if turn > contender.rounds:
                    continue
                time.sleep(0.25)  # The last contender's threads spin for a while.
                if turn:
                    processes[name][-1].run_again()
                else:
                    processes[name].append(_Process(contender))
                    check(name, processes[name][-1].answer)
        for each in processes.values():
            each[-1].process.join()

    print(f"\n{title}\n  {'':<46}{'warm':>12}{'first run':>11}{'process':>11}{'peak':>10}")
    timings = {}
    for name, each in processes.items():
        first, whole, peak = np.median([(p.first, p.whole, p.peak) for p in each], axis=0)
        warm = statistics.median([seconds for p in each for seconds in p.later] or [first])
        found = timings[name] = Timing(min(warm, first) if starts > 1 else warm, first, whole, peak)
        print(
            f"  {name:<46}{found.warm:10.4f} s{first:9.2f} s{whole:9.1f} s{peak / 1e6:7.0f} MB",
            flush=True,
        )
    return timings


def show_ratio(timings: dict[str, Timing], peer: str, field: str = "warm") -> None:
    """Against the fastest of the contenders whose names start with `peer`."""
    best = min(getattr(timing, field) for name, timing in timings.items() if name.startswith(peer))
    kind = "as a whole process" if field == "whole" else "once compiled"
    print(f"  {best / getattr(timings['jaxinv'], field):.3g} times as fast as {peer}, {kind}")


def _serve(contender: Contender, pipe: Connection) -> None:
    if contender.source is not None:
        sys.path.insert(0, str(contender.source))
    module, function = contender.path.split(".")
    prepare = getattr(importlib.import_module(module), function)
    work = prepare(*contender.arguments, **contender.settings)
    for turn in range(1 + contender.rounds):
        if turn:
            pipe.recv()
        begun = time.perf_counter()
        answer = np.asarray(work())
        pipe.send((time.perf_counter() - begun, _peak_memory()))
        if not turn:
            pipe.send(answer)
        del answer


def _peak_memory() -> int:
    """From Linux's own account. `getrusage` would include what the parent held."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else 0
