"""The peers' sparse solvers, pyGIMLi and pyEIT."""

import contextlib
import ctypes
import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from race import Work

MINIMUM_DEGREE, METIS = 0, 3


def superlu_factors(
    matrix: scipy.sparse.csr_matrix, panel: int | None = None
) -> scipy.sparse.linalg.SuperLU:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0, panel_size=panel, options=options)


def superlu(matrix: scipy.sparse.csr_matrix, b: np.ndarray, panel: int | None, width: int) -> Work:
    matrix, b = matrix.tocsc(), np.asfortranarray(b)

    def work() -> np.ndarray:
        factors, x = superlu_factors(matrix, panel), np.empty_like(b)
        for first in range(0, b.shape[1], width):
            x[:, first : first + width] = factors.solve(b[:, first : first + width])
        return x

    return work


class Pardiso:
    """MKL's symmetric solver, phase by phase: Cholesky if the matrix is real, and LDLᵀ if not.

    pypardiso finds the library, but itself solves only real systems.
    """

    def __init__(self, matrix: scipy.sparse.csr_matrix, ordering: int) -> None:
        import pypardiso

        self.library = pypardiso.PyPardisoSolver().libmkl
        self.upper = scipy.sparse.triu(matrix, format="csr")
        self.upper.sort_indices()
        self.handle, self.settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        # As given, so without refinement; the ordering; the perturbation of small pivots, which is
        # Pardiso's default; and indices from 0.
        self.settings[[0, 1, 9, 34]] = 1, ordering, 8, 1

    def run(self, phases: int, b: np.ndarray) -> np.ndarray:
        """Phase 1 orders the unknowns, 2 factorizes and 3 solves; 23 is the last two; -1 frees."""
        upper, b = self.upper, np.asfortranarray(b, self.upper.dtype)
        x, error, kind = np.empty_like(b), np.zeros(1, np.int32), 6 if b.dtype.kind == "c" else 2
        one, kind, phases, size, columns, zero = np.int32(
            [[1], [kind], [phases], [len(b)], [b.size // len(b)], [0]]
        )
        arguments = self.handle, one, one, kind, phases, size, upper.data, upper.indptr
        arguments += upper.indices, zero, columns, self.settings, zero, b, x, error
        self.library["pardiso"](*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
        if error[0]:
            raise RuntimeError(f"Pardiso failed with error {error[0]}.")
        return x


def pardiso(matrix: scipy.sparse.csr_matrix, b: np.ndarray, ordering: int) -> Work:
    """With its ordering kept, as jaxinv keeps its own."""
    solver, b = Pardiso(matrix, ordering), np.asfortranarray(b)
    solver.run(11, b)
    return lambda: solver.run(23, b)


def pyeit(disc: SimpleNamespace, conductivity: np.ndarray) -> Work:
    """Adjacent patterns, between the electrodes' middle nodes. One call gives the data too."""
    from pyeit.eit import fem, protocol
    from pyeit.mesh import PyEITMesh

    middles = [np.bincount(faces.ravel()).argmax() for faces in disc.boundaries.values()]
    mesh = PyEITMesh(disc.points, disc.cells, el_pos=np.array(middles))
    mesh.set_ref_node(int(np.linalg.norm(disc.points, axis=1).argmin()))
    forward = fem.EITForward(mesh, protocol.create(len(middles)))
    return lambda: forward.compute_jac(conductivity)[0]


def jax_alone() -> Work:
    import jax

    return lambda: jax.jit(lambda x: jax.numpy.tanh(x @ x).sum())(np.ones((8, 8)))


def pyamg(matrix: scipy.sparse.csr_matrix, b: np.ndarray, kind: str, keep: bool) -> Work:
    import pyamg

    build = getattr(pyamg, f"{kind}_solver")
    kept = build(matrix) if keep else None
    return lambda: (kept or build(matrix)).solve(b[:, 0], tol=1e-8, accel="cg")[:, None]


def pygimli(path: Path, threads: int) -> Work:
    import pygimli.meshtools
    from pygimli.physics import ert

    pygimli.setLogLevel(40)
    data = ert.load(str(path))
    data["k"] = ert.createGeometricFactors(data)
    data["err"] = np.full(data.size(), 0.03)

    is_3d = bool(np.ptp(np.array(pygimli.y(data))))

    def tetrahedra() -> object:
        """As in pyGIMLi's own example for this survey."""
        outline = pygimli.meshtools.createParaMeshPLC3D(
            data, paraDepth=12, paraMaxCellSize=3, surfaceMeshQuality=34
        )
        return pygimli.meshtools.createMesh(outline, quality=1.3)

    def work() -> float:
        manager = ert.ERTManager(data)
        manager.fop._core.setThreadCount(threads)  # On two cores it would pick none.
        with contextlib.redirect_stdout(io.StringIO()):
            manager.invert(mesh=tetrahedra() if is_3d else None, lam=20, verbose=False)
        return manager.inv.chi2()

    return work
