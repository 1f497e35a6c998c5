"""The inputs of stored checkpoints, from formulas that no release changes."""

import numpy as np

import jaxinv as ji

OPTIONS = {"smooth": {}, "robust": {"robust": True}, "blocky": {"blocky": True}}


def survey():
    x = 2.0 * np.arange(16)
    readings = np.array(
        [[i, i + 3 * n, i + n, i + 2 * n] for n in (1, 2, 3, 4) for i in range(16 - 3 * n)]
    )
    middle, span = x[readings].mean(axis=1), np.ptp(x[readings], axis=1)
    resistivity = 50 * np.exp(span / 25 + 0.6 * np.tanh((middle - 14) / span * 2))
    resistivity *= 1 + 0.01 * np.sin(5.0 * np.arange(len(readings)))
    return ji.ERTSurvey(np.column_stack([x, 0 * x]), readings, resistivity, error=0.01)


def other_survey(name):
    """The release fitted the first on one mesh, and the second in fewer rows than today."""
    count, offsets = {"long": (150, (0, 3, 1, 2)), "poles": (12, (0, 0, 1, 0))}[name]
    x = 2.0 * np.arange(count)
    rows = [i + n * np.array(offsets) for n in (1, 2, 3) for i in range(count - n * max(offsets))]
    readings = np.where(np.logical_or(offsets, (1, 0, 1, 0)), rows, -1)
    resistivity = 50 * np.exp(0.3 * np.sin(x[readings[:, ::2]].mean(axis=1) / 7))
    return ji.ERTSurvey(
        np.column_stack([x, 0.02 * x]),
        readings,
        resistance=resistivity / _factors(x, readings),
        error=0.01,
    )


def _factors(x, readings):
    return ji.ERTSurvey(np.column_stack([x, 0 * x]), readings).geometric_factor


def blocks():
    grid, angles = ji.Grid((10, 10), 0.1), np.arange(36.0).reshape(3, 12, 1)
    a, b, receivers = 0.5 + 0.45 * np.cos(angles * (1, 2.3))
    forward = ji.DCResistivity(grid, (a, b), receivers)
    data = forward(np.where(grid.centers[0] < 0.5, 1.0, 3.0))
    penalty = ji.TotalVariation(grid)
    problem = ji.Problem(forward, data, noise=1e-3, transform=ji.Log(), regularizer=penalty)
    return problem, np.zeros(grid.shape), ji.GaussNewton()


def waves():
    """Synthetic data, from points between the nodes next to a wall."""
    grid, line = ji.Grid((10, 6), 1.0), np.linspace((0.5, 0.5), (9.5, 0.5), 14)
    forward = ji.Helmholtz(grid, 0.1, line, line, layer=4)
    data = forward(np.exp(0.1 * np.sin(grid.centers[0] + grid.centers[1])))
    problem = ji.Problem(forward, data, noise=1e-4, transform=ji.Log())
    return problem, np.zeros(grid.shape), ji.SAA(ji.Rademacher(6))


def tank(inside=0.1):
    mesh = ji.disc_mesh(0.1, size=0.02, electrodes=8)
    forward, (x, y) = ji.EIT(mesh), mesh.centers
    truth = 0.5 * (inside / 0.5) ** np.exp(-((x - 0.04) ** 2 + y**2) / 0.03**2)
    data = np.asarray(forward(truth))
    problem = ji.Problem(forward, data, noise=2e-3 * np.abs(data).max(), transform=ji.Log())
    return problem, np.full(mesh.shape, np.log(0.5)), ji.GaussNewton()


def long_waves():
    grid, points = ji.Grid((8, 6), 20.0), np.c_[np.linspace(10, 150, 5), np.full(5, 30.0)]
    forward, start = ji.Helmholtz(grid, 0.3, points, points + 5), np.full(grid.shape, 2000.0**-2)
    data = np.asarray(forward(start * (1 + grid.centers[0] / 300)))
    problem = ji.Problem(forward, data, noise=1e-4, transform=ji.Log())
    return problem, np.log(start), ji.GaussNewton()
