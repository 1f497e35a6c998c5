"""Sparsity-promoting least-squares migration."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jaxinv.forward.born import Born
from jaxinv.linalg.iteration import LinearResult
from jaxinv.sketch.mixes import Rademacher
from jaxinv.sparse.curvelets import Curvelets
from jaxinv.sparse.linearized_bregman import bregman
from jaxinv.validation import require_broadcast, require_finite


def migrate(
    born: Born, data: ArrayLike, *, scale: ArrayLike | None = None, **options: object
) -> LinearResult:
    """The perturbation δm that explains scattered data with few curvelets, by `ji.sparse.bregman`.

    By default each step redraws two simultaneous sources and a fifth of the frequencies, for
    three solves a source and frequency. For plain migration, call `born.adjoint(data)`.

    Args:
        data: the recorded data less those of the background model.
        scale: δm is `scale` times the sparse image. By default it is the square root of depth,
            which evens out what surface data see. Put zeros where δm is known to vanish.
        options: passed to `bregman`, such as `max_steps`, `key`, `sketch` and `weighted`.
    """
    if not isinstance(born, Born):
        raise TypeError("born must be ji.Born(forward, background).")
    if scale is None and born.grid is not None and born.grid.shape == born.domain.shape:
        scale = (born.grid.centers[-1] / born.grid.extent[-1]) ** 0.5
    scale = jnp.asarray(1.0 if scale is None else scale, born.domain.dtype)
    require_broadcast("scale", scale, born.domain.shape, "the model's shape")
    require_finite("scale", scale)
    defaults: dict[str, PyTree] = {"sketch": Rademacher(2)}
    if "frame" not in options:
        defaults["frame"] = Curvelets(born.domain.shape)
    if len(born.data_shape) == 3:
        defaults["block_size"] = -(-born.data_shape[0] // 5)
    result = bregman(born.scaled(scale), data, **defaults | options)  # pyright: ignore[reportArgumentType]
    images = [result.value] if result.iterates is None else [result.value, result.iterates]
    return eqx.tree_at(
        lambda r: [r.value, r.iterates][: len(images)], result, [scale * image for image in images]
    )
