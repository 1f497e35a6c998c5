"""Occam's inversion: Gauss-Newton steps whose weight is chosen anew from the linearized problem."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxinv.optimizers.preconditioner import physical_smoothing
from jaxinv.optimizers.second_order import AbstractSecondOrder, Memory, Outcome, aims
from jaxinv.optimizers.state import OptimizerState
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.optimizers.subspace import Subspace, Weights
from jaxinv.problem.entries import fields_in
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Sum, Term
from jaxinv.problem.regularizers import Damping, Smoothness, has_edges
from jaxinv.status import Record, Status
from jaxinv.trees import replaced
from jaxinv.validation import require, require_choice, require_count

AIM = 0.9  # of the target
# A step aims at no less than this share of the misfit, which keeps it near its linearization.
SMOOTH_PACE, BLOCKY_PACE = 0.03, 0.3
NEAR_BEST = 1.01  # Where the aim is out of reach, a lower weight than for this would gain nothing.
# Plain GCV now and then picks far too low a weight. Kim and Gu's factor on the trace prevents that.
TRACE_FACTOR = 1.4
SETTLED = 0.02  # The subspace is large enough once a quarter more changes the step by this share.
CANDIDATES = 1000


class _Control(NamedTuple):
    sensitivity: PyTree = None  # from the last Jacobian, which would be dear to form again


class Occam(AbstractSecondOrder[_Control]):
    """The most regular model that fits the data, after Constable, Parker and Constable.

    Each step takes the largest weight whose linearized chi² meets the target. If the problem has
    no `noise`, generalized cross-validation (GCV) chooses it, and `result.noise` estimates the
    noise. The regularizer is by default `Smoothness` about the start, or off a grid the squared
    distance from the start. Steps cost what `GaussNewton`'s do, but take more iterations.

    Args:
        rule: "discrepancy" or "gcv", to choose whatever the problem has. Under "gcv" a given noise
            only sets the data's relative weights.
        min_weight: the least weight. Rougher models may explain errors, not the ground.
        soft_min_weight: go below this only from it, and only if `min_weight` would fit the data.
        max_weight: the greatest.
        max_vectors: of the Krylov subspace, each of which takes a tangent and an adjoint product.
        min_progress: as for `GaussNewton`, like `preconditioner` and `jacobian`.
    """

    rule: str = eqx.field(static=True, default="auto", kw_only=True)
    min_weight: float = eqx.field(static=True, default=0.0, kw_only=True)
    soft_min_weight: float = eqx.field(static=True, default=0.0, kw_only=True)
    max_weight: float = eqx.field(static=True, default=math.inf, kw_only=True)
    max_vectors: int = eqx.field(static=True, default=250, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("rule", self.rule, ("auto", "discrepancy", "gcv"))
        require_count("max_vectors", self.max_vectors, least=2)
        for name in ("min_weight", "soft_min_weight"):
            require(
                name, getattr(self, name), lambda w: 0 <= w < math.inf, "be finite and not negative"
            )
        rule = "be positive, and at least min_weight"
        require("max_weight", self.max_weight, lambda w: w > 0 and w >= self.min_weight, rule)

    def stops_at_target(self, problem: AbstractProblem) -> bool:
        if self.rule != "auto":
            return self.rule == "discrepancy"
        return problem.regularization_weight is not None or all(p.has_noise for p in problem.parts)

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        if self.rule == "gcv" and problem.regularization_weight is not None:
            raise ValueError("GCV chooses the weight. Leave out the regularization_weight.")
        if self.rule == "auto" and len(problem.parts) > 1 and not self.stops_at_target(problem):
            raise ValueError(
                "Without noise=, nothing weighs the parts of a Joint against each other. Give each "
                'its noise. If only their ratio is known, use ji.Occam(rule="gcv") too.'
            )
        if problem.regularizer is not None:
            return problem
        on_grids, terms = physical_smoothing(problem, start), []
        for path, field in fields_in(start):
            penalty = Damping(field)
            if path in on_grids and not jnp.iscomplexobj(field):
                grid, share = on_grids[path].grid, on_grids[path].share
                penalty = Smoothness(grid, reference=field, length=float(share * max(grid.extent)))
            terms.append(Term(penalty, path))
        return replaced(problem, regularizer=Sum(tuple(terms)))

    def first_control(self) -> _Control:
        return _Control()

    def next_control(
        self, problem: AbstractProblem, step: Outcome, target: float
    ) -> tuple[_Control, bool]:
        return _Control(step.subproblem.linearization.sensitivity()), False

    def sensitivity(
        self, problem: AbstractProblem, state: OptimizerState[Memory[_Control]]
    ) -> Float[np.ndarray, " params"]:
        """How many deviations the data move with each parameter, as the last step saw it."""
        if (known := state.memory.control.sensitivity) is None:
            known = Linearization(problem, state.memory.here, 0, "explicit").sensitivity()
        return np.asarray(known)

    def subproblem(
        self, problem: AbstractProblem, state: OptimizerState[Memory[_Control]], target: float
    ) -> Subproblem:
        memory, misfit, last = state.memory, state.misfit, state.weight or math.inf
        linearization = Linearization(problem, memory.here, 2 * self.max_vectors, self.jacobian)
        settings = linearization, state.preconditioning, memory.duals, self.max_vectors
        space, probe = Subspace(*settings), None
        pace = BLOCKY_PACE if has_edges(problem.regularizer) else SMOOTH_PACE
        wanted = pace * (misfit.chi2s - misfit.floors)
        if self.stops_at_target(problem):
            wanted = np.maximum(wanted, aims(state, target, AIM))
        else:
            probe = Subspace(*settings, is_probe=True)
        floor = max(min(self.soft_min_weight, self.max_weight), self.min_weight)
        limits = self.min_weight if last <= 1.01 * floor else floor, self.max_weight
        if problem.regularization_weight is not None:
            limits = (problem.regularization_weight.item(),) * 2

        choose = functools.partial(_choice, state, space, probe, wanted, limits)
        weight, chi2s, noise = _settled(space, probe, choose, state.weight)
        if problem.regularization_weight is None and probe is None and chi2s.max() > target:
            weight = max(weight, min(floor, last))
        solve = functools.partial(space.direction, weight)
        is_whole = space.count < self.max_vectors
        return Subproblem(linearization, weight, solve(memory.here), is_whole, solve, noise)

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        least, weight = max(self.min_weight, self.soft_min_weight), last.regularization_weight
        if status == Status.STALLED and weight is not None and weight <= 1.01 * least:
            yield f"The weight is held at {weight:.3g} by min_weight or soft_min_weight."


Choice = tuple[float, Float[np.ndarray, " parts"], float | None]  # a weight, chi²s, the noise


def _settled(
    space: Subspace,
    probe: Subspace | None,
    choose: Callable[[float | None], tuple[Choice, np.ndarray]],
    weight: float | None,
) -> Choice:
    """Grow the subspaces until the step for the chosen weight no longer changes."""
    choice, step = (weight or 1.0, np.zeros(1), None), None
    while not space.is_exhausted:
        for _ in range(max(space.count // 4, min(space.count, 4), 1)):
            for each in (space, probe):
                if each is not None and not each.is_exhausted:
                    each.expand(weight or 0.0)
        space.has_failed |= probe is not None and probe.has_failed
        if space.has_failed or not space.count:
            break
        earlier, (choice, step) = step, choose(weight)
        weight = choice[0]
        if space.count > 4 and np.linalg.norm(step - earlier) <= SETTLED * np.linalg.norm(step):
            break
    return choice


def _choice(
    state: OptimizerState,
    space: Subspace,
    probe: Subspace | None,
    wanted: np.ndarray,
    limits: tuple[float, float],
    near: float | None,
) -> tuple[Choice, np.ndarray]:
    """With its step."""
    corners, solutions = space.minima(near)
    ends = np.clip([corners.max() * 1e3, corners.min() / 1e3], *limits)
    weights: Weights = np.geomspace(*ends, CANDIDATES) if ends[1] > 0 else ends
    ys, misfit, noise = solutions(weights), state.misfit, None
    chi2s = space.chi2s(ys)
    # Where parts compete, the best that all can do at once is that of the least weight.
    wanted = np.maximum(wanted, NEAR_BEST * chi2s[:, -1] * (probe is None))
    meets = (chi2s <= wanted[:, None]).all(axis=0)
    index = int(meets.argmax()) if meets.any() else len(weights) - 1
    chi2s = chi2s + misfit.floors[:, None]
    if probe is not None:
        trace = probe.explained(probe.minima(near)[1](weights)) if probe.count else 0 * weights
        reals = [1 + jnp.iscomplexobj(part.observed) for part in state.sample]
        share, mean = trace / (misfit.counts @ reals), misfit.counts @ chi2s / misfit.counts.sum()
        scores = mean / np.maximum(1 - TRACE_FACTOR * share, 1e-9) ** 2
        index = min(index, int(scores.argmin()))
        noise = math.sqrt(max(mean[index], 0) / max(1 - share[index], 1e-9))
    return (float(weights[index]), chi2s[:, index], noise), ys[:, index] @ space.basis[
        : space.count
    ]
