"""The time and memory of a DC gradient at ten times the cells, and ten times the sources."""

import numpy as np
import problems
from race import Contender, race

SIZES = [
    ((64, 64), 64),
    ((202, 202), 64),
    ((640, 640), 64),
    ((64, 64), 640),
    ((64, 64), 6400),
    ((69, 69, 69), 64),
    ((32, 32, 32), 640),
    ((128, 128, 128), 8),
]


def report() -> None:
    def check(name: str, answer: np.ndarray) -> None:
        if not np.isfinite(answer).all():
            raise RuntimeError(f"{name} failed.")

    contenders = {
        f"{shape} cells, {sources} sources": Contender(
            "ours.gradient",
            problems.dc_survey(shape, sources),
            np.log(problems.conductivity(shape)),
            compress=False,
            rounds=3 if np.prod(shape) * sources > 1e7 else 9,
        )
        for shape, sources in SIZES
    }
    race("Misfit and gradient, without compression", contenders, check)
