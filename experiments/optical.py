import time

import numpy as np
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

RADIUS, NOISE = 25.0, 0.01  # in mm, and relative
BACKGROUND = {"absorption": 0.01, "scattering": 1.0}


def tissue(mesh: ji.Mesh) -> dict[str, np.ndarray]:
    """The two fields have their bodies in different places, so that cross-talk shows."""
    x, y = mesh.centers
    centers = {"absorption": [(11, 8), (-8, -12)], "scattering": [(-11, 9), (11, -10)]}
    return {
        name: BACKGROUND[name]
        * np.select([np.hypot(x - a, y - b) < 6 for a, b in places], [2.5, 0.5], 1)
        for name, places in centers.items()
    }


def dot(mesh: ji.Mesh, fine: ji.Mesh) -> tuple[ji.DOT, np.ndarray]:
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    ring = np.c_[np.cos(angles), np.sin(angles)]
    survey = 2e8, (RADIUS - 1) * ring[::4], RADIUS * ring[1::2]
    forward, finer = (ji.DOT(ji.FiniteElements(each, 2), *survey) for each in (mesh, fine))
    return forward, np.asarray(finer(tissue(fine)))


def qpat(mesh: ji.Mesh, fine: ji.Mesh) -> tuple[ji.QPAT, np.ndarray]:
    sides = [lambda x, y: x > 0, lambda x, y: x < 0, lambda x, y: y > 0, lambda x, y: y < 0]
    space, model, centers = ji.FiniteElements(fine, 2), tissue(fine), np.transpose(mesh.centers)
    fluence = np.asarray(ji.QPAT(space, sides).fields(model))[: space.size]
    absorption = fine.interpolate(model["absorption"], centers)[:, None]
    return ji.QPAT(ji.FiniteElements(mesh, 2), sides), absorption * (
        space.interpolation(centers) @ fluence
    )


def experiment(quick: bool) -> tuple[object, Figure]:
    """Absorption and scattering by DOT and by QPAT, from the data of a finer mesh."""
    # These electrodes put nodes where QPAT's lit arcs end, so that both meshes light the same arcs.
    quarters = {"electrodes": [np.pi / 4, 5 * np.pi / 4], "width": RADIUS * np.pi / 2}
    sizes = (1.5, 1.5) if quick else (1, 0.4)
    mesh, fine = (ji.disc_mesh(RADIUS, size=size, finest=size, **quarters) for size in sizes)
    rng, truth, table = np.random.default_rng(0), tissue(mesh), []
    images = [("true", name, values) for name, values in truth.items()]
    for physics in dot, qpat:
        forward, clean = physics(mesh, fine)
        if quick:  # So coarse a mesh could not fit a finer one's data to the noise.
            clean = np.asarray(forward(truth))
        white = rng.normal(size=(*clean.shape, 2))
        white = white @ [1, 1j] / 2**0.5 if np.iscomplexobj(clean) else white[..., 0]
        data = clean * (1 + NOISE * white)
        problem = ji.Problem(
            forward,
            data,
            noise=NOISE * np.abs(data),
            transform=ji.Log(),
            regularizer=ji.TotalVariation(mesh),
        )
        start = {name: np.full(mesh.shape, np.log(BACKGROUND[name])) for name in truth}
        begun, result = time.perf_counter(), ji.invert(problem, start, ji.GaussNewton())
        errors = {}
        for name in truth:
            logs = np.array([result.params[name], start[name]]) - np.log(truth[name])
            errors[name] = float(np.divide(*logs**2 @ mesh.volumes) ** 0.5)
            images.append((type(forward).__name__, name, result.model[name]))
        seconds = time.perf_counter() - begun
        table.append({"chi2": result.chi2, "steps": result.steps, "s": seconds, "errors": errors})
        print(type(forward).__name__, result.status, table[-1], flush=True)

    figure, axes = pyplot.subplots(2, 3, figsize=(12.5, 6.4), layout="constrained")
    for ax, (source, name, values) in zip(axes.T.flat, images, strict=True):
        limits = 0.5 * BACKGROUND[name], 2.5 * BACKGROUND[name]
        ji.plot.model(mesh, values, ax=ax, limits=limits, label="1/mm", unit="mm")
        ax.set_title(f"{name}, {source}")
    return table, figure


if __name__ == "__main__":
    run(experiment, __file__)
