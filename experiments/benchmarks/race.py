"""Timing contenders that take turns, each in a process of its own.

Turns make a busy moment slow all alike. Own processes keep one's threads, memory and compiled code
from helping or hurting another.
"""

import importlib
import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Contender:
    """`module.function(*arguments, **settings)` prepares, and returns the work to be timed.

    One that has not answered in `patience` seconds is stopped, and its times are lower bounds.
    """

    def __init__(
        self,
        path: str,
        *arguments: Any,
        rounds: int = 9,
        patience: float | None = None,
        **settings: Any,
    ) -> None:
        self.path, self.arguments, self.settings = path, arguments, settings
        self.rounds, self.patience = rounds, patience


class Timing(NamedTuple):
    """In seconds and bytes.

    Attributes:
        median: of the runs after the first, or the first if it is the only one.
        first: the first run, which includes any compilation.
        whole: from the start of the process to the end of the first run.
        peak: the most memory that the process held, with its libraries.
    """

    median: float
    first: float
    whole: float
    peak: int


def race(
    title: str, contenders: dict[str, Contender], check: Callable[[str, Any], None]
) -> dict[str, Timing]:
    """Time all, once `check` has passed each one's answer, and print a table."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    context = multiprocessing.get_context("spawn")
    processes, pipes, wholes, peaks = {}, {}, {}, {}
    times = {name: [] for name in contenders}
    for turn in range(1 + max(contender.rounds for contender in contenders.values())):
        for name, contender in contenders.items():
            if turn > contender.rounds:
                continue
            time.sleep(0.25)  # The last contender's threads spin for a while.
            begun = time.perf_counter()
            if not turn:
                pipes[name], far_end = context.Pipe()
                processes[name] = context.Process(
                    target=_serve, args=(contender, far_end), daemon=True
                )
                processes[name].start()
                far_end.close()
                pipes[name].recv()
            pipes[name].send(None)
            if not pipes[name].poll(contender.patience):
                processes[name].kill()
                print(f"{name} was stopped unfinished, so its times are lower bounds.")
                wholes[name], peaks[name] = time.perf_counter() - begun, 0
                times[name].append(contender.patience)
                continue
            seconds, peaks[name], answer = pipes[name].recv()
            wholes.setdefault(name, time.perf_counter() - begun)
            times[name].append(seconds)
            if not turn:
                check(name, answer)

    print(f"\n{title}\n  {'':<46}{'median':>11}{'first run':>11}{'process':>11}{'peak':>10}")
    timings = {}
    for name, (first, *later) in times.items():
        found = Timing(statistics.median(later or [first]), first, wholes[name], peaks[name])
        print(
            f"  {name:<46}{found.median:9.3f} s{found.first:9.2f} s{found.whole:9.1f} s"
            f"{found.peak / 1e6:7.0f} MB",
            flush=True,
        )
        timings[name] = found
    return timings


def show_ratio(timings: dict[str, Timing], peer: str, field: str = "median") -> None:
    """Against the fastest of the contenders whose names start with `peer`."""
    best = min(getattr(timing, field) for name, timing in timings.items() if name.startswith(peer))
    kind = "as a whole process" if field == "whole" else "once compiled"
    print(f"  {best / getattr(timings['jaxinv'], field):.3g} times as fast as {peer}, {kind}")


def _serve(contender: Contender, pipe: Connection) -> None:
    module, function = contender.path.split(".")
    prepare = getattr(importlib.import_module(module), function)
    work = prepare(*contender.arguments, **contender.settings)
    pipe.send("ready")
    for turn in range(1 + contender.rounds):
        pipe.recv()
        begun = time.perf_counter()
        answer = np.asarray(work())
        pipe.send((time.perf_counter() - begun, _peak_memory(), None if turn else answer))


def _peak_memory() -> int:
    """From Linux's own account. `getrusage` would include what the parent held."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else 0
