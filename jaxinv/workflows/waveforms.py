"""Full-waveform inversion (FWI), from a survey and a starting velocity."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.spatial
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv.physics.acoustic.helmholtz import Helmholtz
from jaxinv.problem.iterate import Iterate, cost, measure
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import TotalVariation
from jaxinv.problem.sample import is_exact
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
    require_count,
    require_function,
    require_shape,
    warn,
)
from jaxinv.workflows.waveform_inputs import (
    bounded_parameters,
    checked_data,
    checked_velocity,
    each_frequency,
    usable_frequencies,
)
from jaxinv.workflows.waveform_result import WaveformResult
from jaxinv.workflows.waveform_steps import WaveformSteps, is_unexplained

COLUMNS = 8  # Fewer save little time, as each step also factorizes.
STAGES_PER_SWEEP = 20
AMPLITUDE_RATIO = 1.3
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

    At one frequency, a stage minimizes ½ ‖((F(m) − D) / s) W‖² + β TV(p − p₀), for a fresh mix W of
    k columns and the starting parameters p₀. A step factorizes the matrix, and takes a small
    multiple of k solves, whatever the number of sources.

    Args:
        forward: a `Helmholtz`, or a list of them on one grid. Frequencies may come in any order.
            Those with under 4 points per wavelength are left out, with a warning.
        data: D, complex, of shape (frequencies, receivers, sources).
        velocity: the starting model, one value a cell, in m/s if the grid is in metres.
        noise: s, the data's standard deviation, in a shape that broadcasts to theirs. Without it,
            χ² is relative to each frequency's mean square, and every step is taken.
        mask: true for the data to fit, such as a `Streamer`'s. The others may be NaN.
        fixed: true for the cells that keep their starting velocity, such as the water's.
        bounds: the slowest and the fastest velocity. By default they lie a factor of 1.5 beyond
            the start's.
        estimate_spectrum: fit the source wavelet too, if it is unknown; see `Problem`.
        sketch: draws W: by default `Rademacher(8)`, or `Subset(8)` if the mask or the noise forbids
            mixing. One with a column for every source makes each step exact.
        sweeps: the number of passes through the frequencies, of about 20 stages each.
        key: seeds the mixes; by default `jax.random.key(0)`.
        target: if `noise` is given, no step is taken on a sample whose χ² is this low.
        max_steps: the most steps in a stage.
        max_solves: the run's budget of PDE solves; see `invert`.
        progress: whether to show a progress bar; see `invert`.
        callback: called with each step's `Record` and velocity.
        checkpoint: a file in which the run is saved, and from which it resumes; see `invert`.

    Returns:
        A `WaveformResult`, whose `velocity` has the shape and the unit of the start.

    Examples:
        >>> grid, points = ji.Grid((8, 8), 10.0), [[20.0, 20.0], [60.0, 20.0]]
        >>> forward = ji.Helmholtz(grid, 25.0, points, points)
        >>> data = forward(ji.squared_slowness(np.full(grid.shape, 2100.0)))[None]
        >>> start = np.full(grid.shape, 2000.0)
        >>> result = ji.invert_waveforms(forward, data, start, sweeps=1, max_steps=1)
        >>> print(result.status, result.chi2 < 1e-6)
        completed True
    """
    require_count("sweeps", sweeps)
    require_shape("target", target, (), "one number")
    require("target", target, lambda target: target >= 0, "not be negative")
    if sketch is not None:
        require_sketch(sketch)
    if callback is not None:
        require_function("callback", callback, "lambda record, velocity: print(record)")
    forwards = each_frequency(forward)
    grid, sources = forwards[0].grid, forwards[0].source_count
    velocity = checked_velocity(forwards, velocity)
    data, weights = checked_data(forwards, data, noise, mask)
    transform, start, log_slope = bounded_parameters(velocity, fixed, bounds)
    used = usable_frequencies(forwards, weights, velocity)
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
    checked = 0 if estimate_spectrum else _check_amplitude(problems[0], start, sketch, key)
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
    records = len(stages) * (max_steps + 1)
    if result.status == Status.OUT_OF_STEPS and len(result.history) >= records:
        fields |= _final_fit(result, problems, frequencies, sketch, key, checked)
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


def _check_amplitude(
    problem: Problem, start: PyTree, sketch: AbstractSketch, key: PRNGKeyArray
) -> int:
    """The velocity would be bent to make up for a wrong one. This gives its solves."""
    (sample,) = draw_sample(problem, sketch, key)
    predicted = sample.predicted(Iterate(problem, start).prepared[0].predict(sample.mix))
    given, expected = (
        np.linalg.norm(np.asarray(sample.weights) * np.asarray(each, complex))
        for each in (sample.observed, predicted)
    )
    if not expected / AMPLITUDE_RATIO <= given <= expected * AMPLITUDE_RATIO:
        warn(
            f"At the lowest frequency the data are {given / expected:.3g} times as large as the "
            "start predicts. Unless the sources' amplitude is known, pass estimate_spectrum=True."
        )
    return cost(problem, (sample,))


def _final_fit(
    result: Result,
    problems: list[Problem],
    frequencies: np.ndarray,
    sketch: AbstractSketch,
    key: PRNGKeyArray,
    spent: int,
) -> dict[str, PyTree]:
    """The fields of a finished run's result, with a last record for all the frequencies."""
    chi2s, unexplained, last = [], [], result.history[-1]
    solves, exact = last.solves + spent, True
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
        warn(UNEXPLAINED.format(listed))
    return {"status": Status.COMPLETED, "history": history, "part_chi2": (*chi2s,), "notes": notes}
