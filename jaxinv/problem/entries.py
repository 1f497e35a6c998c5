"""Functions that act on entries of a pytree, such as `{"sigma": ji.Log()}`."""

from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxinv.validation import require_function

Path = tuple[object, ...]  # keys, positions or attributes' names


def functions_in(name: str, tree: PyTree, example: str) -> Iterator[tuple[Path, Callable]]:
    """The functions in nested dicts, lists and tuples, in which None leaves an entry out."""
    if isinstance(tree, Mapping | list | tuple):
        for key, part in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            for path, function in functions_in(f"{name}[{key!r}]", part, example):
                yield (key, *path), function
    elif tree is not None:
        require_function(name, tree, example)
        yield (), tree


def fields_in(params: PyTree) -> list[tuple[Path, Array]]:
    """The floating-point arrays, each with its path."""
    leaves = jax.tree.leaves_with_path(eqx.filter(params, eqx.is_inexact_array))
    names = "key", "idx", "name"
    return [
        (tuple(next(getattr(key, n) for n in names if hasattr(key, n)) for key in path), leaf)
        for path, leaf in leaves
    ]


def entry(name: str, tree: PyTree, path: Path) -> PyTree:
    for key in path:
        try:
            is_item = isinstance(tree, Mapping) or (
                isinstance(tree, list | tuple) and type(key) is int
            )
            tree = tree[key] if is_item else getattr(tree, str(key))  # pyright: ignore
        except (KeyError, IndexError, AttributeError):
            found = f"the entries {list(tree)}" if isinstance(tree, Mapping) else "no such entry"
            raise ValueError(
                f"{name} is given for the entry {key!r}, but the parameters have {found}."
                + " To add penalties, write first + second." * (name == "regularizer")
            ) from None
    return tree


class PerEntry(eqx.Module):
    """A function for some entries of a pytree. The others stay as they are."""

    name: str = eqx.field(static=True)
    paths: tuple[Path, ...] = eqx.field(static=True)
    functions: tuple[Callable, ...]

    def __call__(self, tree: PyTree) -> PyTree:
        for path, function in zip(self.paths, self.functions, strict=True):
            if not path:
                return function(tree)
            value = function(entry(self.name, tree, path))
            tree = eqx.tree_at(lambda tree, path=path: entry(self.name, tree, path), tree, value)
        return tree

    def inverse(self, model: PyTree) -> PyTree:
        """The parameters of a model, if each function is a transform with an inverse."""
        return self.mapped(lambda function: function.inverse)(model)

    def mapped(self, change: Callable[[PyTree], Callable]) -> "PerEntry":
        return PerEntry(self.name, self.paths, tuple(map(change, self.functions)))


def per_entry(name: str, functions: Mapping[Path, Callable]) -> PerEntry:
    return PerEntry(name, tuple(functions), tuple(functions.values()))


def as_function(name: str, tree: PyTree, example: str) -> Callable | None:
    """`tree` itself if it is a function or None."""
    functions = dict(functions_in(name, tree, example))
    return tree if tree is None or callable(tree) else per_entry(name, functions)
