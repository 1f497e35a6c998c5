"""What a result says of its run beyond the status: only what applies to that run."""

import math
from collections.abc import Iterator, Sequence

from jaxtyping import PyTree

from jaxinv.optimizers.descent import AbstractDescent
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.method import AbstractMethod
from jaxinv.optimizers.optimizer import AbstractOptimizer
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import Smoothness, TotalVariation
from jaxinv.problem.transforms import share_at_bounds
from jaxinv.status import Record, Status
from jaxinv.stochastic.saa import SAA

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
        yield from _stall_causes(problem, method, history, target)
    if status == Status.MINIMUM_REACHED and isinstance(_optimizer(method), AbstractDescent):
        yield "That is judged by progress, which badly scaled parameters can fake."
    is_settled = status in (Status.STALLED, Status.MINIMUM_REACHED)
    if is_settled and (share := share_at_bounds(problem.transform, params)):
        yield f"{100 * share:.3g}% of the model is at its bounds, which may be too tight."
    if status == Status.MINIMUM_REACHED and target > 0:
        yield "Its chi² is above the target: try a lower regularization_weight, or check the noise."
    if _fits_omitted_noise(stages, history, target, status):
        yield OMITTED_NOISE
    if len(stages) > 1:
        yield _stages(len(stages), last.stage)


def _fits_omitted_noise(
    stages: Sequence[Problem], history: Sequence[Record], target: float, status: Status
) -> bool:
    """A target far from 1 may be meant for the raw residual, unless the start meets it."""
    for number, problem in enumerate(stages[: history[-1].stage + 1]):
        records = [record for record in history if record.stage == number]
        is_last = number == history[-1].stage
        fits = status == Status.TARGET_REACHED if is_last else records[-1].chi2 <= target
        if fits and not problem.has_noise and (len(records) == 1 or 0.5 <= target <= 5):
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


def _optimizer(method: AbstractMethod) -> object:
    return method if isinstance(method, AbstractOptimizer) else getattr(method, "optimizer", None)


def _stall_causes(
    problem: Problem, method: AbstractMethod, history: Sequence[Record], target: float
) -> Iterator[str]:
    last, optimizer = history[-1], _optimizer(method)
    first = next(record for record in history if record.stage == last.stage)
    is_stuck = last.chi2 > max(0.9 * first.chi2, 100 * target) and target > 0
    if is_stuck:
        yield "It hardly fell at all: the start may be too far off for the data to respond."
    if target == 0 and problem.regularization_weight is None:
        yield "A target of 0 asks for that."
    if isinstance(method, SAA) and (last.sample_size or 0) < problem.rank:
        yield "The fixed sample may be used up: draw a larger one, or use ji.Adaptive."
    elif problem.regularization_weight is not None:
        is_own = not isinstance(problem.regularizer, Smoothness | TotalVariation)
        yield "No minimum was found for the given weight." + " Is the regularizer smooth?" * is_own
    if problem.regularization_weight and target > 0:
        yield "That regularization_weight may be too high for the data to fit."
    if problem.transform is None and problem.forward.has_positive_model:
        yield "With no transform, steps stop where the model nears zero: try ji.Log()."
    if isinstance(optimizer, GaussNewton) and optimizer.cg_steps is not None:
        yield f"cg_steps={optimizer.cg_steps} may be too few."
    if isinstance(optimizer, AbstractDescent):
        yield "ji.GaussNewton() may get further."
    if target > 0 and not problem.has_noise:
        yield "The problem was given no noise, which defaulted to 1."
    elif target > 0 and math.isfinite(last.chi2) and not is_stuck:
        yield (
            f"Noise {math.sqrt(last.chi2 / target):.3g} times as large as stated would explain the "
            "misfit, and so might a coarse grid or a local minimum."
        )
