"""The Gauss-Newton steps of `invert_waveforms`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.second_order import State
from jaxinv.optimizers.smoothers import DepthWeighting
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.problem.objective import AbstractProblem
from jaxinv.trees import replaced, to_device


class WaveformSteps(GaussNewton):
    """`GaussNewton` whose settings follow the stage's frequency and the sample's misfit.

    The penalty's weight is the problem's times chi², as in multiplicative regularization. So it
    needs no noise level, and data that the model cannot explain count as noise.
    """

    spreading: Array = eqx.field(kw_only=True)  # the diagonal preconditioner
    # No step is taken on a sample that is fitted this well. Unlike the run's target, it needs no
    # stopping test, which would cost more than the stage.
    discrepancy: float = eqx.field(static=True, kw_only=True)

    def begin(self, problem: AbstractProblem, params: PyTree) -> State:
        forward = problem.parts[0].forward
        smooth = DepthWeighting(
            forward.grid, length=forward.smoothing_length(problem.model(params))
        )
        weighted = replaced(smooth, root_weights=to_device(np.sqrt(self.spreading)))
        return GaussNewton.begin(replaced(self, preconditioner=weighted), problem, params)

    def move(self, state: State, target: float, again: bool) -> State:
        if state.chi2 <= self.discrepancy:
            return state.replace(solves=0)
        return super().move(state, target, again)

    def subproblem(self, state: State, target: float) -> Subproblem:
        weight = state.problem.regularization_weight
        assert weight is not None
        return super().subproblem(state.replace(weight=weight.item() * state.chi2), target)
