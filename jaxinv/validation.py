"""Input checks that name the argument and the entry.

Values are checked where they are known. Under `jit` or `vmap` only shapes are.
"""

import contextlib
import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from types import UnionType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxinv.compilation import filter_jit, jit
from jaxinv.trees import array_module, canonical, holds_floats, is_traced, to_device

# What set-up on the host accepts for an array.
HostArray = np.ndarray | np.generic | jax.Array | Sequence | float


class Default(float):
    """Tells an argument's default from the same number, given on purpose."""


class FormatError(ValueError):
    """A file does not hold what it should. The message names the file, and the line if it can."""


class ModelError(ValueError):
    """A model holds a value that its physics does not allow. In a run, that is divergence."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Point to the first caller outside the libraries, however deep the call."""
    libraries = "jaxinv", "jax", "equinox", "jaxtyping", "beartype"
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe()), start=1):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries:
            warnings.warn(message, category, stacklevel=level)
            return


def require(
    name: str,
    values: PyTree,
    holds: Callable[[np.ndarray], object],
    rule: str,
    error: type[ValueError] = ValueError,
) -> None:
    """Raise for the first entry of `values` at which `holds` is false."""
    require_array(name, values)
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
    raise error(f"{name} must {rule}, but {entry} is {value:g}{more}.")


def require_array(name: str, values: object, remedy: str = "") -> None:
    """Refuse a dict, a string and the like, which NumPy would take for one object."""
    if eqx.is_inexact_array(values) or (is_traced(values) and not isinstance(values, Mapping)):
        return
    try:
        is_numeric = not isinstance(values, Mapping) and np.asarray(values).dtype.kind not in "OSU"
    except ValueError:  # Its parts differ in shape.
        is_numeric = False
    if not is_numeric:
        found = "None" if values is None else f"of type {type(values).__name__}"
        raise TypeError(f"{name} must be a number or one array of them, but is {found}.{remedy}")


def require_function(name: str, value: object, example: str) -> None:
    if isinstance(value, type):
        raise TypeError(f"{name} is a class. Pass an instance: {value.__name__}(...).")
    if not callable(value):
        raise TypeError(
            f"{name} must be a function, such as {example}, but is of type {type(value).__name__}."
        )


def require_instance(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        found = "a class" if isinstance(value, type) else f"of type {type(value).__name__}"
        raise TypeError(f"{name} must be {example}, but is {found}.")


@contextlib.contextmanager
def blamed(name: str, remedy: str = "") -> Iterator[None]:
    """Put an error inside a user's function down to that function, by name."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy, not NumPy or SciPy, and "
            "with no Python `if` or float() on its argument."
        ) from error
    except (TypeError, ValueError, LookupError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        cause = f"there is no entry {cause}" if isinstance(error, KeyError) else cause
        kind = next((k for k in (TypeError, ModelError) if isinstance(error, k)), ValueError)
        raise kind(f"{name} failed: {cause}.{remedy}") from error


def result_shape(name: str, function: Callable, *arguments: object, remedy: str = "") -> PyTree:
    """The shapes that a user's function returns. Arguments may be `jax.ShapeDtypeStruct`s."""
    with blamed(name, remedy):
        return eqx.filter_eval_shape(lambda arguments: function(*arguments), arguments)


_apply = filter_jit(lambda function, argument: function(argument))


def cached_result_shape(name: str, function: Callable, argument: PyTree) -> PyTree:
    """`result_shape` for a function that later runs use again, and need not trace again."""
    return result_shape(name, _apply, function, argument)


_all_finite = jit(lambda values: jnp.isfinite(values).all())


def require_finite(name: str, values: PyTree) -> None:
    # Copying a large array from a GPU would take longer than solving for it.
    is_large = isinstance(values, jax.Array) and not is_traced(values) and values.size > 2**22
    if is_large and not is_traced(verdict := _all_finite(values)) and verdict:
        return
    require(name, values, np.isfinite, "be finite")


def require_finite_tree(name: str, tree: PyTree, error: type[ValueError] = ValueError) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if holds_floats(leaf):
            require(name + jax.tree_util.keystr(path), leaf, np.isfinite, "be finite", error)


def require_positive(name: str, values: PyTree, error: type[ValueError] = ValueError) -> None:
    rule = "be positive and finite"
    require(name, values, lambda v: np.isreal(v) & np.isfinite(v) & (v > 0), rule, error)


def require_fraction(name: str, value: object) -> None:
    require(
        name, value, lambda v: (v > 0) & (v < 1), "be a fraction strictly between 0 and 1, like 0.1"
    )


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but it is {value!r}.")


def require_shape(name: str, values: PyTree, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(values) != shape:
        is_array = np.ndim(values) or np.isscalar(values) or hasattr(values, "dtype")
        found = (
            f"has shape {np.shape(values)}" if is_array else f"is of type {type(values).__name__}"
        )
        raise ValueError(f"{name} must have shape {shape} ({meaning}), but {found}.")


def require_like(name: str, tree: PyTree, params: PyTree) -> None:
    wanted, found = (
        jax.tree.map(jnp.shape, eqx.filter(each, eqx.is_inexact_array)) for each in (params, tree)
    )
    if wanted != found:
        raise ValueError(
            f"{name} must hold floats shaped like params, {wanted}, but holds {found}."
        )


def require_broadcast(
    name: str, values: PyTree, shape: tuple[int, ...], meaning: str = "the data's shape"
) -> None:
    require_array(name, values)
    pairs = zip(np.shape(values)[::-1], shape[::-1], strict=False)
    if np.ndim(values) > len(shape) or any(own not in (1, full) for own, full in pairs):
        raise ValueError(
            f"{name} must broadcast to {meaning} {shape}, but has shape {np.shape(values)}."
        )


_default_key = jit(lambda: jax.random.key(0))  # one program, not two


def key_or_default(key: object) -> jax.Array:
    """A seed where a key belongs would otherwise fail deep inside JAX."""
    if key is None:
        return _default_key()
    require_key(key)
    return key if isinstance(key, jax.Array) else to_device(key)


def require_key(key: object) -> None:
    is_array = isinstance(key, jax.Array | np.ndarray)
    is_typed = is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim
    if not (is_typed or (is_array and key.dtype == np.uint32 and key.ndim == 1)):
        found = f"an array of {key.dtype} and shape {key.shape}" if is_array else repr(key)
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), but it is {found}.")


def visible_data(data: PyTree, mask: PyTree) -> tuple[jax.Array, jax.Array | np.ndarray | np.bool_]:
    """The data with zeros where they are masked, and the mask as booleans."""
    used = np.True_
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
