import jax
import numpy as np
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

EPSILON = DELTA = 0.2


def experiment(quick: bool) -> tuple[object, Figure]:
    """The probes that the trace of x xᵀ / ‖x‖² needs, with x_i = exp(−i θ), beside the bounds."""
    dimension, trials, count = (100, 50, 3) if quick else (1000, 1000, 13)
    rates = np.geomspace(1e-4, 10, count)
    vectors = np.exp(-np.outer(rates, np.arange(dimension)))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    sketches = {"gaussian": ji.Gaussian, "rademacher": ji.Rademacher, "subset": ji.Subset}
    sizes = np.arange(1, dimension + 1)

    figure, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    figures: dict[str, object] = {"theta": rates.tolist()}
    for name, sketch in sketches.items():

        def within_epsilon(key: jax.Array, sketch: type[ji.AbstractSketch] = sketch) -> jax.Array:
            """For each matrix, and each number of leading probes."""
            samples = dimension * (vectors @ sketch(dimension).draw(key, dimension)) ** 2
            return abs(samples.cumsum(axis=1) / sizes - 1) <= EPSILON

        success = jax.lax.map(within_epsilon, jax.random.split(jax.random.key(0), trials)).mean(0)
        needed = [int(sizes[row < 1 - DELTA].max(initial=0)) + 1 for row in np.asarray(success)]
        bounds = []
        for vector in vectors:
            constant = ji.trace.matrix_constant(np.outer(vector, vector), name)
            known = [constant] if name == "subset" else [constant, None]
            bounds.append(
                min(
                    ji.trace.two_sided_size(EPSILON, DELTA, name, constant=c, dimension=dimension)
                    for c in known
                    if c is None or np.isfinite(c)
                )
            )
        figures[name] = {"needed": needed, "bound": bounds}
        (line,) = ax.loglog(rates, needed, "o-", label=name)
        ax.loglog(rates, bounds, "--", color=line.get_color(), label=f"{name}, bound")
    ax.set(xlabel="θ", ylabel=f"probes for ε = δ = {EPSILON}")
    figure.legend(loc="outside right upper")
    return figures, figure


if __name__ == "__main__":
    run(experiment, __file__)
