import time

import jax
import jax.numpy as jnp
import numpy as np
from common import Row, run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

SOURCES, NOISE = 400, 0.02  # The noise is a share of the data's root mean square.


def simulator(cells: int, nonlinearity: float = 0.0) -> ji.Simulator:
    """Leapfrog steps of u″ = v² ∇²u + pulse − nonlinearity · u³, in units of a cell and a step."""
    rng = np.random.default_rng(0)
    shots, geophones = (rng.integers(1, cells - 1, (2, count)) for count in (SOURCES, 40))
    phases = np.linspace(-2.5, 12, 4 * cells)
    pulse = (1 - 2 * phases**2) * np.exp(-(phases**2))

    def record(log_velocity: jax.Array, weights: jax.Array) -> jax.Array:
        force = jnp.zeros((cells, cells)).at[*shots].add(weights)
        squared_velocity = (0.4 * jnp.exp(log_velocity)) ** 2

        def step(fields: tuple, amplitude: jax.Array) -> tuple:
            before, now = fields
            edged = jnp.pad(now, 1)
            curvature = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
            after = 1.97 * now - 0.97 * before + squared_velocity * (curvature - 4 * now)
            after += amplitude * force - (nonlinearity and nonlinearity * now**3)
            return (now, after), after[*geophones]

        return jax.lax.scan(step, (0 * force, 0 * force), pulse)[1][::4]

    grid = ji.Grid((cells, cells), 1 / cells)
    return ji.Simulator(record, SOURCES, grid=grid, linear=not nonlinearity)


def experiment(quick: bool) -> tuple[list[Row], Figure]:
    """A researcher's own wave simulator, by the default method and on all the sources."""
    rows, models = [], {}
    for nonlinearity in (0.0,) if quick else (0.0, 1e-3):
        forward = simulator(12 if quick else 24, nonlinearity)
        assert isinstance(forward.grid, ji.Grid)
        x, z = forward.grid.centers
        truth = 0.15 * np.exp(-((x - 0.35) ** 2 + (z - 0.4) ** 2) / 0.02)
        truth -= 0.15 * np.exp(-((x - 0.7) ** 2 + (z - 0.65) ** 2) / 0.01)
        clean = np.asarray(forward(truth))
        noise = NOISE * np.sqrt(np.mean(clean**2))
        data = clean + noise * np.random.default_rng(1).normal(size=clean.shape)
        problem, models["truth"] = ji.Problem(forward, data, noise=noise), truth
        methods = {"default": None, "Gauss-Newton": ji.GaussNewton(), "L-BFGS": ji.LBFGS()}
        for name, method in list(methods.items())[: 2 if quick else 3]:
            begun = time.perf_counter()
            result = ji.invert(problem, np.zeros_like(truth), method)
            row = {"waves": "nonlinear" if nonlinearity else "linear", "method": result.method}
            row |= {"solves": result.solves, "seconds": time.perf_counter() - begun}
            error = float(np.linalg.norm(result.model - truth) / np.linalg.norm(truth))
            rows.append(row | {"exact chi2": float(problem.chi2(result.params)), "error": error})
            print(rows[-1], flush=True)
            models.setdefault(name, result.model)

    figure, axes = pyplot.subplots(1, len(models), figsize=(13, 3.2), layout="constrained")
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        ji.plot.model(forward.grid, model, ax=ax, limits=(-0.15, 0.15), label="ln velocity")
        ax.set_title(title)
    return rows, figure


if __name__ == "__main__":
    run(experiment, __file__)
