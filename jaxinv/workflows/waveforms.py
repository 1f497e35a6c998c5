"""Full-waveform inversion (FWI), from a survey and a starting velocity."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.spatial
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.physics.acoustic.helmholtz import Helmholtz
from jaxinv.physics.acoustic.velocity import points_per_wavelength, squared_slowness
from jaxinv.problem.iterate import Iterate, cost, measure
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import TotalVariation
from jaxinv.problem.sample import is_exact
from jaxinv.problem.transforms import Fixed
from jaxinv.problem.weights import weighted
from jaxinv.run.driver import invert
from jaxinv.run.result import Result
from jaxinv.sketch.mixes import AbstractSketch, Rademacher, require_sketch
from jaxinv.sketch.subsets import Subset
from jaxinv.status import History, Record, Status
from jaxinv.stochastic.sa import SA
from jaxinv.stochastic.sampling import draw_sample, fold_in
from jaxinv.trees import to_device
from jaxinv.validation import (
    HostArray,
    key_or_default,
    require,
    require_array,
    require_broadcast,
    require_count,
    require_function,
    require_positive,
    require_shape,
    warn,
)
from jaxinv.workflows.velocity_bounds import VelocityBounds
from jaxinv.workflows.waveform_result import WaveformResult
from jaxinv.workflows.waveform_steps import WaveformSteps, is_unexplained

COLUMNS = 8  # Fewer save little time, as each step also factorizes.
STAGES_PER_SWEEP = 20
BOUNDS_MARGIN = 1.5
USABLE_POINTS = 4  # a wavelength. Here the phase drifts by 5° in each.
EDGE = 0.01  # Jumps in ln v beyond this cost their size, and not its square.
PENALTY = 0.3  # the cost of a unit jump in ln v along a length of 1/k, for one frequency
UNEXPLAINED = (
    "At {} Hz the residual is larger than the data. The cause may be cycle skipping, noise, a "
    "wrong wavelet (pass estimate_spectrum=True) or the other sign of time (conjugate the data)."
)


def invert_waveforms(
    forward: Helmholtz | Sequence[Helmholtz],
    data: HostArray,
    velocity: HostArray,
    *,
    noise: HostArray | None = None,
    mask: HostArray | None = None,
    fixed: HostArray | None = None,
    bounds: Sequence[HostArray] | None = None,
    estimate_spectrum: bool = False,
    sketch: AbstractSketch | None = None,
    sweeps: int = 5,
    key: PRNGKeyArray | None = None,
    target: float = 1.0,
    max_steps: int = 2,
    max_solves: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Record, np.ndarray], None] | None = None,
    checkpoint: str | Path | None = None,
) -> WaveformResult:
    """Full-waveform inversion (FWI) by frequency continuation and source encoding.

    It sweeps several times from the lowest frequency to the highest, in short stages of stochastic
    Gauss-Newton steps under a total variation penalty. The start must predict the lowest
    frequency's data to within half a period.

    Args:
        forward: a `Helmholtz`, or a list of them on one grid. Frequencies may come in any order.
            Those with under 4 points per wavelength are left out, with a warning.
        data: complex, of shape (frequencies, receivers, sources).
        velocity: the starting model, one value a cell, in m/s if the grid is in metres.
        noise: the data's standard deviation, in a shape that broadcasts to theirs. Without it,
            chi² is relative to each frequency's mean square, and every step is taken.
        mask: true for the data to fit, such as a `Streamer`'s. The others may be NaN.
        fixed: true for the cells that keep their starting velocity, such as the water's.
        bounds: the slowest and the fastest velocity. By default they lie a factor of 1.5 beyond
            the start's.
        estimate_spectrum: as for `Problem`, if the wavelet is unknown.
        sketch: by default `Rademacher(8)`, or `Subset(8)` if the mask or the noise forbids mixing.
            One with a column for every source makes each step exact.
        sweeps: through the frequencies, of about 20 stages each.
        target: if `noise` is given, no step is taken on a sample whose chi² is this low.
        max_steps: in a stage, as for `invert`, like `key`, `max_solves`, `progress` and
            `checkpoint`.
        callback: called with each step's `Record` and velocity.
    """
    require_count("sweeps", sweeps)
    require_shape("target", target, (), "one number")
    require("target", target, lambda target: target >= 0, "not be negative")
    if sketch is not None:
        require_sketch(sketch)
    if callback is not None:
        require_function("callback", callback, "lambda record, velocity: print(record)")
    forwards = _each_frequency(forward)
    grid, sources = forwards[0].grid, forwards[0].source_count
    velocity = _checked_velocity(forwards, velocity)
    data, weights = _checked_data(forwards, data, noise, mask)
    transform, start, log_slope = _parameters(velocity, fixed, bounds)
    used = _usable(forwards, weights, velocity)
    frequencies = np.array([float(forwards[index].frequency) for index in used])

    columns = min(COLUMNS if sketch is None else sketch.size, sources)
    penalty = TotalVariation(grid, reference=start, smoothing=EDGE / log_slope)
    # A step sees only its sample, so it is weighed as if that were all the data.
    share = PENALTY * log_slope * sources / columns / math.sqrt(len(used))
    wavenumbers = 2 * np.pi * frequencies / velocity.min()
    problems = [
        Problem(
            forwards[index],
            data[index],
            noise=1 / np.where(weights[index] > 0, weights[index], 1),
            mask=weights[index] > 0,
            transform=transform,
            regularizer=penalty,
            regularization_weight=share * wavenumber ** (grid.ndim - 1),
            compress=columns == sources,
            estimate_spectrum=estimate_spectrum,
        )
        for index, wavenumber in zip(used, wavenumbers, strict=True)
    ]
    if sketch is None:
        mixable = all(problem.observations.mixable for problem in problems)
        sketch = Rademacher(COLUMNS) if mixable else Subset(COLUMNS)
    steps = WaveformSteps(
        # Further iterations would fit what is peculiar to the sample.
        cg_steps=max(2, round(math.sqrt(columns / 2))),
        spreading=to_device(_spreading(forwards[used[0]], velocity)),
        discrepancy=0.0 if noise is None else float(target),
        lowest_frequency=float(frequencies[0]),
    )

    def announce(record: Record, params: PyTree) -> None:
        if callback is not None:
            callback(record, np.asarray(transform(params)) ** -0.5)

    stages, key = [problems[i] for i in _schedule(frequencies, sweeps)], key_or_default(key)
    result = invert(
        stages,
        start,
        SA(sketch, steps, average=False),
        key=key,
        target=0,
        max_steps=max_steps,
        max_solves=max_solves,
        progress=progress,
        callback=announce,
        checkpoint=checkpoint,
    )
    fields = {"target": steps.discrepancy, "part_chi2": (), "frequencies": (*frequencies.tolist(),)}
    if result.status == Status.OUT_OF_STEPS and len(result.history) >= len(stages) * (
        max_steps + 1
    ):
        fields |= _final_fit(result, problems, frequencies, sketch, key)
    return WaveformResult(**vars(result) | fields)


def _schedule(frequencies: np.ndarray, sweeps: int) -> np.ndarray:
    """Each stage's place among the ascending frequencies.

    A frequency's stages go as 1/f, so evenly spaced ones are climbed at an even rate in octaves.
    A stage undoes part of the earlier ones' fit, so they are dealt out to sweeps that recur.
    """
    shares = 1 / frequencies / np.sum(1 / frequencies)
    counts = np.maximum(np.round(sweeps * STAGES_PER_SWEEP * shares), 1).astype(int)
    ladder = np.repeat(np.arange(len(frequencies)), counts)
    return np.concatenate([ladder[sweep::sweeps] for sweep in range(sweeps)])


def _spreading(forward: Helmholtz, velocity: np.ndarray) -> np.ndarray:
    """One over the amplitude that a cell scatters from its nearest source to its nearest receiver.

    For a survey at the surface, this is a depth weighting.
    """
    grid, weights = forward.grid, velocity**2
    near_field = 2 * min(widths.min() for widths in grid.widths)
    for points in forward.positions:
        distances, _ = scipy.spatial.KDTree(np.asarray(points)).query(np.stack(grid.centers, -1))
        weights = weights * (distances + near_field)
    return (weights / weights.max()) ** ((grid.ndim - 1) / 2)


def _final_fit(
    result: Result,
    problems: list[Problem],
    frequencies: np.ndarray,
    sketch: AbstractSketch,
    key: PRNGKeyArray,
) -> dict[str, PyTree]:
    """The fields of a finished run's result, with a last record for all the frequencies."""
    chi2s, unexplained, last = [], [], result.history[-1]
    solves, exact = last.solves, True
    for number, problem in enumerate(problems, start=len(result.history)):
        sample = draw_sample(problem, sketch, fold_in(key, number))
        chi2s.append(measure(Iterate(problem, result.params), sample).chi2)
        unexplained.append(is_unexplained(sample, chi2s[-1]))
        solves, exact = solves + cost(problem, sample), exact and is_exact(sample)
    chi2 = float(np.average(chi2s, weights=[int(problem.data_count) for problem in problems]))
    history = History((*result.history, last._replace(solves=solves, chi2=chi2, exact=exact)))
    listed = ", ".join(f"{frequency:g}" for frequency in frequencies[unexplained])
    notes = (UNEXPLAINED.format(listed),) if listed else ()
    if unexplained[0]:
        warn(notes[0])
    return {"status": Status.COMPLETED, "history": history, "part_chi2": (*chi2s,), "notes": notes}


