import resource
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from common import relative_error, run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji


def generated_rows(truth: jax.Array, blocks: int) -> ji.sparse.Blocks:
    """A quarter of one block's rows. The block's number seeds its signs and its noise."""
    size, noise = len(truth), 0.06 * jnp.sqrt(jnp.mean(truth**2))

    def draw(key: jax.Array) -> tuple[Callable, jax.Array]:
        block, first, stride = jax.random.bits(key, (3,), jnp.uint32)
        sign_key, noise_key = jax.random.split(
            jax.random.fold_in(jax.random.key(1), block % blocks)
        )
        signs = jax.random.rademacher(sign_key, (size,), truth.dtype)
        # An odd stride visits no row twice, as the size is a power of two.
        rows = (first + (stride | 1) * jnp.arange(size // 4, dtype=jnp.uint32)) % size

        def operator(x: jax.Array) -> jax.Array:
            return jax.scipy.fft.dct(signs * x, norm="ortho")[rows]

        return operator, operator(truth) + noise * jax.random.normal(
            noise_key, (size,), truth.dtype
        )[rows]

    return ji.sparse.Blocks(draw)


def experiment(quick: bool) -> tuple[object, Figure]:
    """Daskalakis's own size, in float32: two million unknowns, and 10⁷ or 10⁸ rows."""
    size, table = 2**8 if quick else 2**21, []
    truth = ji.examples.random_cosines(jax.random.key(0), size=size, blocks=1).truth.astype("f4")
    figure, ax = pyplot.subplots(layout="constrained")
    for blocks in (5,) if quick else (5, 50):
        rows = generated_rows(truth, blocks)
        for weighted in (False, True):
            begun = time.perf_counter()
            result = ji.sparse.bregman(rows, max_steps=150, weighted=weighted, like=truth)
            row = {"rows": blocks * size, "weighted": weighted}
            row |= {
                "error": relative_error(result.value, truth),
                "seconds": time.perf_counter() - begun,
            }
            unit = 1 if sys.platform == "darwin" else 1024
            table.append(
                row | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}
            )
            print(table[-1], flush=True)
            label = f"{blocks * size:.0e} rows, {'weighted' if weighted else 'plain'}"
            ax.semilogy(np.sqrt(result.chi2_history / result.chi2_history[0]), label=label)
    ax.set(xlabel="step", ylabel="a fresh block's relative residual")
    ax.legend()
    return table, figure


if __name__ == "__main__":
    run(experiment, __file__)
