"""Stochastic variance-reduced gradients."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.archive import filled
from jaxinv.optimizers.cooling import is_cooled
from jaxinv.optimizers.first_order import Vector, slope_at
from jaxinv.optimizers.method import Key, Report
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.problem.iterate import Iterate
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import Sum, Term, as_sum
from jaxinv.problem.sample import Misfit, Sample
from jaxinv.stochastic.epochs import AbstractEpochs
from jaxinv.stochastic.resampling import State
from jaxinv.stochastic.sampling import Sketches, draw_sample
from jaxinv.stochastic.stopping import StoppingTest
from jaxinv.trees import flat_size, flatten, replaced, to_device


class _Snapshot(NamedTuple):
    iterate: Iterate
    gradient: Vector  # of the exact misfit


class _Linear(eqx.Module):
    slope: Vector
    origin: PyTree

    def __call__(self, params: PyTree) -> Array:
        return self.slope @ (flatten(params)[0] - flatten(self.origin)[0])


class SVRG(AbstractEpochs):
    """`SA` with Johnson and Zhang's control variate, so that steps need not shrink to converge.

    Each epoch starts with the exact gradient ∇φ(m̃), for 2 `problem.rank` solves. A step then
    minimizes the sample's objective plus ⟨∇φ(m̃) − ∇φ_W(m̃), m⟩, for 2 k solves more than `SA`
    takes. Its gradient is unbiased, and its variance vanishes as m nears m̃. A regularizer needs
    a given `regularization_weight`.

    Args:
        sketch: as for `SA`, like `optimizer`, `average` and `test`.
        epoch: the steps between exact gradients; by default the rank over the sketch's size.
    """

    def __init__(
        self,
        sketch: Sketches,
        optimizer: OptimizerLike | None = None,
        *,
        epoch: int | None = None,
        average: bool = False,
        test: StoppingTest | None = None,
    ) -> None:
        super().__init__(sketch, optimizer, epoch, average, test)

    def posed(self, problem: AbstractProblem, start: PyTree) -> AbstractProblem:
        if is_cooled(problem := super().posed(problem, start)):
            raise ValueError(
                "SVRG needs one objective throughout, so it cannot choose the regularization "
                "weight. Give the problem a regularization_weight, or use ji.Adaptive."
            )
        return problem

    def begin(self, problem: AbstractProblem, params: PyTree, key: Key) -> State:
        return super().begin(_tilted(problem, params, np.zeros(flat_size(params))), params, key)

    def snapshot(self, problem: AbstractProblem, iterate: Iterate) -> tuple[PyTree, Misfit, int]:
        misfit, slope = slope_at(problem, iterate, problem.exact)
        return _Snapshot(iterate, slope.of_misfit), misfit, slope.solves

    def sample(self, problem: AbstractProblem, state: State, key: Key) -> Sample:
        return draw_sample(problem, self.sketch, key)

    def move(
        self, problem: AbstractProblem, state: State, sample: Sample, target: float
    ) -> tuple[State, Report]:
        (reference, gradient), params = state.snapshot, state.inner.iterate.params
        sampled = slope_at(problem, reference, tuple(part.one_sided for part in sample))[1]
        tilted = _tilted(problem, params, np.subtract(gradient, sampled.of_misfit))
        iterate = Iterate(tilted, params)
        iterate.prepared = state.inner.iterate.prepared  # The models are the same.
        # What was measured holds for another objective.
        inner = state.inner.replace(iterate=iterate, measured=None)
        state, outcome = super().move(tilted, state._replace(inner=inner), sample, target)
        weight = problem.regularization_weight
        return state, outcome._replace(
            solves=outcome.solves + sampled.solves,
            regularization_weight=None if weight is None else weight.item(),
        )

    def save(self, problem: AbstractProblem, state: PyTree) -> dict[str, PyTree]:
        snapshot = state.snapshot and (state.snapshot.iterate.params, state.snapshot.gradient)
        return super().save(problem, state._replace(snapshot=snapshot))

    def restore(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key, saved: PyTree
    ) -> State:
        level = _tilted(problem, params, np.zeros(flat_size(params)))
        state = super().restore(level, params, target, key, saved)
        if saved["snapshot"] is None:
            return state
        reference = Iterate(problem, filled(params, saved["snapshot"][0]))
        return state._replace(snapshot=_Snapshot(reference, state.snapshot[1]))


def _tilted(problem: AbstractProblem, params: PyTree, slope: np.ndarray) -> AbstractProblem:
    """With a linear term that vanishes at `params`, in a regularizer whose weight is 1."""
    weight = problem.regularization_weight
    penalty = as_sum(problem.regularizer) * (0.0 if weight is None else weight.item())
    terms = *penalty.terms, Term(_Linear(to_device(slope), params))
    return replaced(problem, regularizer=Sum(terms), regularization_weight=to_device(1.0))
