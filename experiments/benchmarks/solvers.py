"""The fast solvers beside SuperLU and PyAMG: the same matrices, process and cores.

Contenders take turns, so that a busy moment slows them alike. Each peer is timed at several
settings, and the fastest counts.
"""

import functools
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pyamg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import jaxinv as ji

ROUNDS = 9
RTOL = 1e-8


def conductivity(shape: tuple[int, ...]) -> np.ndarray:
    """A smooth random field with a contrast of 100."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return 100 ** ((field - field.min()) / np.ptp(field))


def dc_system(cells: tuple[int, ...], columns: int) -> tuple[ji.Stencil, Any, np.ndarray]:
    """A DC matrix with one grounded cell, as a stencil and for SciPy, and random dipoles."""
    ground = np.zeros(cells)
    ground[tuple(count // 2 for count in cells)] = 10
    stencil = ji.diffusion_stencil(ji.Grid(cells), conductivity(cells), ground)
    matrix = scipy.sparse.csr_matrix(stencil.to_scipy())
    matrix.indices, matrix.indptr = matrix.indices.astype("int32"), matrix.indptr.astype("int32")
    b = np.zeros((matrix.shape[0], columns))
    for column in b.T:
        column[np.random.default_rng(b.any(0).sum()).choice(len(b), 2, replace=False)] = 1, -1
    return stencil, matrix, b


def race(contenders: dict[str, Callable[[], Any]], matrix: Any, b: np.ndarray) -> dict[str, float]:
    """Median seconds for each contender, once all have shown that they solve the system."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + ROUNDS):
        for name, run in contenders.items():
            time.sleep(0.2)  # The last contender's BLAS threads spin for a while.
            start = time.perf_counter()
            x = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
            residual = np.linalg.norm(b - matrix @ np.reshape(np.asarray(x), b.shape), axis=0)
            if not (residual <= RTOL * np.linalg.norm(b, axis=0)).all():
                raise RuntimeError(f"{name} missed the tolerance: {residual.max():.1e}")
    medians = {name: float(np.median(values[1:])) for name, values in times.items()}
    for name, median in medians.items():
        print(f"  {name:<44}{1e3 * median:8.0f} ms   (first call {times[name][0]:.1f} s)")
    return medians


def ours(stencil: ji.Stencil, b: np.ndarray, solver: Any) -> Callable[[], Any]:
    """The public solve, with its set-up and its residual check."""
    solve = jax.jit(lambda stencil, b: ji.solve(stencil, b, solver=solver).value)
    return functools.partial(solve, stencil, jax.numpy.asarray(b))


def show_ratio(label: str, times: dict[str, float], peers: str) -> None:
    best = min(seconds for name, seconds in times.items() if name.startswith(peers))
    print(f"  {label}: {best / times['jaxinv']:.1f} times as fast\n")


def direct() -> None:
    print("255² nodes: factorize, and solve 64 columns")
    stencil, matrix, b = dc_system((254, 254), 64)
    by_column, fortran = matrix.tocsc(), np.asfortranarray(b)

    def superlu(width: int, **settings: Any) -> np.ndarray:
        factors = scipy.sparse.linalg.splu(by_column, **settings)
        return np.hstack([factors.solve(fortran[:, i : i + width]) for i in range(0, 64, width)])

    tuned = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    contenders = {
        "jaxinv": ours(stencil, b, ji.NestedDissection(rtol=RTOL)),
        "jaxinv's multigrid": ours(stencil, b, ji.CG(rtol=RTOL, preconditioner=ji.Multigrid())),
        "SuperLU, defaults": functools.partial(superlu, 64),
    }
    for width, panel in ((64, None), (64, 2), (8, 2)):
        name = f"SuperLU, symmetric, panel {panel}, {width} at a time"
        contenders[name] = functools.partial(superlu, width, panel_size=panel, **tuned)
    show_ratio("Against SuperLU", race(contenders, matrix, b), "SuperLU")


def multigrid() -> None:
    print(f"64³ cells: solve one column to {RTOL:g}")
    stencil, matrix, b = dc_system((64, 64, 64), 1)

    def solve(hierarchy: Any) -> np.ndarray:
        return hierarchy.solve(b[:, 0], tol=RTOL, accel="cg")

    contenders = {"jaxinv": ours(stencil, b, ji.CG(rtol=RTOL, preconditioner=ji.Multigrid()))}
    builders = {
        "classical": pyamg.ruge_stuben_solver,
        "aggregation": pyamg.smoothed_aggregation_solver,
    }
    for name, build in builders.items():
        contenders[f"PyAMG with set-up, {name}"] = lambda build=build: solve(build(matrix))
        contenders[f"PyAMG without set-up, {name}"] = functools.partial(solve, build(matrix))
    times = race(contenders, matrix, b)
    show_ratio("Against PyAMG, both with set-up", times, "PyAMG with set-up")
    show_ratio("Against PyAMG's solve alone", times, "PyAMG without")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "pyamg")), end="\n\n")
    direct()
    multigrid()
