"""What tells one run from another, so that a checkpoint resumes only its own.

A problem is known by a few numbers that it computes, and not by a hash of how it is built. Those
survive another machine's rounding, other devices, another solver and a later release.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv.inversion.method import AbstractMethod
from jaxinv.inversion.problem import Problem
from jaxinv.linalg.operator import product_dtype
from jaxinv.trees import flatten

# Relative changes below these count as rounding, in float64 and in float32.
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}


def fingerprint(
    stages: Sequence[Problem], start: Any, method: AbstractMethod, key: PRNGKeyArray, target: float
) -> dict[str, Any]:
    vector = flatten(start)[0]
    found = {
        "number of stages": len(stages),
        "precision": str(jnp.result_type(float)),
        "target": target,
        "key": jax.random.key_data(key).tolist(),
        "start": _digest(vector),
    }
    for number, problem in enumerate(stages, start=1):
        observations, equations = problem.observations, problem.forward.equations
        nudges = _probe(vector.size).astype(vector.dtype), _probe(equations.sources.shape[1])
        parts = {"data": observations.data, "noise or mask": observations.entry_weights}
        parts |= dict(_responses(problem, start, *map(jnp.asarray, nudges))) | {
            "regularization weight": problem.regularization_weight,
            "compression": problem.rank,
            "estimate_spectrum": observations.exact.estimates_spectrum,
        }
        where = f" in stage {number}" if len(stages) > 1 else ""
        found |= {name + where: _digest(values) for name, values in parts.items()}
    return found | _settings("method", method)


def first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """The name of what differs. Settings that only one of the two knows are passed over."""
    tolerance = TOLERANCES[current["precision"]]
    for name, now in current.items():
        then = stored.get(name, now)
        if not isinstance(now, np.ndarray):
            if then != now:
                return f"{name} ({then} then, {now} now)"
        elif np.shape(then) != now.shape or (np.abs(then - now) > tolerance * now[:, :1]).any():
            return name
    return None


def _probe(size: int, seed: int = 0) -> np.ndarray:
    return np.random.RandomState(seed).uniform(-1, 1, size)  # NumPy never changes this stream.


def _digest(tree: Any) -> np.ndarray:
    """For each array a row: its norm, and three projections."""
    rows = []
    for leaf in jax.tree.leaves(tree):
        values = np.nan_to_num(np.ravel(leaf).astype(complex)).view(float)
        projections = (_probe(values.size, seed) @ values for seed in range(3))
        rows.append([np.linalg.norm(values), *projections])
    return np.reshape(rows, (-1, 4))


@eqx.filter_jit
def _responses(problem: Problem, start: Any, nudge: Array, field: Array) -> list[tuple[str, Any]]:
    """What each part of the problem makes of fixed inputs. It takes no solve."""
    equations, observe = problem.forward.equations, problem.observations.exact.observe
    vector, unflatten = flatten(start)
    params = unflatten(vector * (1 + nudge / 10) + nudge / 10 * (vector == 0))

    def product(channel: Any) -> Array:
        matvec = equations.matrix(problem.model(start), channel)
        dtype = product_dtype("operator", matvec, len(field), equations.sources.weights.dtype)
        return matvec(field.astype(dtype))

    matrix = jnp.asarray(2 + _probe(math.prod(equations.data_shape)).reshape(equations.data_shape))
    products = (
        product(None) if equations.channels is None else jax.vmap(product)(equations.channels)
    )
    responses = {
        "transform": flatten(problem.model(params))[0],
        "regularizer": None if problem.regularizer is None else problem.regularizer(params),
        "sources": equations.sources.sample(field[:, None]),
        "receivers": equations.receivers.sample(field[:, None]),
        "forward model": (products, equations.channels, equations.channel_weights),
        "observe": None if observe is None else observe(matrix),
    }
    return list(responses.items())  # JAX would sort a dict, and a cause must precede its effect.


def _settings(name: str, value: Any) -> dict[str, Any]:
    """Types and plain values, by their path. What a function closes over cannot be seen."""
    if value is None or isinstance(value, str | int | float):
        return {name: value}
    found = {name: "a function" if type(value).__name__ == "function" else type(value).__name__}
    if eqx.is_array(value):
        return {name: "an array"}
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            found |= _settings(f"{name}.{field.name}", getattr(value, field.name))
    return found
