"""Input checks that name the argument and the entry.

Values are checked where they are known. Under `jit` or `vmap` only shapes are.
"""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from jaxinv.trees import array_module, canonical, holds_floats, is_traced, to_device

# What set-up on the host accepts for an array.
HostArray = np.ndarray | np.generic | jax.Array | Sequence[Any] | float


class FormatError(ValueError):
    """A file does not hold what it should. The message names the file, and the line if it can."""


def require(name: str, values: Any, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise for the first entry of `values` at which `holds` is false."""
    if is_traced(values):
        values = jax.lax.stop_gradient(values)  # Outside jit, this uncovers the values.
        if is_traced(values):
            return
    values = np.asarray(values)
    broken = ~np.asarray(holds(values))
    if not broken.any():
        return
    index = np.unravel_index(np.argmax(broken), broken.shape)
    value = np.broadcast_to(values, broken.shape)[index]
    entry = f"{name}[{', '.join(map(str, index))}]" if index else "it"
    others = np.count_nonzero(broken) - 1
    more = f" (and {others} more)" if others else ""
    raise ValueError(f"{name} must {rule}, but {entry} is {value:g}{more}.")


def require_finite(name: str, values: Any) -> None:
    require(name, values, np.isfinite, "be finite")


def require_finite_tree(name: str, tree: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if holds_floats(leaf):
            require_finite(name + jax.tree_util.keystr(path), leaf)


def require_positive(name: str, values: Any) -> None:
    require(
        name, values, lambda v: np.isreal(v) & np.isfinite(v) & (v > 0), "be positive and finite"
    )


def require_fraction(name: str, value: Any) -> None:
    require(
        name, value, lambda v: (v > 0) & (v < 1), "be a fraction strictly between 0 and 1, like 0.1"
    )


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but it is {value!r}.")


def require_shape(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(values) != shape:
        is_array = np.ndim(values) or np.isscalar(values) or hasattr(values, "dtype")
        found = (
            f"has shape {np.shape(values)}" if is_array else f"is of type {type(values).__name__}"
        )
        raise ValueError(f"{name} must have shape {shape} ({meaning}), but {found}.")


def require_broadcast(
    name: str, values: Any, shape: tuple[int, ...], meaning: str = "the data's shape"
) -> None:
    pairs = zip(np.shape(values)[::-1], shape[::-1], strict=False)
    if np.ndim(values) > len(shape) or any(own not in (1, full) for own, full in pairs):
        raise ValueError(
            f"{name} must broadcast to {meaning} {shape}, but has shape {np.shape(values)}."
        )


_default_key = jax.jit(lambda: jax.random.key(0))  # one program, not two


def key_or_default(key: Any) -> jax.Array:
    """A seed where a key belongs would otherwise fail deep inside JAX."""
    if key is None:
        return _default_key()
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but it is {key!r}.")
    return key if isinstance(key, jax.Array) else to_device(key)


def visible_data(data: Any, mask: Any) -> tuple[jax.Array, Any]:
    """The data with zeros where they are masked, and the mask as booleans."""
    used: Any = np.True_
    if mask is not None:
        require_broadcast("mask", mask, np.shape(data))
        require("mask", mask, lambda mask: (mask == 0) | (mask == 1), "be true or false")
        used = (mask if is_traced(mask) else np.asarray(mask)) != 0
    if isinstance(data, np.ma.MaskedArray):
        data, used = data.data, ~np.ma.getmaskarray(data) & used
    if not is_traced(used):
        if not used.any():
            raise ValueError("mask hides all the data. It must be true for the entries to fit.")
        require("data", data, lambda d: np.isfinite(d) | ~used, "be finite where it is not masked")
    data = canonical(data, least=float)
    return to_device(array_module(used, data).where(used, data, 0)), used
