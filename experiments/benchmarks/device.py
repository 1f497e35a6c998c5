"""The default device beside its machine's CPU kernels, and beside CuPy's and JAX's own solvers.

Run `make benchmark-device`. Without a GPU, the device is the CPU in pure JAX, and the problems are
smaller. CuPy 14 or newer takes part if it is installed.
"""

import contextlib
import functools
import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable

import induction
import jax
import numpy as np
import problems
import scipy.sparse
from race import Contender, Timing, Work, race

import jaxinv as ji
from jaxinv.compilation import jit
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.solvers.fronts import tree_of

Matrix = ji.Stencil | ji.SparseMatrix | CurlCurl

jax.config.update("jax_enable_x64", True)

RTOL = 1e-8
CHECKED = 2  # Only so many columns of a solution are copied back from the device.
PRODUCT_SIZES = {"gpu": 8192, "cpu": 1500}
OURS, KERNELS = "jaxinv in pure JAX", "jaxinv on the CPU's kernels"


def main() -> None:
    # This process must leave the GPU to the contenders, so another one asks for it.
    ask = "import jax; device = jax.devices()[0]; print(device.platform, device.device_kind)"
    platform, kind = subprocess.check_output([sys.executable, "-c", ask], text=True).split(None, 1)
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__} on {kind.strip()}, beside {os.cpu_count()} CPU cores, in float64")
    has_cupy = platform == "gpu" and importlib.util.find_spec("cupy") is not None

    size = PRODUCT_SIZES.get(platform, PRODUCT_SIZES["gpu"])
    contender = {"XLA": Contender("device.product", size, rounds=3)}
    timing = race(f"A product of two {size:,}² matrices", contender, lambda *_: None)["XLA"]
    rate = 2 * size**3 / timing.warm
    print(f"  {rate / 1e9:,.0f} Gflop/s")

    cube, edges, square = (24, 16, 400) if platform == "cpu" else (48, 48, 1000)
    for title, make, columns in [
        (f"{cube + 1}³ real", lambda: problems.dc_stencil((cube,) * 3), 512),
        (f"Helmholtz on {cube + 1}³ nodes", lambda: _waves(cube), 128),
        (f"Maxwell on {edges}³ cells", lambda: _maxwell(edges), 128),
        (f"{square + 1:,}² real", lambda: problems.dc_stencil((square,) * 2), 32),
    ]:
        matrix = jax.device_get(make())
        timings = _race(title, matrix, columns, {})
        share = _flops(matrix, columns) / timings[OURS].warm / rate
        print(f"  its products and inverses run at {share:.0%} of the matrix product's rate")

    # The peers factorize on one core or for one column, and would take minutes on those above.
    matrix = jax.device_get(problems.dc_stencil((127, 127)))
    peers = {"JAX's CG with Jacobi": "jax_cg", "JAX's spsolve, column by column": "jax_spsolve"}
    if has_cupy:
        peers |= {"CuPy's splu": "cupy_splu", "CuPy's CG with Jacobi": "cupy_cg"}
    _race("128² real", matrix, 16, peers)

    demo = {name: Contender("device.demo", name == KERNELS, rounds=1) for name in (OURS, KERNELS)}
    _show_ratios(race("The demo: simulate, and invert", demo, lambda *_: None))


def _race(title: str, matrix: Matrix, columns: int, peers: dict[str, str]) -> dict[str, Timing]:
    csr = scipy.sparse.csr_matrix(matrix.to_scipy())
    sources = _sources(matrix, columns)
    contenders = {
        name: Contender("device.ours", matrix, sources, name == KERNELS, rounds=rounds)
        for name, rounds in ((OURS, 3), (KERNELS, 1))
    }
    contenders |= {
        name: Contender(f"device.{f}", csr, sources, rounds=1) for name, f in peers.items()
    }

    def check(name: str, x: np.ndarray) -> None:
        b = sources[:, :CHECKED].toarray()
        residual = np.linalg.norm(b - csr @ x, axis=0) / np.linalg.norm(b, axis=0)
        if not residual.max() < 10 * RTOL:
            raise RuntimeError(f"{name} leaves a residual of {residual.max():.1e}.")

    timings = race(f"{title}: factorize, solve {columns} columns, and check", contenders, check)
    _show_ratios(timings)
    return timings


def _show_ratios(timings: dict[str, Timing]) -> None:
    for name in list(timings)[1:]:
        print(f"  {timings[name].warm / timings[OURS].warm:.3g} times as fast as {name}")


def _waves(cells: int) -> ji.Stencil:
    """At 8 or more points a wavelength, with layers of 6 cells."""
    grid, point = ji.Grid((cells - 12,) * 3, 25.0), np.zeros((1, 3))
    model = ji.squared_slowness(1600 * problems.conductivity(grid.shape) ** 0.15)
    return ji.Helmholtz(grid, 8.0, point, point, layer=6).equations.matrix(model, 2 * np.pi * 8)


