"""What tells one run from another, so that a checkpoint resumes only its own.

A problem is known by a few numbers that it computes, and not by a hash of how it is built. Those
survive another machine's rounding, other devices, another solver and a later release.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.archive import plain
from jaxinv.compilation import filter_jit
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optax_steps import Optax, trial_updates
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.optimizers.smoothers import Laplacian
from jaxinv.problem.objective import AbstractPart, AbstractProblem
from jaxinv.problem.penalty import has_edges
from jaxinv.trees import flatten, to_device

# Relative changes below these count as rounding, in float64 and in float32.
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}
# What a function closes over is known only by its effect. A change there may be meant.
EFFECT = "'s effect"


def fingerprint(
    stages: Sequence[AbstractProblem],
    start: PyTree,
    method: AbstractMethod,
    key: PRNGKeyArray,
    target: float,
) -> dict[str, PyTree]:
    vector, unflatten = flatten(start)
    found = {
        "number of stages": len(stages),
        "number of parts": sum(len(stage.parts) for stage in stages),
        "precision": str(jnp.result_type(float)),
        "target": target,
        "key": jax.random.key_data(key).tolist(),
        "start": _digest(vector),
    }
    probe = unflatten(to_device(_probe(vector.size), vector.dtype))
    nudge = _probe(vector.size).astype(vector.dtype)
    params = unflatten(vector * (1 + nudge / 10) + nudge / 10 * (vector == 0))
    for number, problem in enumerate(stages, start=1):
        stage = f" in stage {number}" if len(stages) > 1 else ""
        for index, part in enumerate(problem.parts):
            where = stage + (f" in parts[{index}]" if len(problem.parts) > 1 else "")
            found |= _settings("loss" + where, part.observations.exact.loss, probe)
            observations, cost = part.observations, part.forward.cost
            field = jnp.asarray(_probe(cost.unknowns or cost.sources))
            values = {"data": observations.data, "noise or mask": observations.entry_weights}
            values |= dict(_responses(part, start, params, field)) | {
                "compression": part.rank,
                "estimate_spectrum": observations.exact.estimates_spectrum,
            }
            found |= {name + where: _digest(each) for name, each in values.items()}
        found |= {
            "total variation" + stage: has_edges(problem.regularizer),
            "regularizer" + stage: _digest(problem.regularizer and problem.regularizer(params)),
            "regularization weight" + stage: _digest(problem.regularization_weight),
        }
    return found | _settings("method", method, probe)


def differences(
    stored: dict[str, PyTree], current: dict[str, PyTree], tolerance: float | None = None
) -> Iterator[str]:
    """The names of what differs. Settings that only one of the two knows are passed over."""
    tolerance = tolerance or TOLERANCES[current["precision"]]
    for name, now in current.items():
        then = stored.get(name, now)
        if not isinstance(now, np.ndarray):
            if then != now:
                yield f"{name} ({then} then, {now} now)"
        elif np.shape(then) != now.shape or (np.abs(then - now) > tolerance * now[:, :1]).any():
            yield name


def _probe(size: int, seed: int = 0) -> np.ndarray:
    return np.random.RandomState(seed).uniform(-1, 1, size)  # NumPy never changes this stream.


def _digest(tree: PyTree) -> np.ndarray:
    """For each array a row: its norm, and three projections."""
    rows = []
    for leaf in jax.tree.leaves(tree):
        values = np.nan_to_num(np.ravel(leaf).astype(complex)).view(float)
        projections = (_probe(values.size, seed) @ values for seed in range(3))
        rows.append([np.linalg.norm(values), *projections])
    return np.reshape(rows, (-1, 4))


@filter_jit
def _responses(
    problem: AbstractPart, start: PyTree, params: PyTree, probe: Array
) -> list[tuple[str, PyTree]]:
    """What each part of the problem makes of fixed inputs."""
    shape, observe = problem.forward.data_shape, problem.observations.exact.observe
    matrix = jnp.asarray(2 + _probe(math.prod(shape)).reshape(shape))
    responses = {
        "transform": flatten(problem.model(params))[0],
        **problem.forward.signature(problem.model(start), probe),
        "observe": None if observe is None else observe(matrix),
        "loss's values": problem.observations.exact.loss(jnp.arange(-4.5, 9) ** 3 / 20),
    }
    return list(responses.items())  # JAX would sort a dict, and a cause must precede its effect.


def _settings(name: str, value: object, probe: PyTree) -> dict[str, PyTree]:
    """Types and values, by their path. `probe` holds fixed values in the parameters' structure."""
    if value is None or isinstance(value, str | int | float):
        return {name: value}
    if isinstance(value, complex) or eqx.is_array(value):
        kind = "complex" if type(value) is complex else "an array"
        numbers = np.nan_to_num(plain(value), posinf=1e3, neginf=-1e3)
        is_numeric = numbers.dtype.kind in "biufc"
        return {name: kind} | ({f"{name}[...]": _digest(numbers)} if is_numeric else {})
    kind = "a function" if inspect.isfunction(value) else type(value).__name__
    found: dict[str, str | np.ndarray] = {name: kind}
    parts = {}
    if isinstance(value, Laplacian):
        parts = value.inverse.invariants()
    elif dataclasses.is_dataclass(value):
        parts = {f".{each.name}": getattr(value, each.name) for each in dataclasses.fields(value)}
    elif isinstance(value, functools.partial):
        parts = {".args": value.args, ".keywords": value.keywords}
    elif isinstance(value, Mapping | list | tuple) and value:
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        parts = {f"[{key!r}]": part for key, part in items}
        found[f"{name}'s entries"] = ", ".join(sorted(parts))
    if isinstance(value, AbstractOptimizer) and callable(value.preconditioner):
        found[f"{name}.preconditioner{EFFECT}"] = _digest(flatten(value.preconditioner(probe))[0])
    if isinstance(value, Optax):
        del parts[".optimizer"]
        found[f"{name}.optimizer"] = type(value.optimizer).__name__
        found[f"{name}.optimizer{EFFECT}"] = _digest(_trial_updates(value, probe))
    for suffix, part in parts.items():
        found |= _settings(name + suffix, part, probe)
    return found


_trial_updates = filter_jit(trial_updates)
