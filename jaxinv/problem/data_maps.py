"""What `observe` makes of the data matrix: pytrees of data, and which source each datum is of."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Int, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.problem.weights import weighted
from jaxinv.trees import array_module, canonical, is_traced, map_arrays, to_device
from jaxinv.validation import blamed, require_array, require_shape, result_shape

DataMap = Callable[[Array], Array]


class _Concatenated(eqx.Module):
    observe: Callable[[Array], PyTree]
    entries: int = eqx.field(static=True)

    def __call__(self, simulated: Array) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self.observe(simulated))])


def mapped_data(
    observe: Callable[[Array], PyTree],
    shape: tuple[int, ...],
    data: PyTree,
    noise: PyTree,
    mask: PyTree,
) -> tuple[DataMap, Array, Array]:
    """The map, the data and their weights, each with a pytree's entries joined in one vector."""
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(data)))
    simulated = jax.ShapeDtypeStruct(shape, jnp.result_type(complex if is_complex else float))
    recorded = result_shape("observe", observe, simulated)
    if isinstance(recorded, jax.ShapeDtypeStruct):
        require_array("data", data, " For several kinds of data, let observe= return them alike.")
        require_shape("data", data, recorded.shape, "that of observe's result")
        return observe, *weighted(data, noise, mask, False)

    shapes, structure = jax.tree.flatten_with_path(recorded)
    if not shapes or not all(isinstance(each, jax.ShapeDtypeStruct) for _, each in shapes):
        raise TypeError(f"observe must return an array or a pytree of them, not {recorded}.")

    def entries(name: str, tree: PyTree) -> list[PyTree]:
        if name != "data" and (tree is None or np.isscalar(tree) or eqx.is_array(tree)):
            return [tree] * len(shapes)
        try:
            return structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            found = jax.tree.structure(map_arrays(lambda _: 0, tree))
            raise ValueError(
                f"{name} must have the structure of observe's result, {structure}, but has {found}."
            ) from None

    parts = []
    given = entries("data", data), entries("noise", noise), entries("mask", mask)
    for (path, like), values, *rest in zip(shapes, *given, strict=True):
        with blamed(f"The data's entry {jax.tree_util.keystr(path)}"):
            require_shape("data", values, like.shape, "that of observe's result")
            values, weights = map(canonical, weighted(values, rest[0], rest[1], False))
        parts.append(
            [values.ravel(), array_module(weights).broadcast_to(weights, like.shape).ravel()]
        )
    values, weights = (to_device(array_module(x).concatenate(x)) for x in zip(*parts, strict=True))
    return _Concatenated(observe, len(shapes)), values, weights


def source_of_each_datum(observe: DataMap, shape: tuple[int, ...]) -> Int[Array, "*data"] | None:
    """None, unless the map acts source by source."""
    if is_traced(observe):
        return None
    with eval_context():  # Under a user's `jit` too, the answer is needed now.
        try:  # A real probe would hide what depends on imaginary parts.
            sources, is_single = _dependence(observe, shape, complex)
        except (TypeError, ValueError, NotImplementedError):
            sources, is_single = _dependence(observe, shape, float)
    return None if is_traced(sources) or not is_single.item() else sources


@filter_jit
def _dependence(
    observe: DataMap, shape: tuple[int, ...], dtype: type
) -> tuple[Int[Array, "*data"], Bool[Array, ""]]:
    """Spoil the sources whose numbers have a bit set, then the others, and see what changes."""
    numbers = jnp.arange(shape[-1])
    unit = 1 + 0.3j if dtype is complex else 1
    probe = unit * (2 + jnp.sin(jnp.arange(np.prod(shape)) ** 1.5)).reshape(shape)

    # Round 0 spoils nothing. In one loop, all rounds are rounded alike.
    def spoil(round: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        baseline, sources, is_single = state
        bit, is_set = (round - 1) // 2, round % 2
        spoiled = (round > 0) & ((numbers >> jnp.maximum(bit, 0)) % 2 == is_set)
        recorded = observe(jnp.where(spoiled, jnp.nan * unit, probe))
        changed = (recorded != baseline) & (round > 0)
        sources += (changed * is_set) << jnp.maximum(bit, 0)
        agrees = changed == ((sources >> jnp.maximum(bit, 0)) % 2 == is_set)
        is_single &= agrees.all() | (round == 0)
        return jnp.where(round == 0, recorded, baseline), sources, is_single

    like = jax.eval_shape(lambda: observe(probe))
    start = jnp.zeros(like.shape, like.dtype), jnp.zeros(like.shape, int), jnp.array(True)
    return jax.lax.fori_loop(0, 1 + 2 * shape[-1].bit_length(), spoil, start)[1:]
