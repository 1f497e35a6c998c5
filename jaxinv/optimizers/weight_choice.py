"""The weight for a linearized problem: by the discrepancy principle, or by cross-validation."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinv.optimizers.subspace import Subspace, Weights
from jaxinv.problem.sample import Misfit

CANDIDATES = 400
PACE = 0.03  # A step leaves this share of the misfit, which keeps it near its linearization.
NEAR_BEST = 1.01  # Where the aim is out of reach, a lower weight than for this would gain nothing.
# Plain GCV now and then picks far too low a weight. Kim and Gu's factor on the trace prevents that.
TRACE_FACTOR = 1.4
FLAT = 0.3  # of a degree of freedom: the least gain in GCV's score for which the weight changes


class Choice(NamedTuple):
    weight: float
    chi2: float  # linearized, of the worst part
    best: float  # the same at the least weight
    noise: float | None
    step: Float[np.ndarray, " params"]
    trace: float  # of the influence matrix, if cross-validation needs it


def choose_weight(
    space: Subspace,
    probe: Subspace | None,
    misfit: Misfit,
    aims: Float[np.ndarray, " parts"],
    limits: tuple[float, float],
    last: float | None,
    rtol: float,
) -> Choice:
    """The largest that meets the aims, or with a probe GCV's if that is larger.

    The subspaces grow until a quarter more changes the step and the trace by less than `rtol`.
    """
    choice = Choice(last or 0.0, misfit.chi2, misfit.chi2, None, np.zeros(len(space.gradient)), 0.0)
    spaces = [space] if probe is None else [space, probe]
    while growing := [each for each in spaces if not each.is_exhausted]:
        count = max(each.count for each in spaces)
        # At a weight that damps everything, the step shows nothing of what a lower one gains.
        is_damped = probe is not None and count > 0 and choice.trace < 1
        for each in growing:
            for _ in range(max(count // 4, min(count, 4), 1)):
                each.expand(0.0 if is_damped else choice.weight)
        space.has_failed = any(each.has_failed for each in spaces)
        if space.has_failed or not space.count:
            break
        if not space.penalty_gram.any() and limits[0] < limits[1]:
            if count < 4 and not space.is_exhausted:
                continue
            raise ValueError(
                "Occam chooses the weight from the regularizer's curvature, which is zero here. "
                "Add a quadratic term such as ji.Smoothness(grid), or use ji.GaussNewton()."
            )
        earlier, choice = choice, _choice(space, probe, misfit, aims, limits, choice.weight)
        pairs = [(earlier.step, choice.step), (earlier.trace, choice.trace)]
        pairs += [(earlier.best, choice.best)] * is_damped
        if count >= 4 and all(np.linalg.norm(a - b) <= rtol * np.linalg.norm(b) for a, b in pairs):
            break
    return choice


def _choice(
    space: Subspace,
    probe: Subspace | None,
    misfit: Misfit,
    aims: np.ndarray,
    limits: tuple[float, float],
    near: float,
) -> Choice:
    corners, solutions = space.minima(near)
    least, probed = corners.min() / 1e3, None
    if probe is not None and probe.count:
        known, probed = probe.minima(near)
        # Below the probe's last corner, the trace would come out too low.
        least = least if probe.count == len(probe.gradient) else min(known.min(), near or np.inf)

    def trace(weights: Weights) -> Weights:
        return probe.explained(probed(weights)) if probe and probed else 0 * weights

    ends = np.clip([max(corners.max() * 1e3, near, least), least], *limits)
    weights: Weights = np.geomspace(ends[0], ends[1], CANDIDATES) if ends[1] > 0 else ends
    chi2s = space.chi2s(solutions(weights))
    best, now = chi2s.min(axis=1), misfit.chi2s - misfit.floors
    if least > limits[0]:  # What is left at the least weight may be an error of linearization.
        aims = np.maximum(aims, best + PACE * (now - best))
        aims = np.maximum(aims, NEAR_BEST * best * (probe is None))
    excess = (chi2s - aims[:, None]).max(axis=0)
    index = int((excess <= 0).argmax()) if excess.min() <= 0 else len(weights) - 1
    weight, count = weights[index], _real_count(space, misfit)
    if index and excess[index] <= 0:  # Between the candidates, lest the choice jitter.
        weight = np.interp(0, excess[[index, index - 1]], weights[[index, index - 1]])
    if probe is not None:
        kept = [near] if weight <= near <= limits[1] else []
        weights = np.array([*weights[:index], weight, *kept])
        means = misfit.counts @ (space.chi2s(solutions(weights)) + misfit.floors[:, None])
        scores = means / np.maximum(1 - TRACE_FACTOR * trace(weights) / count, 1e-9) ** 2
        scores[-1] *= 1 - FLAT / count * len(kept)
        weight = weights[scores.argmin()]
    y, explained = solutions(np.array([weight])), float(trace(np.array([weight]))[0])
    if space.gains(y)[0] > 0:  # Otherwise the signal would pass for outliers.
        space.reweigh(y[:, 0])
    chi2s = space.chi2s(y)[:, 0] + misfit.floors
    variance = np.average(chi2s, weights=misfit.counts) / max(1 - explained / count, 1e-9)
    noise = None if probe is None else math.sqrt(max(variance, 0))
    step, best = y[:, 0] @ space.basis[: space.count], float((best + misfit.floors).max())
    return Choice(float(weight), float(chi2s.max()), best, noise, step, explained)


def _real_count(space: Subspace, misfit: Misfit) -> float:
    sample = space.linearization.here.sample
    return float(misfit.counts @ [1 + jnp.iscomplexobj(part.observed) for part in sample])
