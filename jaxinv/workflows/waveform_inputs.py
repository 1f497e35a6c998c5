"""The arguments of `invert_waveforms`, checked and in the form that it uses."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from jaxinv.physics.acoustic.helmholtz import Helmholtz
from jaxinv.physics.acoustic.velocity import points_per_wavelength, squared_slowness
from jaxinv.problem.transforms import Fixed
from jaxinv.problem.weights import weighted
from jaxinv.validation import (
    HostArray,
    require,
    require_array,
    require_broadcast,
    require_positive,
    require_shape,
    warn,
)
from jaxinv.workflows.velocity_bounds import VelocityBounds

BOUNDS_MARGIN = 1.5
USABLE_POINTS = 4  # a wavelength. Here the phase drifts by 5° in each.


def each_frequency(forward: object) -> list[Helmholtz]:
    given = list(forward) if isinstance(forward, Sequence) else [forward]
    surveys = [each for each in given if isinstance(each, Helmholtz)]
    if not surveys or len(surveys) < len(given):
        raise TypeError("forward must be a ji.Helmholtz, or a list of them.")
    if len({(each.grid, each.data_shape[-2:]) for each in surveys}) > 1:
        raise ValueError(
            "The forward models must share their grid, and their numbers of sources and receivers."
        )
    return [single for each in surveys for single in each.each_frequency()]


def checked_velocity(forwards: list[Helmholtz], velocity: HostArray) -> np.ndarray:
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


def checked_data(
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
    silent = weights.any(axis=(1, 2)) & ~values.any(axis=(1, 2))
    if noise is None:
        counts = np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1)
        sizes = np.sqrt(np.sum(np.abs(values).astype(float) ** 2, (1, 2), keepdims=True) / counts)
        weights = weights / np.where(sizes > 0, sizes, np.inf)
    if silent.any():
        raise ValueError(f"data[{np.argmax(silent)}] is all zero. Mask that frequency, or drop it.")
    return values, weights


def usable_frequencies(
    forwards: list[Helmholtz], weights: np.ndarray, velocity: np.ndarray
) -> np.ndarray:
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


def bounded_parameters(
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
