import itertools
import time
from pathlib import Path

import jax
import numpy as np
from common import Row, marine_models, run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

NOISE = 0.05  # of each frequency's root mean square


def survey(quick: bool, velocity: Path | None) -> ji.examples.WaveExample:
    stride = 6 if quick else 1
    frequencies = [1.2, 2.0] if quick else np.linspace(2, 15, 27).tolist()
    size = {"sources": 8, "receivers": 30} if quick else {"receivers": 250}
    # The data come from cells of half the width.
    truth, start = (
        None if model is None else np.kron(model, np.ones((2, 2)))
        for model in marine_models(velocity, stride)
    )
    return ji.examples.marine_survey(
        truth, 10.0 * stride, frequencies, start=start, refinement=2, **size
    )


def inverted(example: ji.examples.WaveExample, seed: int, **options: object) -> ji.WaveformResult:
    start, water = ji.velocity(example.transform(example.start)), example.transform.cells
    noise = NOISE * np.sqrt(np.mean(np.abs(example.data) ** 2, axis=(1, 2), keepdims=True))
    noise_key, key = jax.random.split(jax.random.key(seed))
    data = example.data + noise * jax.random.normal(noise_key, example.data.shape, complex)
    return ji.invert_waveforms(
        example.forwards, data, start, noise=noise, fixed=water, key=key, **options
    )


def experiment(quick: bool, velocity: Path | None) -> tuple[list[Row], Figure]:
    """What Liu leaves for later: noisy Marmousi at 20 m, by the default waveform inversion."""
    example = survey(quick, velocity)
    sources = example.data.shape[-1]
    # One step at each frequency is the most that the default's solves would buy on all sources.
    exact = {"sketch": ji.Subset(sources), "sweeps": 1, "max_steps": 1}
    routes = {"default": {}, "all sources": exact}
    rows, models = [], {"start": ji.velocity(example.transform(example.start))}
    for seed, (name, options) in itertools.product(range(1 if quick else 5), routes.items()):
        begun = time.process_time()
        result = inverted(example, seed, **options)
        row = {"run": name, "solves": result.solves, "CPU seconds": time.process_time() - begun}
        rows.append(row | {"chi2": result.chi2, "model error": example.model_error(result.model)})
        print(rows[-1], result.message, flush=True)
        models.setdefault(name, result.velocity)

    figure, axes = pyplot.subplots(
        len(models), figsize=(10, 3.1 * len(models)), layout="constrained"
    )
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        ji.plot.model(
            example.grid, model, ax=ax, limits=(1500, 4800), label="velocity (m/s)", unit="m"
        )
        ax.set_title(title)
    return rows, figure


if __name__ == "__main__":
    run(experiment, __file__)
