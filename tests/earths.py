"""Analytic earths, and arrays of electrodes to put on them."""

import numpy as np

import jaxinv as ji


def arrays(count, most=8):
    """Wenner, dipole-dipole, pole-dipole and pole-pole readings."""
    pairs = [(i, n) for i in range(count) for n in range(1, most + 1)]
    readings = [
        *((i, i + 3 * n, i + n, i + 2 * n) for i, n in pairs),
        *((i + 1, i, i + n + 1, i + n + 2) for i, n in pairs),
        *((i, -1, i + n, i + n + 1) for i, n in pairs),
        *((i, -1, i + n, -1) for i, n in pairs),
    ]
    return np.array([reading for reading in readings if max(reading) < count])


def wenner(count, most):
    spacings = range(1, most + 1)
    return np.array(
        [(i, i + 3 * a, i + a, i + 2 * a) for a in spacings for i in range(count - 3 * a)]
    )


def two_layers(electrodes, thickness, upper, lower):
    """The image series for a layer over a half-space, whose top is at the elevation 0."""
    plan, depths = electrodes[:, :-1], -electrodes[:, -1]
    apart = np.linalg.norm(plan[:, None] - plan, axis=-1) + np.eye(len(plan))
    deep, shallow = np.maximum.outer(depths, depths), np.minimum.outer(depths, depths)
    k = (lower - upper) / (lower + upper)
    image = np.arange(2 + int(-16 / np.log(abs(k) + 1e-9)))[:, None, None]

    def series(*offsets, first=0):
        depth = 2 * image[first:] * thickness
        return sum((k ** image[first:] / np.hypot(apart, depth + each)).sum(0) for each in offsets)

    down, up = (
        series(deep - shallow, deep + shallow),
        series(shallow - deep, -deep - shallow, first=1),
    )
    reflected = k / np.hypot(apart, deep + shallow - 2 * thickness)
    below = 1 / np.hypot(apart, deep - shallow) - reflected + (1 - k**2) * series(deep + shallow)
    cases = [deep <= thickness, shallow <= thickness]
    return np.select(cases, [upper * (down + up), upper * (1 + k) * down], lower * below) / (
        4 * np.pi
    )


def resistances(potentials, readings):
    u, (a, b, m, n) = np.pad(potentials, (0, 1)), np.transpose(readings)
    return u[m, a] - u[m, b] - u[n, a] + u[n, b]


def simulated(electrodes, readings, resistivity, seed=0, noise=0.02, **site):
    """A survey of `resistivity(*centres)`, from a finer mesh than the inversion's."""
    forward = ji.ERT(electrodes, refinement=3, **site)
    centres = forward.nodes
    for axis in range(forward.grid.ndim):
        centres = (np.delete(centres, 0, axis) + np.delete(centres, -1, axis)) / 2
    values = resistances(forward(1 / resistivity(*np.moveaxis(centres, -1, 0))), readings)
    values *= np.exp(noise * np.random.default_rng(seed).normal(size=len(values)))
    return ji.ERTSurvey(electrodes, readings, resistance=values, error=noise, **site)