def _maxwell(cells: int) -> CurlCurl:
    case = induction.land(cells)
    rate = 2 * np.pi * induction.FREQUENCY * 4e-7 * np.pi
    return CurlCurl(case.widths, [jax.numpy.asarray(rate * case.model)] * 3)


def _sources(matrix: Matrix, columns: int) -> scipy.sparse.csc_array:
    """A point source in each column. Maxwell's are grounded, since none can end in the air."""
    allowed = np.arange(matrix.size)
    if isinstance(matrix, CurlCurl):
        allowed = allowed.reshape(3, *matrix.shape)[:, 1:, 1:, matrix.shape[2] // 2 + 1 :].ravel()
    places = np.random.default_rng(0).choice(allowed, columns), np.arange(columns)
    return scipy.sparse.csc_array((np.ones(columns, matrix.dtype), places), (matrix.size, columns))


def _flops(matrix: Matrix, columns: int) -> float:
    """Of the padded fronts. A solve uses each inverse's triangles once, and the rest twice."""
    sparsity = (matrix.sparse() if isinstance(matrix, CurlCurl) else matrix).sparsity
    tree, flops = tree_of(sparsity, True), 8 if matrix.dtype.kind == "c" else 2
    batches = [batch for level in tree.levels for batch in level]
    inverses = sum(batch.pivots.size * batch.pivots.shape[1] for batch in batches)
    return flops * (tree.cost.work + columns * (2 * tree.cost.factors - 3 * inverses))


def _on(kernels: bool) -> Callable[[], contextlib.AbstractContextManager]:
    """For a contender's process: the context in which it runs."""
    if kernels:
        jax.config.update("jax_platforms", "cpu")
    return contextlib.nullcontext if kernels else ji.pure_jax


def ours(matrix: Matrix, sources: scipy.sparse.csc_array, kernels: bool) -> Work:
    context = _on(kernels)
    arguments = jax.device_put((matrix, sources.toarray(order="C")))
    # The library's `jit` turns autotuning off, as it does for `ji.solve` and `ji.invert`.
    solve = jit(lambda *system: ji.solve(*system, solver=ji.NestedDissection()).value)

    def work() -> jax.Array:
        with context():
            return solve(*arguments)[:, :CHECKED]

    return work


def demo(kernels: bool) -> Work:
    context = _on(kernels)

    def work() -> jax.Array:
        with context():
            example = ji.examples.dc_square(jax.random.key(0))
            result = ji.invert(example.problem, example.start)
        assert result.converged, result
        return result.model

    return work


def product(size: int) -> Work:
    square = jax.random.normal(jax.random.key(0), (size, size))
    return lambda: (square @ square)[0, 0]


def jax_cg(matrix: scipy.sparse.csr_matrix, sources: scipy.sparse.csc_array) -> Work:
    from jax.experimental.sparse import BCSR

    @jax.jit
    def solve(matrix: BCSR, diagonal: jax.Array, b: jax.Array) -> jax.Array:
        def column(b: jax.Array) -> jax.Array:
            return jax.scipy.sparse.linalg.cg(
                matrix.__matmul__, b, tol=RTOL, M=lambda r: r / diagonal
            )[0]

        return jax.vmap(column, 1, 1)(b)

    arguments = (
        BCSR.from_scipy_sparse(matrix),
        *jax.device_put((matrix.diagonal(), sources.toarray())),
    )
    return lambda: solve(*arguments)[:, :CHECKED]


def jax_spsolve(matrix: scipy.sparse.csr_matrix, sources: scipy.sparse.csc_array) -> Work:
    from jax.experimental.sparse.linalg import spsolve

    arrays = jax.device_put((matrix.data, matrix.indices, matrix.indptr))
    solve = jax.jit(lambda arrays, rows: jax.lax.map(functools.partial(spsolve, *arrays), rows).T)
    rows = jax.device_put(sources.toarray().T)
    return lambda: solve(arrays, rows)[:, :CHECKED]


def cupy_splu(matrix: scipy.sparse.csr_matrix, sources: scipy.sparse.csc_array) -> Work:
    """CuPy factorizes by SuperLU on the host, and substitutes on the GPU."""
    import cupy
    from cupyx.scipy import sparse
    from cupyx.scipy.sparse.linalg import splu

    on_device, b = sparse.csc_matrix(matrix), cupy.asarray(sources.toarray())
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factorize = functools.partial(splu, on_device, **settings, options={"SymmetricMode": True})
    return lambda: factorize().solve(b)[:, :CHECKED].get()


def cupy_cg(matrix: scipy.sparse.csr_matrix, sources: scipy.sparse.csc_array) -> Work:
    import cupy
    from cupyx.scipy import sparse
    from cupyx.scipy.sparse.linalg import cg

    on_device, rows = sparse.csr_matrix(matrix), cupy.asarray(sources.toarray().T.copy())
    jacobi = sparse.csr_matrix(scipy.sparse.diags(1 / matrix.diagonal()).tocsr())
    solve = functools.partial(cg, on_device, rtol=RTOL, M=jacobi)
    return lambda: cupy.stack([solve(b)[0] for b in rows], 1)[:, :CHECKED].get()


if __name__ == "__main__":
    main()
