"""How near the kernels come to what the machine can do."""

import math
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
import problems

import jaxinv as ji
from jaxinv.solvers.analysis import factorization_cost

# The bytes that a CG step moves for each node, if every pass reads each of its arrays once.
# A level of the cycle, in float32: 4 stencil passes of 7 arrays, and 9 more arrays for the first
# sweep and the transfers. The coarser levels add a seventh. CG itself: 21 arrays in float64.
BYTES_PER_NODE = 4 * (4 * 7 + 9) * 8 / 7 + 8 * 21


def report() -> None:
    print("\nAgainst the machine's limits")
    stencil, solver = problems.dc_stencil((64, 64, 64)), ji.CG(preconditioner=ji.Multigrid())
    b = jax.numpy.asarray(problems.right_hand_sides(stencil.to_scipy(), 1, dense=False))
    solve = jax.jit(lambda stencil, b: ji.solve(stencil, b, solver=solver))
    rate = BYTES_PER_NODE * len(b) * int(solve(stencil, b).steps[0]) / _seconds(solve, stencil, b)
    for name, size in (("from memory", 2**25), ("within the cache", len(b))):
        source = np.ones(size)
        copy = 2 * source.nbytes / _seconds(np.copyto, source.copy(), source)
        print(f"  multigrid CG: {rate / 1e9:.1f} GB/s; a copy {name}: {copy / 1e9:.1f} GB/s")

    stencils = problems.dc_stencil((254, 254)), problems.wave_stencil()
    for stencil in (
        *stencils,
        problems.dc_stencil((32, 32, 32)),
        problems.dc_stencil((64, 64, 64)),
    ):
        size, cost = math.prod(stencil.shape), 8 if stencil.dtype.kind == "c" else 2
        flops = cost * factorization_cost(stencil, stencil.dtype).work
        factorize = jax.jit(ji.NestedDissection().set_up, static_argnums=(1, 2))
        rate = flops / _seconds(factorize, stencil, size, stencil.dtype)
        square = np.ones((1500, 1500), stencil.dtype)
        product = cost * len(square) ** 3 / _seconds(np.matmul, square, square)
        print(
            f"  factorization of {stencil.shape} in {stencil.dtype}: {rate / 1e9:.1f} Gflop/s; "
            f"a matrix product: {product / 1e9:.0f} Gflop/s"
        )


def _seconds(function: Callable, *arguments: object) -> float:
    time.sleep(0.25)
    times = []
    for _ in range(10):
        begun = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - begun)
    return statistics.median(times[1:])
