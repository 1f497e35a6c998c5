"""The data's weights, and whether they are a receiver's factor times a source's factor."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, ArrayLike

from jaxinv.trees import array_module, canonical, is_traced, to_device
from jaxinv.validation import require, require_broadcast, visible_data


def weighted(data: ArrayLike, noise: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """The data with zeros where they are masked, and the weights."""
    require_broadcast("noise", noise, np.shape(data))
    data, used = visible_data(data, mask)
    if not is_traced(used):
        hidden, rule = ~np.asarray(used), "be positive and finite"
        require("noise", noise, lambda n: np.isreal(n) & np.isfinite(n) & (n > 0) | hidden, rule)
    xp = array_module(used, noise)
    deviations = xp.where(used, xp.real(canonical(noise, least=float)), 1.0)
    return data, to_device(xp.where(used, 1 / deviations, 0))


def factored(weights: Array, sources: int) -> tuple[Array, Array] | None:
    """`weights` as a receivers' factor times a sources' factor, if they are such a product."""
    if not weights.ndim or weights.shape[-1] == 1:
        return weights, to_device(np.ones(sources), weights.dtype)
    if is_traced(weights):
        return None
    values = np.asarray(weights)
    per_source = values.reshape(-1, sources).max(axis=0) / values.max()
    per_receiver = values.max(axis=-1, keepdims=True)
    rounding = 16 * np.finfo(values.dtype).eps
    if not np.allclose(per_receiver * per_source, values, rtol=rounding, atol=0):
        return None
    return to_device(per_receiver), to_device(per_source)


def factored_where_given(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Positive factors whose product matches the weights that are not zero, if there are any."""
    matrix = weights.reshape(-1, weights.shape[-1]).astype(float)
    rows, columns = np.nonzero(matrix)
    logs, count = np.log(matrix[rows, columns]), len(rows)
    places = np.tile(np.arange(count), 2), np.append(rows, len(matrix) + columns)
    sums = scipy.sparse.csr_array((np.ones(2 * count), places), (count, sum(matrix.shape)))
    fitted = scipy.sparse.linalg.lsqr(sums, logs - logs.mean(), atol=1e-12, btol=1e-12)[0]
    if np.abs(sums @ fitted + logs.mean() - logs).max() > 1e-4:
        return None
    per_receiver, per_source = np.split(np.exp(fitted), [len(matrix)])
    return np.exp(logs.mean()) * per_receiver.reshape(*weights.shape[:-1], 1), per_source
