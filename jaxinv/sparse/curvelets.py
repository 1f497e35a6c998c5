"""The uniform discrete curvelet transform, on windows from the `curvelets` package."""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from curvelets.numpy import UDCT
from jaxtyping import Array, ArrayLike, Complex

from jaxinv.linalg.segments import segment_sum, take
from jaxinv.sparse.frames import AbstractFrame, checked_shape
from jaxinv.validation import require_count

Shape = tuple[int, ...]


class Curvelets(AbstractFrame):
    """The uniform discrete curvelet transform: a tight frame for real images of curved reflectors.

    The coefficients are one complex vector, in the order of `curvelets.numpy.UDCT.vect`. The image
    is padded with zeros to the next shape that the windows divide. For n pixels, a transform costs
    O(n log n).

    Args:
        shape: of the image, in 2-D or 3-D.
        scales: the bands of wavenumber, with the lowest one. By default as many as leave that
            band about 8 samples along the shortest side, and from 2 to 5.
        wedges: the directions for each axis at the coarsest scale: 3, 6, 12 and so on. Their
            number doubles with each finer scale.

    Examples:
        >>> frame, image = ji.sparse.Curvelets((8, 8)), np.eye(8)
        >>> coefficients = jax.jit(frame.analyze)(image)
        >>> round(float(np.linalg.norm(coefficients) ** 2), 3)  # A tight frame keeps the norm.
        8.0
    """

    sources: Array  # where each window's entries lie in the image's spectrum
    targets: Array  # and where they go in the bands' spectra
    weights: Array
    padded: Shape = eqx.field(static=True)
    bands: tuple[Shape, ...] = eqx.field(static=True)  # (count, *shape) of those that share a shape

    def __init__(self, shape: Sequence[int], *, scales: int | None = None, wedges: int = 3) -> None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise ValueError(f"Curvelets need a 2-D or 3-D shape, but it is {shape!r}.")
        self.shape = checked_shape(shape)
        scales = int(np.clip(math.log2(min(shape)) - 2, 2, 5)) if scales is None else scales
        require_count("scales", scales, least=2)
        if wedges not in (3, 6, 12, 24):
            raise ValueError(f"wedges must be 3, 6, 12 or 24, but it is {wedges!r}.")
        unit = max(4, 2 ** (scales - 1) * wedges // 3)
        self.padded = tuple(-(-side // unit) * unit for side in self.shape)
        # The package's own overlap is too wide for more than 3 wedges, and its default threshold
        # cuts the windows' tails. Either would spoil the tightness.
        overlap = None if wedges == 3 else 0.15 / wedges
        transform = UDCT(
            self.padded,
            num_scales=scales,
            wedges_per_direction=wedges,
            window_overlap=overlap,
            window_threshold=1e-14,
        )
        *tables, shapes = _tables(transform)
        self.sources, self.targets, self.weights = map(jnp.asarray, tables)
        self.bands = tuple((len(list(run)), *band) for band, run in itertools.groupby(shapes))

    def analyze(self, image: ArrayLike) -> Complex[Array, " coefficients"]:
        image = self.checked("image", image)
        if jnp.iscomplexobj(image):
            raise ValueError("Curvelets take real images, but this one is complex.")
        spectrum, sizes = jnp.fft.fftn(image, self.padded).ravel(), list(map(math.prod, self.bands))
        windowed = self.weights.astype(image.dtype) * take(spectrum, self.sources)
        folded = segment_sum(windowed, self.targets, sum(sizes))
        bands = map(jnp.reshape, jnp.split(folded, np.cumsum(sizes[:-1])), self.bands)
        return jnp.concatenate([jnp.fft.ifftn(b, axes=range(1, b.ndim)).ravel() for b in bands])


def _tables(transform: UDCT) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Shape]]:
    """Subsampling a band folds its spectrum, so each entry of a window has one place to go."""
    shape, sources, targets, weights, shapes, start = transform.shape, [], [], [], [], 0
    for scale, directions in enumerate(transform.windows):
        for direction, windows in enumerate(directions):
            ratios = transform.decimation_ratios[scale]
            band = tuple((shape // ratios[min(direction, len(ratios) - 1)]).tolist())
            # All but the lowest band cover half the spectrum, and stand for the other half too.
            factor = math.sqrt((2 if scale else 1) * math.prod(band) / math.prod(shape))
            for window in windows:
                places = np.unravel_index(np.ravel(window.indices), shape)
                sources.append(np.ravel(window.indices))
                targets.append(start + np.ravel_multi_index(places, band, mode="wrap"))
                weights.append(factor * np.ravel(window.values))
                shapes.append(band)
                start += math.prod(band)
    indices = (np.concatenate(table).astype(np.int32) for table in (sources, targets))
    return next(indices), next(indices), np.concatenate(weights), shapes
