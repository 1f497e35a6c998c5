"""The run in a checkpoint of an earlier format version, as today's holds it."""

import math
from collections.abc import Sequence

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from jaxinv.mesh.shapes import mesh_of_version_2
from jaxinv.mesh.unstructured import Mesh
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import as_sum
from jaxinv.run.fingerprint import EFFECT, differences

OPTIMIZER = {"chi2", "weight", "slow_steps", "params", "sample", "memory"}
# After these corrections a run goes on from its model, and its method starts afresh.
CORRECTIONS = PHYSICS, MESH = "discretization" + EFFECT, "mesh generator" + EFFECT
# Data that were simulated on two meshes of the same sizes differ by less than this.
MESH_TOLERANCE = 0.03
UNSPLIT = "number of parts (1 then"
ON_PHYSICS = "sources", "receivers", "forward model"
ON_CELLS = *ON_PHYSICS, "start", "transform", "regulariz", "compression"


def from_version_1(
    running: dict[str, PyTree], problem: AbstractProblem, chi2: float
) -> dict[str, PyTree]:
    """The run stands at this stage and this χ²."""
    known, stages = dict(running["fingerprint"]), running["fingerprint"]["number of stages"]
    for where in _stage_suffixes(stages):
        known["loss" + where] = "LeastSquares"
    known["number of parts"], state = stages, running["state"]
    if "method.cells" not in known:
        return running | {"fingerprint": known, "state": _state(state, problem)}

    # `invert_ert` kept its loss, its penalty and its geometric factors in its method.
    known["loss"] = "StudentT" if known["method.robust"] else "LeastSquares"
    known["total variation"] = known["method.blocky"]
    del known["regularizer"], known["observe"]
    state = {
        "params": state["here"],
        "samples": [{}],
        "scales": 2 ** np.floor(np.log2([np.fmax(chi2 * known["method.robust"], 1)]) / 2),
        "misfit": None,
        "weight": None if math.isinf(state["weight"]) else state["weight"],
        "slow_steps": state["slow_steps"],
        "memory": {"duals": None, "control": {"sensitivity": None}, "radius": math.inf},
    }
    return running | {"fingerprint": known, "state": state}


def excused(
    changed: list[str], version: int, stages: Sequence[AbstractProblem], start: PyTree
) -> list[str]:
    """The same differences, of which those that a correction explains are only effects."""
    # Version 1 overcharged the edges of total variation, which any function may call too.
    penalties = (term.penalty for stage in stages for term in as_sum(stage.regularizer).terms)
    if version == 1 and any(each.has_edges or each.smoothed_on is None for each in penalties):
        changed = [name + EFFECT * name.startswith("regularizer") for name in changed]
    # It fitted in one piece what is now split. The start, which the data set, must still agree.
    if stages[0].exact[0].is_tile and any(name.startswith(UNSPLIT) for name in changed):
        return [name for name in changed if not name.startswith(UNSPLIT)] + [PHYSICS]
    physics = [name for name in changed if name.startswith(ON_PHYSICS)]
    parts = (part for stage in stages for part in stage.parts)
    if physics and any(p.forward._is_corrected_since(version, p.model(start)) for p in parts):
        # Synthetic data show the correction too.
        explained = *ON_PHYSICS, "data", "noise or mask", "compression"
        changed = [name for name in changed if not name.startswith(explained)] + [PHYSICS]
    return changed


def on_todays_mesh(
    changed: list[str],
    params: PyTree,
    fingerprints: tuple[dict[str, PyTree], dict[str, PyTree]],
    stages: Sequence[AbstractProblem],
) -> tuple[list[str], PyTree]:
    """Up to version 2, generated meshes had other cells. Each new one takes the nearest's value."""
    grids = {part.forward.grid for stage in stages for part in stage.parts}
    for mesh in (grid for grid in grids if isinstance(grid, Mesh)):
        former = mesh_of_version_2(mesh)
        if former is None or all(np.shape(x)[-1:] != former.shape for x in jax.tree.leaves(params)):
            continue
        tree = scipy.spatial.KDTree(np.transpose(former.centers))
        nearest = tree.query(np.transpose(mesh.centers))[1]
        params = jax.tree.map(
            lambda x, nearest=nearest, shape=former.shape: (
                x[..., nearest] if np.shape(x)[-1:] == shape else x
            ),
            params,
        )
        loosely = differences(*fingerprints, MESH_TOLERANCE)
        changed = [n for n in loosely if not (n.startswith(ON_CELLS) or n.endswith("]"))] + [MESH]
    return changed, params


def _stage_suffixes(count: int) -> list[str]:
    return [""] if count == 1 else [f" in stage {n + 1}" for n in range(count)]


def _state(state: PyTree, problem: AbstractProblem) -> PyTree:
    """A user's own state is left as it is."""
    if not isinstance(state, dict):
        return state
    if state.keys() == OPTIMIZER:
        return _optimizer(state, problem)
    if {"run", "fillings"} <= state.keys():
        return state | {"run": _state(state["run"], problem)}
    if {"fit", "ledger"} <= state.keys():
        rest = {name: value for name, value in state.items() if name not in ("fit", "size")}
        sizes = {"sizes": (state["size"],)} if "size" in state else {}
        return rest | sizes | {"inner": _optimizer(state["fit"], problem)}
    return state


def _optimizer(state: dict[str, PyTree], problem: AbstractProblem) -> dict[str, PyTree]:
    exact, sample, memory = problem.exact[0], state["sample"], state["memory"]
    count, chi2 = int(exact.count), state["chi2"]
    floor = float(sample["offset"] if sample else exact.offset) / count
    figures = {"values": count * (chi2 - floor) / 2, "chi2s": chi2, "floors": floor}
    figures |= {"spreads": 1.0, "outliers": 0.0, "counts": float(count)}
    if memory is not None and "cg_steps" in memory:
        control = {name: memory[name] for name in ("cooling", "cg_steps")}
        memory = {"duals": None, "control": control, "radius": memory.get("radius", math.inf)}
    elif memory is not None:
        slope = {name: memory["slope"][name] for name in ("of_misfit", "solves")}
        renamed = {"own": "of_direction", "move": "last"}
        memory = {renamed.get(name, name): part for name, part in memory.items()} | {"slope": slope}
    return {name: state[name] for name in ("params", "weight", "slow_steps")} | {
        "samples": [sample | {"is_exact": np.array(False)} if sample else {}],
        "scales": np.ones(1),
        "misfit": memory and {name: np.array([value]) for name, value in figures.items()},
        "memory": memory,
    }
