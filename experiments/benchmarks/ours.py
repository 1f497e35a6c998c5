"""jaxinv's contenders, through its public interface and with its defaults."""

import functools
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from race import Work

import jaxinv as ji

jax.config.update("jax_enable_x64", True)


def solve(matrix: "ji.Stencil | ji.SparseMatrix", b: np.ndarray, direct: bool) -> Work:
    """With the set-up, and with the check of the true residual against 1e-8."""
    solver = ji.NestedDissection() if direct else ji.CG(preconditioner=ji.Multigrid())
    compiled = jax.jit(lambda matrix, b: ji.solve(matrix, b, solver=solver).value)
    return functools.partial(compiled, *jax.device_put((matrix, b)))


def gradient(survey: SimpleNamespace, params: np.ndarray, **options: object) -> Work:
    """The misfit, followed by its gradient in log conductivity."""
    problem = _problem(survey, transform=ji.Log(), **options)
    return lambda: np.append(*problem.misfit_and_gradient(params))


def inversion(survey: SimpleNamespace, start: np.ndarray) -> Work:
    """What `jaxinv demo` does with its data."""
    transform = ji.Bounded(*survey.bounds, log=True)
    problem = _problem(survey, transform=transform)
    return lambda: ji.invert(problem, transform.inverse(start)).model


def wave_steps(truth: np.ndarray, start: np.ndarray) -> Work:
    """Three stochastic steps at one frequency. Returns the change in the parameters."""
    example = ji.examples.marine_survey(
        truth, 20.0, [6.0], start=start, receivers=250, reciprocity=False
    )
    steps = ji.GaussNewton(cg_steps=4, preconditioner=ji.DepthWeighting(example.grid, power=2))
    run = example.stages(), example.start, ji.SA(ji.Rademacher(4), steps, average=False)
    return lambda: np.subtract(ji.invert(*run, target=0, max_steps=3).params, example.start)


def ert(path: Path) -> Work:
    survey = ji.io.read_ert(path)
    return lambda: ji.invert_ert(survey, error=0.03).chi2


def wenner_line(count: int) -> Work:
    readings = np.array(
        [(i, i + 3 * a, i + a, i + 2 * a) for a in range(1, 11) for i in range(count - 3 * a)]
    )
    middle, span = readings.mean(axis=1), np.ptp(readings, axis=1)
    noise = 0.02 * np.random.default_rng(0).normal(size=len(readings))
    resistivity = 50 * np.exp(span / 30 + 0.5 * np.sin(middle / 5) * np.exp(-span / 15) + noise)
    survey = ji.ERTSurvey(np.outer(np.arange(count), (2.0, 0)), readings, resistivity)
    return lambda: ji.invert_ert(survey).chi2


def eit(disc: SimpleNamespace, conductivity: np.ndarray) -> Work:
    forward = ji.EIT(ji.Mesh(disc.points, disc.cells, boundaries=disc.boundaries))

    def work() -> jax.Array:
        np.asarray(forward(conductivity))
        return forward.jacobian(conductivity)

    return work


def _problem(survey: SimpleNamespace, **options: object) -> ji.Problem:
    grid = ji.Grid(survey.shape, 1 / survey.shape[0])
    forward = ji.DCResistivity(grid, survey.sources, survey.receivers)
    return ji.Problem(forward, survey.data, noise=survey.noise, **options)
