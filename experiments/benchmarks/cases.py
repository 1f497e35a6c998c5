"""The problems on which jaxinv meets its peers, and the checks that their answers agree."""

import functools
import itertools
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import peers
import scipy.ndimage
import scipy.sparse
from race import Contender, race, show_ratio

import jaxinv as ji


def conductivity(shape: tuple[int, ...]) -> np.ndarray:
    """A smooth random field with a contrast of 100."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return 100 ** ((field - field.min()) / np.ptp(field))


def dc_stencil(cells: tuple[int, ...]) -> ji.Stencil:
    ground = np.zeros(cells)
    ground[tuple(count // 2 for count in cells)] = 10
    return ji.diffusion_stencil(ji.Grid(cells), conductivity(cells), ground)


def wave_stencil() -> ji.Stencil:
    """9 points on 383 × 127 nodes with the absorbing layers, at 10 or more points a wavelength."""
    grid, point = ji.Grid((358, 102), 10.0), np.zeros((1, 2))
    model = ji.squared_slowness(1500 * conductivity(grid.shape) ** 0.2)
    return ji.Helmholtz(grid, 15.0, point, point).equations.matrix(model, 2 * np.pi * 15)


def dc_survey(shape: tuple[int, ...], sources: int) -> SimpleNamespace:
    """Independent dipoles and 100 receivers, all at random, with data that are only noise."""
    rng = np.random.default_rng(0)
    a, b, receivers = (rng.uniform(0.1, 0.9, (n, len(shape))) for n in (sources, sources, 100))
    data = rng.normal(size=(100, sources))
    return SimpleNamespace(shape=shape, sources=(a, b), receivers=receivers, data=data, noise=1.0)


def dipoles(stencil: ji.Stencil, columns: int) -> np.ndarray:
    b, rng = np.zeros((np.prod(stencil.shape), columns), stencil.dtype), np.random.default_rng(0)
    for column in b.T:
        column[rng.choice(len(b), 2, replace=False)] = 1, -1
    return b


def direct(kind: str) -> None:
    stencil = dc_stencil((254, 254)) if kind == "real" else wave_stencil()
    matrix = _matrix(stencil)
    for columns in (64, 1):
        b = dipoles(stencil, columns)
        contenders = {"jaxinv": Contender("ours.solve", jax.device_get(stencil.coefficients), b)}
        for panel, width in itertools.product((None, 2), sorted({min(8, columns), columns})):
            name = f"SuperLU, panel {panel}, {width} at a time"
            contenders[name] = Contender("peers.superlu", matrix, b, panel, width)
        if kind == "real":
            orderings = {"minimum degree": peers.MINIMUM_DEGREE, "METIS": peers.METIS}
            for (name, ordering), keep in itertools.product(orderings.items(), (False, True)):
                name = f"Pardiso {'with its ordering kept' if keep else 'from scratch'}, {name}"
                contenders[name] = Contender("peers.pardiso", matrix, b, ordering, keep)
        title = f"{stencil.shape} nodes, {kind}: factorize, and solve {columns} columns"
        timings = race(title, contenders, functools.partial(_check_residual, matrix, b))
        for peer in ("SuperLU", "Pardiso from scratch", "Pardiso")[: 3 if kind == "real" else 1]:
            show_ratio(timings, peer)


def multigrid() -> None:
    stencil = dc_stencil((64, 64, 64))
    matrix, b = _matrix(stencil), dipoles(stencil, 1)
    contenders = {"jaxinv": Contender("ours.solve", jax.device_get(stencil.coefficients), b)}
    for kind, keep in itertools.product(("ruge_stuben", "smoothed_aggregation"), (False, True)):
        name = f"PyAMG {'without' if keep else 'with its'} set-up, {kind}"
        contenders[name] = Contender("peers.pyamg", matrix, b, kind, keep)
    title = "64³ cells: set up, and solve one column"
    timings = race(title, contenders, functools.partial(_check_residual, matrix, b))
    show_ratio(timings, "PyAMG with its set-up")
    show_ratio(timings, "PyAMG without set-up")


def gradient() -> None:
    survey, params, first = dc_survey((32, 32, 32), 64), np.log(conductivity((32, 32, 32))), {}

    def check(name: str, answer: np.ndarray) -> None:
        ours = first.setdefault("answer", answer)
        for part in (slice(1), slice(1, None)):
            if not np.linalg.norm((answer - ours)[part]) <= 1e-6 * np.linalg.norm(ours[part]):
                raise RuntimeError(f"The misfit or the gradient of {name} is not jaxinv's.")

    contenders = {
        "jaxinv": Contender("ours.gradient", survey, params, rounds=5),
        "SimPEG, Pardiso": Contender("simpeg_dc.gradient", survey, params, "Pardiso", rounds=5),
        "SimPEG, SuperLU": Contender("simpeg_dc.gradient", survey, params, "SuperLU", rounds=0),
    }
    show_ratio(race("32³ cells, 64 sources: misfit and gradient", contenders, check), "SimPEG")


def demo_survey() -> tuple[ji.examples.DCExample, SimpleNamespace]:
    example, along = ji.examples.dc_square(jax.random.key(0)), np.arange(1, 64) / 64
    west = np.column_stack([0 * along, along])
    return example, SimpleNamespace(
        shape=example.grid.shape,
        sources=(np.repeat(west, 63, axis=0), np.tile(west + np.array([1, 0]), (63, 1))),
        receivers=np.column_stack([np.tile(along, 2), np.repeat([0.0, 1.0], 63)]),
        data=example.data,
        noise=float(example.noise),
    )


def demo() -> None:
    example, survey = demo_survey()
    start = np.asarray(example.problem.model(example.start))

    def check(name: str, model: np.ndarray) -> None:
        chi2 = np.mean((example.problem.forward(model) - survey.data) ** 2) / survey.noise**2
        print(f"{name}: chi² {chi2:.3f}, model error {example.model_error(model):.2f}")
        if not chi2 <= 1.2:
            raise RuntimeError(f"{name} did not fit the data.")

    # The fastest of nine settings: with fewer CG steps it needs many more outer ones.
    tuned = functools.partial(
        Contender, "simpeg_dc.inversion", survey, start, cg_steps=20, cooling=10, ratio=1e-2
    )
    contenders = {
        "jaxinv": Contender("ours.inversion", survey, start, rounds=5),
        "SimPEG with miniaturize": tuned(miniaturize=True, rounds=2),
        "SimPEG on all sources": tuned(miniaturize=False, rounds=0, patience=180),
    }
    timings = race("The demo's survey, to a chi² of 1.2", contenders, check)
    for peer, field in itertools.product(list(contenders)[1:], ("median", "whole")):
        show_ratio(timings, peer, field)


def ert(path: Path | None) -> None:
    if path is None:
        print("\nThe field profile is left out. Name one with --profile.")
        return

    def check(name: str, chi2: np.ndarray) -> None:
        if not chi2 <= 1.1:
            raise RuntimeError(f"{name} did not fit the data: chi² is {chi2:.3g}.")

    contenders = {"jaxinv": Contender("ours.ert", path, rounds=3)}
    for threads in sorted({1, os.cpu_count() or 1}):
        name = f"pyGIMLi, {threads} threads"
        contenders[name] = Contender("peers.pygimli", path, threads, rounds=1)
    timings = race(f"{path.name}, with errors of 3%", contenders, check)
    show_ratio(timings, "pyGIMLi")
    show_ratio(timings, "pyGIMLi", "whole")


def _matrix(stencil: ji.Stencil) -> Any:
    matrix = scipy.sparse.csr_matrix(stencil.to_scipy())
    matrix.indices, matrix.indptr = matrix.indices.astype("int32"), matrix.indptr.astype("int32")
    return matrix


def _check_residual(matrix: Any, b: np.ndarray, name: str, x: np.ndarray) -> None:
    residual = np.linalg.norm(b - matrix @ x, axis=0) / np.linalg.norm(b, axis=0)
    if not residual.max() <= 1e-8:
        raise RuntimeError(f"{name} missed the tolerance: {residual.max():.1e}")