def _each_frequency(forward: object) -> list[Helmholtz]:
    given = list(forward) if isinstance(forward, Sequence) else [forward]
    surveys = [each for each in given if isinstance(each, Helmholtz)]
    if not surveys or len(surveys) < len(given):
        raise TypeError("forward must be a ji.Helmholtz, or a list of them.")
    if len({(each.grid, each.data_shape[-2:]) for each in surveys}) > 1:
        raise ValueError(
            "The forward models must share their grid, and their numbers of sources and receivers."
        )
    return [single for each in surveys for single in each.each_frequency()]


def _checked_velocity(forwards: list[Helmholtz], velocity: HostArray) -> np.ndarray:
    grid = forwards[0].grid
    require_positive("velocity", velocity)
    require_shape("velocity", velocity, grid.shape, "one value a cell, with x first and depth last")
    velocity, lowest = np.asarray(velocity, float), min(float(each.frequency) for each in forwards)
    if (points := points_per_wavelength(grid, velocity, lowest)) < USABLE_POINTS:
        remedy = "Refine the grid, or give lower frequencies."
        if velocity.max() < 20 and points < 1:
            remedy = "Give it in the grid's unit of length a second, and not as a squared slowness."
        raise ValueError(
            f"A velocity of {velocity.min():g} has only {points:.3g} points per wavelength at the "
            f"lowest frequency, {lowest:g} Hz, but needs {USABLE_POINTS}. {remedy}"
        )
    return velocity


