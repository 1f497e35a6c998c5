"""What a result says of its run beyond the status: only what applies to that run."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxinv.optimizers.descent import AbstractDescent
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.problem.problem import Problem
from jaxinv.problem.transforms import Bounded
from jaxinv.status import Record, Status
from jaxinv.stochastic.saa import SAA
from jaxinv.trees import holds_floats

DEFAULT_TARGET = 1.2
SATURATED = 2.5  # a parameter of `Bounded` that puts its cell within 1% of a bound
OMITTED_NOISE = (
    "But the problem was given no noise, which defaulted to 1, so this fit may mean nothing. Pass "
    "noise=, the data's standard deviation, or noise=1 if they are already divided by it."
)


def notes(
    stages: Sequence[Problem],
    method: AbstractMethod,
    params: PyTree,
    history: Sequence[Record],
    target: float,
    status: Status,
) -> Iterator[str]:
    last = history[-1]
    problem = stages[last.stage]
    if status == Status.STALLED:
        yield from _stall_causes(problem, method, params, last, target)
    if status == Status.MINIMUM_REACHED and target > 0:
        yield "Its chi² is above the target: a lower regularization_weight would fit more closely."
    if _fits_omitted_noise(stages, history, target, status):
        yield OMITTED_NOISE
    if len(stages) > 1:
        yield _stages(len(stages), last.stage)


def _fits_omitted_noise(
    stages: Sequence[Problem], history: Sequence[Record], target: float, status: Status
) -> bool:
    """A target of one's own may be meant for the raw residual, unless the start meets it."""
    for number, problem in enumerate(stages[: history[-1].stage + 1]):
        records = [record for record in history if record.stage == number]
        is_last = number == history[-1].stage
        fits = status == Status.TARGET_REACHED if is_last else records[-1].chi2 <= target
        if fits and not problem.has_noise and (len(records) == 1 or target == DEFAULT_TARGET):
            return True
    return False


def _stages(count: int, stage: int) -> str:
    if not stage:
        return f"The run ended in the first of {count} stages, and has seen no other's data."
    later = ", and has seen no later one's" if stage + 1 < count else ""
    return (
        f"Stages are fitted in turn, not jointly: the status and chi² hold only for "
        f"{'stage ' + str(stage + 1) if later else 'the last'} of {count} stages. The model need "
        f"not fit an earlier stage's data any more{later}; stage.chi2(result.params) tells."
    )


def _stall_causes(
    problem: Problem, method: AbstractMethod, params: PyTree, last: Record, target: float
) -> Iterator[str]:
    if target == 0:
        yield "A target of 0 asks for that."
    if isinstance(method, SAA) and (last.sample_size or 0) < problem.rank:
        yield "The fixed sample may be used up: draw a larger one, or use ji.Adaptive."
    elif problem.regularization_weight is not None:
        yield "No minimum was confirmed for the given weight. Is the regularizer smooth?"
    if problem.regularization_weight and target > 0:
        yield "That regularization_weight may be too high for the data to fit."
    if problem.transform is None and problem.forward.has_positive_model:
        yield "With no transform, steps stop where the model nears zero: try ji.Log()."
    if count := _saturated(problem, params):
        yield f"{count:,} of the parameters are at their bounds, which may be too tight."

    optimizer = method if isinstance(method, AbstractOptimizer) else getattr(method, "optimizer", 0)
    if isinstance(optimizer, GaussNewton) and optimizer.cg_steps is not None:
        yield f"cg_steps={optimizer.cg_steps} may be too few."
    if isinstance(optimizer, AbstractDescent):
        yield "ji.GaussNewton() may get further."
    if target > 0 and not problem.has_noise:
        yield "The problem was given no noise, which defaulted to 1."
    elif target > 0 and math.isfinite(last.chi2):
        yield (
            f"Noise {math.sqrt(last.chi2 / target):.3g} times as large as stated would explain the "
            "misfit, and so might a coarse grid or a local minimum."
        )


def _saturated(problem: Problem, params: PyTree) -> int:
    parts = jax.tree.leaves(problem.transform, is_leaf=lambda part: isinstance(part, Bounded))
    if not any(isinstance(part, Bounded) for part in parts):
        return 0
    arrays = filter(holds_floats, jax.tree.leaves(params))
    return sum(int(np.count_nonzero(np.abs(array) > SATURATED)) for array in arrays)
