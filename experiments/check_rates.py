from collections import Counter
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from common import run
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxinv as ji

WRONG = 1.1
VERDICTS = "passed", "inconclusive", "failed"
Check = Callable[[float, jax.Array], ji.check.CheckReport]


def experiment(quick: bool) -> tuple[object, Figure]:
    """How often each check passes what is right, and what is 10% off, over seeded keys."""
    keys, rows = jax.random.split(jax.random.key(0), 2 if quick else 40), {}
    for dtype in np.float32, np.float64:
        for name, check in _cases(dtype, quick):
            rows[f"{name}, {dtype.__name__}"] = _tally(check, keys)
    for kind in ji.Gaussian, ji.Subset:
        rows[f"unbiased: {kind.__name__}(1) of 50"] = _tally(_sketch_check(kind), keys)

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 6), sharey=True, layout="constrained")
    for ax, side in zip(axes, ("right", "wrong"), strict=True):
        left = np.zeros(len(rows))
        for verdict in VERDICTS:
            counts = [row[side][verdict] for row in rows.values()]
            ax.barh(list(rows), counts, left=left, label=verdict)
            left += counts
        ax.set(title=side, xlabel="keys")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return rows, figure


def _tally(check: Check, keys: jax.Array) -> dict[str, dict[str, int]]:
    found = {}
    for side, factor in ("right", 1.0), ("wrong", WRONG):
        reports = [check(factor, key) for key in keys]
        counts = Counter(VERDICTS[0 if r else 1 if r.inconclusive else 2] for r in reports)
        found[side] = {verdict: counts[verdict] for verdict in VERDICTS}
    return found


@jax.custom_vjp
def _skewed(x: jax.Array, factor: float) -> jax.Array:
    """The identity, whose reverse-mode derivative is off by the factor."""
    return x


_skewed.defvjp(lambda x, factor: (x, factor), lambda factor, g: (factor * g, None))


@jax.jit
def _smooth(leaves: list[jax.Array], factor: float, weight: float, offset: float) -> jax.Array:
    """The last leaf has the skewed gradient, and the given weight."""
    terms = [jnp.sum(jnp.sin(x) + x**2) for x in (*leaves[:-1], _skewed(leaves[-1], factor))]
    return offset + sum(terms[:-1]) + weight * terms[-1]


def _cases(dtype: type, quick: bool) -> Iterator[tuple[str, Check]]:
    rng = np.random.default_rng(0)

    def gradient(sizes: list[int], weight: float = 1.0, offset: float = 0.0) -> Check:
        point = [rng.uniform(0.5, 1.5, size).astype(dtype) for size in sizes]
        return lambda factor, key: ji.check.gradient(
            lambda leaves: _smooth(leaves, factor, weight, offset), point, key=key
        )

    yield "gradient: 3 values", gradient([3])
    yield "gradient: many values", gradient([2500 if quick else 250_000])
    yield "gradient: a constant of 10⁶", gradient([100], offset=1e6)
    yield "gradient: one of 12 leaves", gradient([100] * 11 + [5])
    yield "gradient: a leaf of weight 10⁻⁴", gradient([900, 1], weight=1e-4)

    matrix, units = rng.normal(size=(60, 60)).astype(dtype), np.repeat([1, 1e-3], 30).astype(dtype)
    weak, like = (matrix + matrix.T) * units * units[:, None], [np.ones(30, dtype)] * 2

    def product(factor: float) -> Callable:
        """Its second leaf is a thousand times weaker than the first, and off by the factor."""

        def apply(leaves: list[jax.Array]) -> list[jax.Array]:
            first, second = jnp.split(jnp.matmul(weak, jnp.concatenate(leaves)), 2)
            return [first, factor * second]

        return apply

    def adjoint(factor: float, key: jax.Array) -> ji.check.CheckReport:
        return ji.check.adjoint(product(1.0), like, adjoint=product(factor), key=key)

    def symmetry(factor: float, key: jax.Array) -> ji.check.CheckReport:
        return ji.check.symmetry(product(factor), like, key=key)

    yield "adjoint: a weak leaf", adjoint
    yield "symmetry: a weak leaf", symmetry


def _sketch_check(kind: type[ji.AbstractSketch]) -> Check:
    class Scaled(ji.AbstractSketch):
        factor: float = 1.0

        def draw(self, key: jax.Array, sources: int) -> jax.Array:
            return self.factor**0.5 * kind(self.size).draw(key, sources)

    return lambda factor, key: ji.check.unbiased(Scaled(1, factor=factor), 50, key=key)


if __name__ == "__main__":
    run(experiment, __file__)
