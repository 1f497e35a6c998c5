"""Noticing that a user's function computes something else than when it was compiled.

`jit` knows a function by its identity, so it would not see a global that has changed since. Each
call of the library therefore traces the user's functions again, which takes milliseconds, and
compares the traces.
"""

import contextlib
import dataclasses
import functools
import inspect
import re
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxinv.trees import is_traced

MOST_TRACES = 1024  # that are remembered for one function or class

# For each function or class: from a hash of what it was called with to a hash of its trace.
_traces: weakref.WeakKeyDictionary[object, dict[int, int]] = weakref.WeakKeyDictionary()


def user_code(tree: object) -> Iterator[object]:
    """The functions and classes in a pytree, static fields included, that are not ours."""
    if inspect.ismethod(tree):
        yield from user_code((tree.__func__, tree.__self__))
    elif inspect.isfunction(tree):
        if not _is_ours(tree) or tree.__closure__:  # Our closures may hold a user's function.
            yield tree
    elif isinstance(tree, jax.custom_jvp | jax.custom_vjp):
        yield tree
    elif isinstance(tree, functools.partial):
        yield from user_code((tree.func, tree.args, tree.keywords))
    elif isinstance(tree, Mapping | list | tuple):
        for part in tree.values() if isinstance(tree, Mapping) else tree:
            yield from user_code(part)
    else:
        is_module = isinstance(tree, eqx.Module)
        if (is_module or callable(tree)) and not _is_ours(type(tree)):
            yield type(tree)
        for field in dataclasses.fields(tree) if is_module else ():
            yield from user_code(getattr(tree, field.name, None))


def has_changed(call: Callable, owner: PyTree, *arguments: PyTree) -> bool:
    """Whether `call(owner, *arguments)` traces differently than the last time.

    The arrays of `owner` and the arguments do not count, since programs take them as inputs.
    """
    code = list(user_code(owner))
    if not code:
        return False
    inputs, rest = eqx.partition((owner, arguments), _is_input)
    leaves, structure = jax.tree.flatten(rest)

    def run(inputs: PyTree) -> PyTree:
        owner, arguments = eqx.combine(inputs, rest)
        return eqx.filter(call(owner, *arguments), eqx.is_array)

    def pulled_back(inputs: PyTree) -> PyTree:
        floats, others = eqx.partition(inputs, eqx.is_inexact_array)
        values, pull = jax.vjp(
            lambda x: eqx.filter(run(eqx.combine(x, others)), eqx.is_inexact_array), floats
        )
        return pull(values)

    try:
        traced = jax.make_jaxpr(run)(inputs)
        key = hash((call, structure, *leaves, *traced.in_avals))
    except Exception:  # What JAX cannot trace is not compiled, or the caller's checks report it.
        return False
    traces = [(str(traced.jaxpr), traced.consts)]
    if re.search("custom_[jv]+p", traces[0][0]):  # Such a rule runs only when it is differentiated.
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(pulled_back)(inputs)
            traces.append((str(traced.jaxpr), traced.consts))
    found = hash(
        tuple((re.sub(r" at 0x\w+", "", text), *map(_checksum, consts)) for text, consts in traces)
    )
    known = _traces.setdefault(code[0], {})
    is_full = len(known) >= MOST_TRACES
    if is_full:
        known.clear()
    last, known[key] = known.get(key, found), found
    return is_full or last != found


def _is_ours(code: object) -> bool:
    """JAX's and Equinox's own functions count too, since they read no user's globals."""
    return str(code.__module__).partition(".")[0] in ("jaxinv", "jax", "jaxlib", "equinox")


def _is_input(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _checksum(constant: jax.Array | np.ndarray) -> int:
    if is_traced(constant):
        return id(constant)
    if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return zlib.crc32(np.ascontiguousarray(constant).data)
