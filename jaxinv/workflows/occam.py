"""Occam's inversion of a profile: the largest β whose linearized χ² meets each step's aim."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.forward.simulation import simulate_once
from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.physics.ert.sensitivity import resistance_jacobian
from jaxinv.problem.problem import Problem
from jaxinv.status import Status
from jaxinv.trees import to_device
from jaxinv.workflows.ert_model import Cells, Roughness
from jaxinv.workflows.tradeoff import Tradeoff

# A step aims at this share of the misfit, which keeps it within reach of the linearization.
SMOOTH_PACE, BLOCKY_PACE = 0.03, 0.3
BLOCKY_STEPS = 20  # Edges form over many steps, so a blocky run nears its target no sooner.
AIM, HELD_AIM = 0.9, 1.08  # of the target: in the end, and during those steps
# The weight falls below the first only toward a target that it can reach by the second. Rougher
# models would explain errors, not the ground.
USUAL_LEAST_WEIGHT, LEAST_WEIGHT = 5.0, 0.5
GREATEST_WEIGHT = 1e8
STEP_LENGTHS = 1, 0.5, 0.2, 0.05
# A robust fit quarters the weight of a residual of so many deviations. The second figure is the
# weighted mean square of normal errors.
OUTLIER, ROBUST_MEAN = 4.0, 0.82
LEAST_RATIO = 1e-3  # of predicted to observed, below which the logarithm goes on as a line


class Evaluation(NamedTuple):
    params: np.ndarray
    predicted: np.ndarray
    residual: np.ndarray  # ln(predicted / observed) / error


class State(NamedTuple):
    here: Evaluation
    jacobian: Array  # transposed, of the resistances there
    reference: float
    factors: np.ndarray  # geometric factors on this mesh, which cancel most of its error
    steps: int = 0
    weight: float = math.inf
    slow_steps: int = 0


class Occam(AbstractMethod[State]):
    """Gauss-Newton on an explicit Jacobian, with the weight chosen anew at each step.

    It starts from a uniform model.
    """

    cells: Cells
    readings: np.ndarray
    observed: np.ndarray
    errors: np.ndarray
    robust: bool
    blocky: bool

    def init(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        params = np.asarray(params)
        fields, resistance = self._simulate(problem, params)
        factors = np.exp(params[0, 0]) / resistance
        here = self._evaluation(params, factors * resistance)
        state = State(here, self._jacobian(problem, params, fields), float(params[0, 0]), factors)
        return self._report(problem, state, 1, None)

    def step(
        self, problem: Problem, state: State, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        here, offset = state.here, state.here.params - state.reference
        transposed, scale = state.jacobian, self._row_scale(state)
        weights = self._robust_weights(here.residual)
        roughness = Roughness(self.cells.grid, offset if self.blocky else None)
        linear = scale * np.tensordot(offset.astype(np.float32), transposed, 2) - here.residual
        is_held = self.blocky and state.steps < BLOCKY_STEPS
        paced = self._chi2(here) * (BLOCKY_PACE if self.blocky else SMOOTH_PACE)
        aim = len(weights) * max(paced, target * (HELD_AIM if is_held else AIM))
        tradeoff = Tradeoff(
            transposed, weights * scale, weights * linear, roughness.covariance(), aim
        )
        least = _least_weight(tradeoff, state.weight, len(weights) * target)
        weight = tradeoff.weight_for(aim, least, GREATEST_WEIGHT)

        def objective(evaluation: Evaluation) -> float:
            penalty = roughness(evaluation.params - state.reference)
            return float(np.sum((weights * evaluation.residual) ** 2)) + weight * penalty

        step = tradeoff.solution(weight).reshape(offset.shape) - offset
        there, jacobian, trials = self._search(problem, state, step, objective)
        slow = not is_held and self._chi2(there) > 0.97 * self._chi2(here)
        state = state._replace(
            here=there,
            jacobian=jacobian,
            steps=state.steps + 1,
            weight=weight,
            slow_steps=state.slow_steps + 1 if slow else 0,
        )
        stalled = state.slow_steps >= 2 or (there is here and not is_held)
        return self._report(problem, state, trials, Status.STALLED if stalled else None)

    def save(self, problem: Problem, state: State) -> dict[str, PyTree]:
        saved = state._asdict() | {"here": state.here.params}
        return {name: value for name, value in saved.items() if name != "jacobian"}

    def restore(
        self, problem: Problem, params: PyTree, target: float, key: PRNGKeyArray, saved: PyTree
    ) -> State:
        fields, resistance = self._simulate(problem, saved["here"])
        here = self._evaluation(saved["here"], saved["factors"] * resistance)
        jacobian = self._jacobian(problem, here.params, fields)
        return State(**saved | {"here": here, "jacobian": jacobian})

    def sensitivity(self, state: State) -> np.ndarray:
        """How many standard deviations the data move with each cell's log resistivity."""
        scale = self._robust_weights(state.here.residual) * self._row_scale(state)
        matrix = np.asarray(state.jacobian)
        return np.sqrt(np.einsum("xzr,xzr,r->xz", matrix, matrix, np.float32(scale**2)))

    def _jacobian(self, problem: Problem, params: np.ndarray, fields: Array) -> Array:
        equations, cells = problem.forward.equations, self.cells
        readings, *groups = map(to_device, (self.readings, *cells.groups))
        return _jacobian(equations, cells(params), fields, readings, groups, cells.grid.shape)

    def _row_scale(self, state: State) -> np.ndarray:
        """The factors that make the Jacobian of the resistances that of the residuals."""
        slope = state.factors / np.maximum(state.here.predicted, LEAST_RATIO * self.observed)
        return -slope / self.errors

    def _search(
        self,
        problem: Problem,
        state: State,
        step: np.ndarray,
        objective: Callable[[Evaluation], float],
    ) -> tuple[Evaluation, Array, int]:
        """The longest step that lowers the objective, if any, its Jacobian, and the trials."""
        for trials, length in enumerate(STEP_LENGTHS, start=1):
            params = state.here.params + length * step
            fields, resistance = self._simulate(problem, params)
            trial = self._evaluation(params, state.factors * resistance)
            if objective(trial) < objective(state.here):
                return trial, self._jacobian(problem, params, fields), trials
            del fields  # They are the largest array of a run.
        return state.here, state.jacobian, len(STEP_LENGTHS)

    def _simulate(self, problem: Problem, params: np.ndarray) -> tuple[Array, np.ndarray]:
        fields, potentials = simulate_once(problem.forward.equations, self.cells(params))
        return fields, four_point(np.pad(potentials, (0, 1)), self.readings)

    def _evaluation(self, params: np.ndarray, predicted: np.ndarray) -> Evaluation:
        ratio = predicted / self.observed
        logs = np.log(np.maximum(ratio, LEAST_RATIO)) + np.minimum(ratio / LEAST_RATIO - 1, 0)
        return Evaluation(params, predicted, logs / self.errors)

    def _robust_weights(self, residual: np.ndarray) -> np.ndarray:
        """Geman and McClure's, under which gross outliers add nothing to the misfit.

        While most residuals are large, only those that stand out count as outliers.
        """
        if not self.robust:
            return np.ones_like(residual)
        spread = max(1, np.median(np.abs(residual)) / 0.6745)
        weights = 1 / (1 + (residual / (OUTLIER * spread)) ** 2)
        return weights / np.sqrt(ROBUST_MEAN * np.mean(weights**2))

    def _chi2(self, evaluation: Evaluation) -> float:
        return float(
            np.mean((self._robust_weights(evaluation.residual) * evaluation.residual) ** 2)
        )

    def _report(
        self, problem: Problem, state: State, simulations: int, status: Status | None
    ) -> tuple[State, Report]:
        chi2, equations = self._chi2(state.here), problem.forward.equations
        sources = equations.sources.shape[0]
        solves = simulations * sources * equations.channel_count
        weight = state.weight if state.steps else None
        status = status if math.isfinite(chi2) else Status.SOLVER_FAILURE
        return state, Report(state.here.params, chi2, solves, True, sources, weight, status)


def _least_weight(tradeoff: Tradeoff, last: float, target: float) -> float:
    is_reachable = tradeoff.squared_residual(LEAST_WEIGHT) <= target
    if is_reachable and last <= 1.01 * USUAL_LEAST_WEIGHT:
        return LEAST_WEIGHT
    return min(USUAL_LEAST_WEIGHT, last)


_jacobian = eqx.filter_jit(resistance_jacobian)
