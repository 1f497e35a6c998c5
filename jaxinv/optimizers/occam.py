"""Occam's inversion: Gauss-Newton steps whose weight is chosen anew from the linearized problem."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxinv.optimizers.preconditioner import is_long, physical_smoothing
from jaxinv.optimizers.second_order import AbstractSecondOrder, State, aims
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.optimizers.subspace import Subspace
from jaxinv.optimizers.weight_choice import PACE, choose_weight
from jaxinv.problem.entries import fields_in
from jaxinv.problem.linearization import Linearization
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Sum, Term, as_sum, has_edges, require_weight
from jaxinv.problem.regularizers import Damping, Smoothness
from jaxinv.status import Record, Status
from jaxinv.trees import replaced, to_device
from jaxinv.validation import require, require_choice, require_count

AIM = 0.9  # of the target
FAR = 4.0  # a ratio of chi²
# Edges form over several steps, so with total variation each aims less far and less exactly.
BLOCKY_PACE, BLOCKY_RTOL, RTOL = 0.3, 0.15, 0.03
DIAGONAL_SHARE = 0.3  # of the data's Hessian in a preconditioner. From 0.1 to 3 it matters little.


class _Control(NamedTuple):
    sensitivity: PyTree = None  # from the last Jacobian, which would be dear to form again


class Occam(AbstractSecondOrder[_Control]):
    """Occam's inversion (Constable, Parker and Constable): the most regular model that fits.

    Each Gauss-Newton step minimizes ½ ‖r + J Δp‖² + β R(p + Δp), for the largest β whose linearized
    χ² meets the target. If the problem has no `noise`, generalized cross-validation (GCV) chooses
    β, and `result.noise` estimates the noise. An entry of p that has no regularizer gets
    `Smoothness` about the start, or off a grid the squared distance from it.

    One Krylov subspace gives the step for every β. It takes several times the Jacobian products of
    a `GaussNewton` step, and GCV doubles them. By reciprocity they cost no further PDE solves.

    Args:
        rule: how β is chosen: "discrepancy", "gcv", or "auto" for GCV only where the problem has no
            `noise`. Under "gcv" a given noise only sets the data's relative weights.
        min_weight: the least β. Rougher models may explain errors, not the ground.
        soft_min_weight: β goes below this only after a step at it, and only if `min_weight` would
            fit the data.
        max_weight: the greatest β.
        max_vectors: the greatest dimension of the Krylov subspace. Each vector takes one product
            with J and one with Jᵀ.
        min_progress: three steps in a row with a smaller relative decrease count as a stall.
        preconditioner: in any form that `GaussNewton` takes.
        jacobian: "explicit", "implicit" or "auto": whether J is formed, as in `GaussNewton`.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> result = ji.invert(example.problem, example.start, ji.Occam())
        >>> result.converged, result.history[-1].regularization_weight > 0
        (True, True)
    """

    rule: str = eqx.field(static=True, default="auto", kw_only=True)
    min_weight: float = eqx.field(static=True, default=0.0, kw_only=True)
    soft_min_weight: float = eqx.field(static=True, default=0.0, kw_only=True)
    max_weight: float = eqx.field(static=True, default=math.inf, kw_only=True)
    max_vectors: int = eqx.field(static=True, default=250, kw_only=True)
    inverts_penalty: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_choice("rule", self.rule, ("auto", "discrepancy", "gcv"))
        require_count("max_vectors", self.max_vectors, least=2)
        require_weight("min_weight", self.min_weight)
        require_weight("soft_min_weight", self.soft_min_weight)
        rule = "be positive, and at least min_weight"
        require("max_weight", self.max_weight, lambda w: w > 0 and w >= self.min_weight, rule)

    def stops_at_target(self, problem: AbstractProblem) -> bool:
        if self.rule != "auto":
            return self.rule == "discrepancy"
        return problem.regularization_weight is not None or all(p.has_noise for p in problem.parts)

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        if self.rule == "gcv" and problem.regularization_weight is not None:
            raise ValueError("GCV chooses the weight. Leave out the regularization_weight.")
        kinds = sum(getattr(part.observe, "entries", 1) for part in problem.exact)
        if self.rule == "auto" and kinds > 1 and not self.stops_at_target(problem):
            raise ValueError(
                "Without noise=, nothing weighs several kinds of data against each other. Give "
                'each its noise. If only their ratio is known, use ji.Occam(rule="gcv") too.'
            )
        given = as_sum(problem.regularizer).terms
        covered = [term.path for term in given if not term.penalty.only_couples]
        free = [(p, x) for p, x in fields_in(start) if not any(p[: len(c)] == c for c in covered)]
        if not free or problem.regularization_weight is not None:
            return problem
        on_grids, terms = physical_smoothing(problem, start), list(given)
        for path, field in free:
            penalty = Damping(field)
            if path in on_grids and not jnp.iscomplexobj(field):
                grid, share = on_grids[path].grid, on_grids[path].share
                penalty = Smoothness(grid, reference=field, length=float(share * max(grid.extent)))
            terms.append(Term(penalty, path))
        return replaced(problem, regularizer=Sum(tuple(terms)))

    def first_control(self) -> _Control:
        return _Control()

    def next_control(
        self, after: State[_Control], step: Subproblem, is_cut: bool, gain: float, target: float
    ) -> tuple[_Control, bool]:
        return _Control(step.linearization.sensitivity), False

    def sensitivity(self, state: State[_Control]) -> Float[np.ndarray, " params"]:
        """How many deviations the data move with each parameter, as the last step saw it."""
        if (known := state.memory.control.sensitivity) is None:
            route = "implicit" if self.jacobian == "implicit" else "explicit"
            linearization = Linearization(state.problem, state.memory.here, 0, route)
            if (known := linearization.sensitivity) is None:
                known = linearization.estimated_sensitivity()
        return np.asarray(known)

    def subproblem(self, state: State[_Control], target: float) -> Subproblem:
        problem, memory = state.problem, state.memory
        linearization = Linearization(problem, memory.here, 2 * self.max_vectors, self.jacobian)
        floor, diagonal = max(min(self.soft_min_weight, self.max_weight), self.min_weight), None
        if floor and is_long(problem) and (known := linearization.sensitivity) is not None:
            diagonal = to_device(DIAGONAL_SHARE * known**2 / floor, float)
        settings = linearization, state.preconditioning, memory.duals, self.max_vectors, diagonal
        space, probe = Subspace(*settings), None
        misfit = linearization.modelled.misfit
        pace, rtol = (BLOCKY_PACE, BLOCKY_RTOL) if has_edges(problem.regularizer) else (PACE, RTOL)
        wanted = pace * (misfit.chi2s - misfit.floors)
        if self.stops_at_target(problem):
            wanted = np.maximum(wanted, aims(linearization, target, AIM))
        else:
            probe = Subspace(*settings, is_probe=True)
        last = state.weight or math.inf
        limits = self.min_weight if last <= 1.01 * floor else floor, self.max_weight
        if problem.regularization_weight is not None:
            limits = (problem.regularization_weight.item(),) * 2

        choice = choose_weight(space, probe, misfit, wanted, limits, state.weight, rtol)
        is_out_of_reach = choice.best > target and probe is None and limits[0] < limits[1]
        is_roughest = is_out_of_reach and choice.weight <= 1.01 * limits[0]
        if is_roughest and misfit.chi2 / FAR > choice.best > FAR * target:
            # The roughest step that is allowed would leave the linearization far behind.
            wanted = np.maximum(wanted, choice.best - misfit.floors + pace * misfit.chi2)
            choice = choose_weight(space, probe, misfit, wanted, limits, choice.weight, rtol)
        weight = max(choice.weight, min(floor, last)) if is_out_of_reach else choice.weight
        solve = functools.partial(space.direction, weight)
        direction, is_whole = solve(memory.here), space.count < self.max_vectors
        # A step that fits by luck, or under a widened loss, need not be the most regular one.
        is_final = choice.chi2 <= target and all(part.scale <= 1 for part in state.sample)
        return Subproblem(linearization, weight, direction, is_whole, solve, choice.noise, is_final)

    def advice(self, problem: AbstractProblem, status: Status, last: Record) -> Iterator[str]:
        least, weight = max(self.min_weight, self.soft_min_weight), last.regularization_weight
        if status == Status.STALLED and weight is not None and weight <= 1.01 * least:
            yield f"The weight is held at {weight:.3g} by min_weight or soft_min_weight."
        elif status == Status.STALLED and self.stops_at_target(problem):
            yield 'If the noise is understated, this model fits it: try ji.Occam(rule="gcv").'
        elif status == Status.STALLED:
            yield "The weight had not settled, so the noise may be less than estimated."
