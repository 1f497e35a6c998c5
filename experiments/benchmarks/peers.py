"""The peers' sparse solvers, and pyGIMLi."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

MINIMUM_DEGREE, METIS = 0, 3


def superlu_factors(matrix: Any, panel: int | None = None) -> Any:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0, panel_size=panel, options=options)


def superlu(matrix: Any, b: np.ndarray, panel: int | None, width: int) -> Callable[[], Any]:
    matrix, b = matrix.tocsc(), np.asfortranarray(b)

    def work() -> np.ndarray:
        factors, x = superlu_factors(matrix, panel), np.empty_like(b)
        for first in range(0, b.shape[1], width):
            x[:, first : first + width] = factors.solve(b[:, first : first + width])
        return x

    return work


class Pardiso:
    """MKL's Cholesky solver, phase by phase, which pypardiso's own `solve` does not offer."""

    def __init__(self, matrix: Any, ordering: int) -> None:
        import pypardiso

        self.solver = pypardiso.PyPardisoSolver(mtype=2)
        self.solver.set_iparm(1, 1)  # Take the settings as given, so without refinement.
        self.solver.set_iparm(2, ordering)
        self.upper = scipy.sparse.triu(matrix, format="csr")

    def run(self, phases: int, b: np.ndarray) -> np.ndarray:
        """Phase 1 orders the unknowns, 2 factorizes and 3 solves; 23 is the last two."""
        self.solver.set_phase(phases)
        return self.solver._call_pardiso(self.upper, np.asfortranarray(b))


def pardiso(matrix: Any, b: np.ndarray, ordering: int, keep: bool) -> Callable[[], Any]:
    solver, b = Pardiso(matrix, ordering), np.asfortranarray(b)
    solver.run(11, b)
    return lambda: solver.run(23 if keep else 13, b)


def pyamg(matrix: Any, b: np.ndarray, kind: str, keep: bool) -> Callable[[], Any]:
    import pyamg

    build = getattr(pyamg, f"{kind}_solver")
    kept = build(matrix) if keep else None
    return lambda: (kept or build(matrix)).solve(b[:, 0], tol=1e-8, accel="cg")[:, None]


def pygimli(path: Path, threads: int) -> Callable[[], Any]:
    import pygimli
    from pygimli.physics import ert

    pygimli.setLogLevel(40)
    data = ert.load(str(path))
    data["k"] = ert.createGeometricFactors(data)
    data["err"] = np.full(data.size(), 0.03)

    def work() -> float:
        manager = ert.ERTManager(data)
        manager.fop._core.setThreadCount(threads)  # On two cores it would pick none.
        with contextlib.redirect_stdout(io.StringIO()):
            manager.invert(lam=20, verbose=False)
        return manager.inv.chi2()

    return work
