"""The memory that a gradient takes as the sources grow, streamed and by plain autodiff.

The figures are XLA's own account of each compiled program: arguments, temporaries and outputs.
"""

import equinox as eqx
import jax
import numpy as np

import jaxinv as ji

RECEIVERS = 126


def megabytes(sources: int) -> dict[str, float]:
    grid, rng = ji.Grid((64, 64), 1 / 64), np.random.default_rng(0)
    dipoles, receivers = tuple(rng.uniform(size=(2, sources, 2))), rng.uniform(size=(RECEIVERS, 2))
    data = np.zeros((RECEIVERS, sources))
    problem = ji.Problem(ji.DCResistivity(grid, dipoles, receivers), data, compress=False)
    arrays, rest = eqx.partition(problem, eqx.is_array)
    routes = {
        "streamed": ji.Problem.misfit_and_gradient,
        "autodiff": jax.value_and_grad(ji.Problem.misfit, argnums=1),
    }
    sizes = {"data": data.nbytes}
    for name, route in routes.items():
        function = jax.jit(lambda arrays, m, route=route: route(eqx.combine(arrays, rest), m))
        used = function.lower(arrays, np.ones(grid.shape)).compile().memory_analysis()
        sizes[name] = (
            used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
        )
    return {name: round(size / 1e6, 1) for name, size in sizes.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for count in (1024, 10_240):
        print(f"{count:>6,} sources, in MB: {megabytes(count)}")
