"""The method that `invert` takes when it is given none."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import PyTree

from jaxinv.forward.contract import NOT_LINEAR
from jaxinv.linalg.devices import device_memory
from jaxinv.optimizers.gauss_newton import FEW_CG_STEPS, GaussNewton
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.occam import Occam
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.problem.objective import AbstractPart, AbstractProblem
from jaxinv.problem.penalty import is_prior
from jaxinv.sketch.mixes import AbstractSketch, Gaussian
from jaxinv.sketch.subsets import Subset
from jaxinv.sketch.two_sided import TwoSided, of_sources
from jaxinv.stochastic.adaptive import Adaptive
from jaxinv.stochastic.sa import SA

# Work is counted for each unknown, in units of what one pair of a source's and a receiver's field
# adds to the products of a Gauss-Newton step. That is about 2 ns on two CPU cores.
DIRECT_SOLVE, ITERATIVE_SOLVE, SET_UP = 3, 60, 250
LEAST_WORK = 2**26  # of a step, over all unknowns. Below it, sampling cannot repay its compilation.
# Typical of a sampled run: its steps over an exact run's, and its size near the target.
MORE_STEPS, MIXES, SUBSET_SHARE = 3, 64, 1 / 4
PRODUCTS = 4 * FEW_CG_STEPS  # in a step, once the limit on CG has doubled
FIELD_BYTES = 64  # for each value of a field, with the copies that a step and its trial hold


class Choice(NamedTuple):
    method: AbstractMethod
    name: str
    reason: str


class _Sampling(NamedTuple):
    sketch: AbstractSketch
    name: str
    reason: str
    columns: int  # of the sources' sketch, near the target
    receivers: int | None  # None if they are not sketched


def choose_method(stages: Sequence[AbstractProblem], start: PyTree, target: float) -> Choice:
    """The cheapest method that is sound for every stage."""
    parts = [part for stage in stages for part in stage.parts]
    largest = max(parts, key=lambda part: part.rank * _field_values(part))
    receivers = largest.forward.cost.receivers
    size = f"With a rank of {largest.rank:,} and {receivers:,} receivers"
    is_weighted = any(stage.regularization_weight is not None for stage in stages)
    room = largest.rank  # the columns whose fields fit, which a black box sees to by itself
    if not largest.forward.cost.is_black_box:
        room = int(device_memory() / FIELD_BYTES / _field_values(largest))
    has_tangents = all(part.forward.has_tangents(part.model(start)) for part in stages[0].parts)
    # A target far from 1 may be meant for the raw residual.
    lacks_noise = not any(part.has_noise for part in parts)
    if lacks_noise and 0.5 <= target <= 5 and not is_weighted and has_tangents:
        reason = "The problem has no noise=, so cross-validation on all the data sets the weight."
        return Choice(Occam(), "Occam()", reason)

    sampling = _sampling(largest, parts)
    if sampling is None:
        reason = "No sample is unbiased, since observe= makes the data depend on several sources."
    elif target == 0 and all(is_prior(stage.regularizer) for stage in stages):
        sampling, reason = None, "The most probable parameters under a prior take all the data."
    elif target == 0:
        sampling, reason = None, "A target of 0 can be judged only on all the data."
    elif largest.rank > max(room, sampling.columns):
        reason = f"{size}, the fields of all the sources would not fit in memory. {sampling.reason}"
    elif _pays(largest, sampling, start):
        reason = f"{size}, sampling is cheaper than all the data. {sampling.reason}"
    else:
        sampling, reason = None, f"{size}, all the data are cheaper than sampling."

    optimizer, name = GaussNewton(), "GaussNewton()"
    held = largest.rank if sampling is None else sampling.columns + (sampling.receivers or 0)
    if held > room:
        optimizer, name = _streaming(room)
        reason += " The fields of a Gauss-Newton step would not fit in memory."
    elif not has_tangents:
        optimizer, name = _streaming(room)
        reason += " A custom_vjp allows only gradients."
    if sampling is None:
        return Choice(optimizer, name, reason)
    if isinstance(of_sources(sampling.sketch), Subset):  # Subsets cross-validate too erratically.
        method = SA(sampling.sketch, optimizer, average=False, doubling=2)
        return Choice(method, f"SA({sampling.name}, {name}, average=False, doubling=2)", reason)
    method = Adaptive(sampling.sketch, optimizer, keep=True)
    return Choice(method, f"Adaptive({sampling.name}, {name}, keep=True)", reason)


def _sampling(largest: AbstractPart, parts: Sequence[AbstractPart]) -> _Sampling | None:
    """The sketch of least variance that is unbiased for all the parts."""
    observations = [part.observations for part in parts]
    if any(each.exact.observe is not None and each.sources is None for each in observations):
        return None
    is_projected = all(
        part.forward.cost.reciprocity is not False and part.observations.mixable_receivers
        for part in parts
    )
    if all(each.mixable for each in observations):
        sketch, name, columns, ratio = Gaussian(8), "Gaussian(8)", min(largest.rank, MIXES), 2
        reason = "The sources can be mixed"
    else:
        sketch, name, ratio = Subset(16), "Subset(16)", 1.25
        columns = min(largest.rank, max(MIXES, int(SUBSET_SHARE * largest.rank)))
        reason = "The mask, the noise, the loss or observe= allows only subsets of the sources"
        if not all(each.is_linear for each in observations):
            reason = f"{NOT_LINEAR}, which allows only subsets of the sources"
    if not is_projected:
        return _Sampling(sketch, name, f"{reason}.", columns, None)
    size = int(ratio * sketch.size)
    return _Sampling(
        TwoSided(sketch, Gaussian(size)),
        f"TwoSided({name}, Gaussian({size}))",
        f"{reason}, and the receivers can be mixed.",
        columns,
        int(ratio * columns),
    )


def _pays(part: AbstractPart, sampling: _Sampling, start: PyTree) -> bool:
    cost = part.forward.cost

    def step(columns: int, mixes: int | None, shared: bool, solve: int) -> int:
        if mixes is None and not cost.takes_reciprocity(columns, shared, PRODUCTS):
            return SET_UP + solve * columns * (PRODUCTS + 1)
        receivers = min(cost.receivers, mixes or cost.receivers)
        return SET_UP + solve * (columns + receivers * (not shared)) + columns * receivers

    def pays(solve: int) -> bool:
        exact = step(part.rank, None, cost.shares_fields(part.exact[0].mix), solve)
        sampled = MORE_STEPS * step(sampling.columns, sampling.receivers, False, solve)
        return exact > sampled and exact * _field_values(part) > LEAST_WORK

    if pays(DIRECT_SOLVE) == pays(ITERATIVE_SOLVE):  # This spares a tracing of the set-up.
        return pays(DIRECT_SOLVE)
    is_direct = part.forward.has_cheap_columns(part.model(start))
    return pays(DIRECT_SOLVE if is_direct else ITERATIVE_SOLVE)


def _streaming(room: int) -> tuple[AbstractOptimizer, str]:
    from jaxinv.optimizers.lbfgs import LBFGS  # Optax takes long to import.

    chunk_size = min(max(room, 1), 64)
    return LBFGS(chunk_size=chunk_size), f"LBFGS(chunk_size={chunk_size})"


def _field_values(part: AbstractPart) -> int:
    """Those of one column. A black box counts as large."""
    return (part.forward.cost.unknowns or LEAST_WORK) * part.forward.cost.channels
