"""The Gauss-Newton steps of `invert_waveforms`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.second_order import State
from jaxinv.optimizers.smoothers import DepthWeighting
from jaxinv.optimizers.subproblem import Subproblem
from jaxinv.physics.acoustic.helmholtz import Helmholtz
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.sample import Sample, SketchedData
from jaxinv.trees import replaced, to_device


class WaveformSteps(GaussNewton):
    """`GaussNewton` whose settings follow the stage's frequency and the sample's misfit.

    The penalty's weight is the problem's times χ², as in multiplicative regularization. So it
    needs no noise level, and data that the model cannot explain count as noise.
    """

    spreading: Array = eqx.field(kw_only=True)  # the diagonal preconditioner
    # No step is taken on a sample that is fitted this well. Unlike the run's target, it needs no
    # stopping test, which would cost more than the stage.
    discrepancy: float = eqx.field(static=True, kw_only=True)
    # A higher frequency waits while it is unexplained, as it would pull toward the wrong cycle.
    lowest_frequency: float = eqx.field(static=True, kw_only=True)

    def begin(self, problem: AbstractProblem, params: PyTree) -> State:
        forward = problem.parts[0].forward
        smooth = DepthWeighting(
            forward.grid, length=forward.smoothing_length(problem.model(params))
        )
        weighted = replaced(smooth, root_weights=to_device(np.sqrt(self.spreading)))
        return GaussNewton.begin(replaced(self, preconditioner=weighted), problem, params)

    def move(self, state: State, target: float, again: bool) -> State:
        forward = state.problem.parts[0].forward
        assert isinstance(forward, Helmholtz)
        is_higher = float(forward.frequency) > self.lowest_frequency
        waits = is_higher and is_unexplained(state.sample, state.chi2)
        if waits or state.chi2 <= self.discrepancy:
            return state.replace(solves=0)
        return super().move(state, target, again)

    def subproblem(self, state: State, target: float) -> Subproblem:
        weight = state.problem.regularization_weight
        assert weight is not None
        return super().subproblem(state.replace(weight=weight.item() * state.chi2), target)


def is_unexplained(sample: Sample, chi2: float) -> bool:
    """Whether the residual is larger than the data, as it is when phases are over 60° off."""
    return chi2 > float(_chi2_of_zeros(*sample))


@filter_jit
def _chi2_of_zeros(sample: SketchedData) -> Array:
    plain = replaced(sample, expand=None, estimates_spectrum=False)
    return plain.summary(0 * sample.observed)[1]