def _checked_data(
    forwards: list[Helmholtz], data: HostArray, noise: HostArray | None, mask: HostArray | None
) -> tuple[np.ndarray, np.ndarray]:
    """With each datum's weight, which is zero where it is masked."""
    shape = len(forwards), *forwards[0].data_shape
    require_array("data", data)
    values = np.asanyarray(data)
    if len(forwards) == 1 and values.ndim == 2:
        values = values[None]
    require_shape("data", values, shape, "frequencies by receivers by sources")
    if not np.iscomplexobj(values):
        raise ValueError("data must be complex, the traces' Fourier coefficients, but are real.")
    if noise is not None:
        require_array("noise", noise)
        if np.shape(noise) == shape[:1] and shape[0] not in (1, shape[-1]):
            raise ValueError("For a noise at each frequency, pass noise[:, None, None].")
    deviations = 1 if noise is None else np.asanyarray(noise)
    used = None if mask is None else np.asanyarray(mask)
    values, weights = map(np.asarray, weighted(values, deviations, used, True))
    weights = np.broadcast_to(weights, shape)
    if noise is None:
        counts = np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1)
        sizes = np.sqrt(np.sum(np.abs(values).astype(float) ** 2, (1, 2), keepdims=True) / counts)
        weights = weights / np.where(sizes > 0, sizes, np.inf)
    if not values.any():
        raise ValueError("data are all zero.")
    return values, weights


def _usable(forwards: list[Helmholtz], weights: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The places of the frequencies that have data and that the grid resolves, lowest first."""
    frequencies = np.array([float(each.frequency) for each in forwards])
    highest = points_per_wavelength(forwards[0].grid, velocity, 1.0) / USABLE_POINTS
    order = np.argsort(frequencies, kind="stable")
    given = order[weights.max(axis=(1, 2))[order] > 0]
    used = given[frequencies[given] <= highest]
    reason = (
        f"above {highest:.3g} Hz, where the grid has under {USABLE_POINTS} points per wavelength"
    )
    if not len(used):
        raise ValueError(f"All the frequencies that have data lie {reason}. Refine the grid.")
    if len(used) < len(given):
        warn(
            f"{len(given) - len(used)} of {len(given)} frequencies are left out: they lie {reason}."
        )
    return used


def _parameters(
    velocity: np.ndarray, fixed: HostArray | None, bounds: Sequence[HostArray] | None
) -> tuple[Fixed, PyTree, float]:
    """The transform, the start's parameters, and the change of ln v with a parameter."""
    fixed = False if fixed is None else fixed
    require_broadcast("fixed", fixed, velocity.shape, "the grid's shape")
    require("fixed", fixed, lambda cells: (cells == 0) | (cells == 1), "be true or false")
    fixed = np.broadcast_to(np.asarray(fixed, bool), velocity.shape)
    if fixed.all():
        raise ValueError(
            "fixed holds every cell. It must be true only where the velocity is known."
        )
    if bounds is None:
        bounds = velocity.min() / BOUNDS_MARGIN, velocity.max() * BOUNDS_MARGIN
    if not np.iterable(bounds) or len(bounds) != 2:
        raise ValueError("bounds must be a pair of velocities, (slowest, fastest).")
    for bound in bounds:
        require_broadcast("bounds", bound, velocity.shape, "the grid's shape")
    slowest, fastest = (np.asarray(bound, float) for bound in bounds)
    bounded = VelocityBounds(slowest, fastest)
    inside = fixed | ((slowest <= velocity) & (velocity <= fastest))
    require("velocity", velocity, lambda _: inside, "lie within the bounds where it is not fixed")
    # On a bound itself, a cell could never move.
    margin = (fastest / slowest) ** 0.01
    free = np.clip(velocity, slowest * margin, fastest / margin)
    transform = Fixed(fixed, squared_slowness(velocity), bounded)
    start = bounded.inverse(squared_slowness(free))
    return transform, start, float(np.mean(np.log(fastest / slowest))) / 2
