"""The file that holds results and checkpoints: a ZIP of one JSON manifest and NumPy arrays."""

import io
import json
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxinv.files import replacing
from jaxinv.validation import FormatError

FORMAT, VERSION = "jaxinv result", 3


def plain(tree: PyTree) -> PyTree:
    """`tree` as dicts, lists, tuples, arrays, numbers and strings.

    Any other node becomes a dict of its children by name, and any other leaf None.
    """
    if eqx.is_array(tree):
        return np.asarray(jax.random.key_data(tree) if _is_key(tree) else tree)
    if isinstance(tree, str | int | float | complex):
        return np.asarray(tree) if isinstance(tree, complex) else tree
    if type(tree) in (list, tuple):
        return type(tree)(map(plain, tree))
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None
    return {name: plain(child) for name, child in _children(tree)[0].items()}


def filled(like: PyTree, stored: PyTree, as_array: Callable = jnp.asarray) -> PyTree:
    """The inverse of `plain`. `like` gives the nodes' types, and the leaves that were not stored.

    Where `like` is None, what was stored is taken as it is.
    """
    if like is None or isinstance(like, str | int | float | complex) or eqx.is_array(like):
        if _is_key(like):
            return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
        return jax.tree.map(lambda leaf: as_array(leaf) if eqx.is_array(leaf) else leaf, stored)
    if jax.tree_util.all_leaves([like]):
        return like
    children, structure = _children(like)
    if isinstance(stored, list | tuple):
        stored = {str(index): child for index, child in enumerate(stored)}
    if not isinstance(stored, dict) or stored.keys() != children.keys():
        found = f"the parts {list(stored)}" if isinstance(stored, dict) else "no parts"
        raise ValueError(f"{type(like).__name__} has the parts {list(children)}, not {found}")
    return structure.unflatten(filled(children[name], stored[name], as_array) for name in children)


def write(path: Path, content: dict[str, PyTree]) -> None:
    """Replace the file in one step: a kill at any moment leaves the old one or the new one."""
    arrays: dict[str, np.ndarray] = {}

    def encoded(node: PyTree) -> PyTree:
        if isinstance(node, np.ndarray):
            name = f"{len(arrays)}.npy"
            arrays[name] = node
            return {"array": name}
        if isinstance(node, dict):
            return {"dict": {name: encoded(child) for name, child in node.items()}}
        if isinstance(node, list | tuple):
            return {type(node).__name__: list(map(encoded, node))}
        return {"float": str(node)} if isinstance(node, float) and not math.isfinite(node) else node

    manifest = {"format": FORMAT, "version": VERSION, "content": encoded(plain(content))}
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def read(path: Path) -> dict[str, PyTree]:
    """All of the file, with its format's `version`. That checks every entry's checksum."""

    def decoded(node: PyTree) -> PyTree:
        if not isinstance(node, dict):
            return node
        ((kind, value),) = node.items()
        if kind == "array":
            return np.load(io.BytesIO(archive.read(value)), allow_pickle=False)
        if kind == "dict":
            return {name: decoded(child) for name, child in value.items()}
        if kind == "float":
            return float(value)
        return {"list": list, "tuple": tuple}[kind](map(decoded, value))

    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read("manifest.json"))
            version = {FORMAT: int(manifest["version"])}[manifest["format"]]
            if version <= VERSION:
                return dict(decoded(manifest["content"]), version=version)
        except MemoryError:
            raise
        except Exception as error:  # What zipfile raises depends on the byte that is damaged.
            raise FormatError(
                f"{path} is damaged, or is no jaxinv result or checkpoint "
                f"({type(error).__name__}: {error})."
            ) from error
    raise FormatError(
        f"{path} has format version {version}, and this jaxinv reads up to {VERSION}. Upgrade it."
    )


def _is_key(leaf: PyTree) -> TypeGuard[jax.Array]:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _children(node: PyTree) -> tuple[dict[str, PyTree], PyTree]:
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure
