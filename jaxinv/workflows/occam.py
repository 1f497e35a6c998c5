"""Occam's inversion of a profile: each step is the smoothest that reaches its aim."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv.inversion.method import AbstractMethod, Report
from jaxinv.inversion.problem import Problem
from jaxinv.physics.ert import ERT
from jaxinv.physics.ert_sensitivity import resistance_jacobian
from jaxinv.physics.geometric_factor import four_point
from jaxinv.physics.simulation import SetUp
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
    fields: Array  # without the factors, which the Jacobian does not need
    predicted: np.ndarray
    residual: np.ndarray  # ln(predicted / observed) / error


class State(NamedTuple):
    here: Evaluation
    reference: float
    factors: np.ndarray  # geometric factors on this mesh, which cancel most of its error
    steps: int = 0
    weight: float = math.inf
    slow_steps: int = 0


class Occam(AbstractMethod):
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
        self, problem: Problem, params: Any, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        params = np.asarray(params)
        fields, resistance = self._simulate(problem, params)
        factors = np.exp(params[0, 0]) / resistance
        here = self._evaluation(params, fields, factors * resistance)
        return self._report(problem, State(here, float(params[0, 0]), factors), 1, None)

    def step(
        self, problem: Problem, state: State, target: float, key: PRNGKeyArray
    ) -> tuple[State, Report]:
        here, offset = state.here, state.here.params - state.reference
        transposed, scale = self.jacobian(problem, state)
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
        there, trials = self._search(problem, state, step, objective)
        slow = not is_held and self._chi2(there) > 0.97 * self._chi2(here)
        state = state._replace(
            here=there,
            steps=state.steps + 1,
            weight=weight,
            slow_steps=state.slow_steps + 1 if slow else 0,
        )
        stalled = state.slow_steps >= 2 or (there is here and not is_held)
        return self._report(problem, state, trials, Status.STALLED if stalled else None)

    def save(self, problem: Problem, state: State) -> dict[str, Any]:
        return state._asdict() | {"here": state.here.params}

    def restore(
        self, problem: Problem, params: Any, target: float, key: PRNGKeyArray, saved: Any
    ) -> State:
        fields, resistance = self._simulate(problem, saved["here"])
        here = self._evaluation(saved["here"], fields, saved["factors"] * resistance)
        return State(**saved | {"here": here})

    def jacobian(self, problem: Problem, state: State) -> tuple[Array, np.ndarray]:
        """Jᵀ for the resistances, and the factors that make it the residuals'."""
        here, equations, cells = state.here, problem.forward.equations, self.cells
        readings, *groups = map(to_device, (self.readings, *cells.groups))
        transposed = _jacobian(
            equations, cells(here.params), here.fields, readings, groups, cells.grid.shape
        )
        slope = state.factors / np.maximum(here.predicted, LEAST_RATIO * self.observed)
        return transposed, -slope / self.errors

    def sensitivity(self, problem: Problem, state: State) -> np.ndarray:
        """How many standard deviations the data move with each cell's log resistivity."""
        transposed, scale = self.jacobian(problem, state)
        scale = self._robust_weights(state.here.residual) * scale
        matrix = np.asarray(transposed)
        return np.sqrt(np.einsum("xzr,xzr,r->xz", matrix, matrix, np.float32(scale**2)))

    def _search(
        self,
        problem: Problem,
        state: State,
        step: np.ndarray,
        objective: Callable[[Evaluation], float],
    ) -> tuple[Evaluation, int]:
        """The longest step that lowers the objective, if any, and the simulations that it took."""
        for trials, length in enumerate(STEP_LENGTHS, start=1):
            params = state.here.params + length * step
            fields, resistance = self._simulate(problem, params)
            trial = self._evaluation(params, fields, state.factors * resistance)
            if objective(trial) < objective(state.here):
                return trial, trials
        return state.here, len(STEP_LENGTHS)

    def _simulate(self, problem: Problem, params: np.ndarray) -> tuple[Array, np.ndarray]:
        assert isinstance(problem.forward, ERT)
        conductivity = self.cells(params)
        simulation = SetUp(problem.forward.equations, conductivity, raises=False).simulate(None)
        return simulation.fields, four_point(np.pad(simulation.data, (0, 1)), self.readings)

    def _evaluation(self, params: np.ndarray, fields: Array, predicted: np.ndarray) -> Evaluation:
        ratio = predicted / self.observed
        logs = np.log(np.maximum(ratio, LEAST_RATIO)) + np.minimum(ratio / LEAST_RATIO - 1, 0)
        return Evaluation(params, fields, predicted, logs / self.errors)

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
