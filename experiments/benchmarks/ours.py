"""jaxinv's contenders, through its public interface and with its defaults."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji

jax.config.update("jax_enable_x64", True)


def solve(coefficients: dict, b: np.ndarray) -> Callable[[], Any]:
    """With the set-up, and with the check of the true residual against 1e-8."""
    stencil = ji.Stencil(coefficients, symmetric=True)
    flat = len(stencil.shape) == 2
    solver = ji.NestedDissection() if flat else ji.CG(preconditioner=ji.Multigrid())
    compiled = jax.jit(lambda stencil, b: ji.solve(stencil, b, solver=solver).value)
    return functools.partial(compiled, stencil, jnp.asarray(b))


def gradient(survey: Any, params: np.ndarray, **options: Any) -> Callable[[], Any]:
    """The misfit, followed by its gradient in log conductivity."""
    problem = _problem(survey, transform=ji.Log(), **options)
    return lambda: np.append(*problem.misfit_and_gradient(params))


def inversion(survey: Any, start: np.ndarray) -> Callable[[], Any]:
    """What `jaxinv demo` does with its data."""
    transform = ji.Bounded(0.01 / 1.2, 1.2, log=True)
    problem = _problem(survey, transform=transform)
    return lambda: ji.invert(problem, transform.inverse(start), ji.AdaptiveGaussNewton()).model


def ert(path: Path) -> Callable[[], Any]:
    survey = ji.io.read_ert(path)
    return lambda: ji.invert_ert(survey, error=0.03).chi2


def _problem(survey: Any, **options: Any) -> ji.Problem:
    grid = ji.Grid(survey.shape, 1 / survey.shape[0])
    forward = ji.DCResistivity(grid, survey.sources, survey.receivers)
    return ji.Problem(forward, survey.data, noise=survey.noise, **options)
