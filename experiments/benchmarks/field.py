"""Large field surveys: 3-D beside pyGIMLi, 3-D with terrain, and long lines."""

import os
import shutil
from pathlib import Path

import numpy as np
from race import Check, Contender, race, show_ratio

NO_DATA = "\n{} is left out. Name the folder of public data with --data."


def _fits_within(most: float) -> Check:
    def check(name: str, chi2: np.ndarray) -> None:
        print(f"  {name}: chi² {chi2:.3g}", flush=True)
        if not chi2 <= most:
            raise RuntimeError(f"{name} did not fit the data.")

    return check


def gallery(data: Path | None) -> None:
    if data is None or shutil.which("tetgen") is None:
        print(NO_DATA.format("gallery3d.dat") + " pyGIMLi needs the program tetgen too.")
        return
    path = data / "ert-more/gallery3d.dat"
    contenders = {"jaxinv": Contender("ours.ert", path, rounds=2)}
    for threads in sorted({1, os.cpu_count() or 1}):
        name = f"pyGIMLi, {threads} threads"
        contenders[name] = Contender("peers.pygimli", path, threads, rounds=0)
    timings = race(f"{path.name}, with errors of 3%", contenders, _fits_within(3))
    show_ratio(timings, "pyGIMLi")
    show_ratio(timings, "pyGIMLi", "whole")


def terrain(data: Path | None) -> None:
    if data is None:
        print(NO_DATA.format("slagdump3d.ohm"))
        return
    contenders = {"jaxinv": Contender("ours.ert", data / "ert-more/slagdump3d.ohm", rounds=0)}
    race("slagdump3d.ohm, with errors of 3%", contenders, _fits_within(10))


def long_lines() -> None:
    """Wenner arrays of up to ten spacings, whose data are a smooth function of place and length."""
    lines = {
        f"{count:,} electrodes": Contender("ours.wenner_line", count, rounds=1)
        for count in (48, 192, 480, 1920)
    }
    timings = race("Wenner lines", lines, _fits_within(1.0))
    for short, long in ("48", "480"), ("192", "1,920"):
        first, second = (timings[f"{count} electrodes"] for count in (short, long))
        whole, warm = second.whole / first.whole, second.warm / first.warm
        print(f"  {long} take {whole:.3g} times as long as {short}, or once compiled {warm:.3g}")
