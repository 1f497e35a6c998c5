"""What a result says of its run beyond the status: only what applies to that run."""

import math
from collections.abc import Iterator, Sequence

from jaxinv.optimizers.method import AbstractMethod, Report
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import as_sum
from jaxinv.problem.transforms import share_at_bounds
from jaxinv.status import Record, Status
from jaxinv.trees import flat_size

OMITTED_NOISE = (
    "But the problem was given no noise, which defaulted to 1, so this fit may mean nothing. Pass "
    "noise=, the data's standard deviation, or noise=1 if they are already divided by it."
)
LARGE_NOISE = (
    "But the start already fits far within the noise. noise= is an absolute deviation: for a "
    "relative error, pass it times abs(data)."
)
LEAST_CHI2 = 1e-3  # Noise of the stated size cannot give less.


def notes(
    stages: Sequence[AbstractProblem],
    method: AbstractMethod,
    report: Report,
    history: Sequence[Record],
    target: float,
    status: Status,
) -> Iterator[str]:
    last = history[-1]
    problem = stages[last.stage]
    yield from method.advice(problem, status, last)
    if report.noise is not None:
        unit = " times the given one" * _has_noise(problem)
        yield f"Cross-validation chose the weight, and puts the noise at {report.noise:.3g}{unit}."
    elif status == Status.STALLED:
        yield from _stall_causes(problem, history, target)
        if flat_size(report.params) == 1 and problem.parts[0].parameter_grid is not None:
            yield "The start is one number, so only a constant was fitted. Give it a value a cell."
    if report.outliers:
        yield (
            f"{100 * report.outliers:.2g}% of the data count as outliers. If you expect fewer, "
            "they hold a signal that is not fitted: lower the target."
        )
    fewest = min(int(part.count) for part in problem.exact)
    has_parts = len(problem.parts) > 1 and not problem.exact[0].is_tile
    if has_parts and 0 < target < 1 + math.sqrt(2 / fewest):
        yield (
            f"A part has only {fewest} data, so even the truth may miss the target there, and "
            "fitting it then harms the model. Consider a larger noise for that part."
        )
    if has_parts and len(report.part_chi2) > 1 and status != Status.TARGET_REACHED:
        yield f"The parts' chi² are {', '.join(f'{each:.3g}' for each in report.part_chi2)}."
    if status in (Status.STALLED, Status.MINIMUM_REACHED):
        share = max(share_at_bounds(part.transform, report.params) for part in problem.parts)
        if share:
            yield f"{100 * share:.3g}% of the model is at its bounds, which may be too tight."
    if status == Status.MINIMUM_REACHED and target > 0:
        yield "Its chi² is above the target: try a lower regularization_weight, or check the noise."
    if _fits_omitted_noise(stages, history, target, status):
        yield OMITTED_NOISE
    elif len(history) == 1 and _has_noise(problem) and last.chi2 < min(LEAST_CHI2, target):
        yield LARGE_NOISE
    if len(stages) > 1:
        yield _stages(len(stages), last.stage)


def _fits_omitted_noise(
    stages: Sequence[AbstractProblem], history: Sequence[Record], target: float, status: Status
) -> bool:
    """A target far from 1 may be meant for the raw residual, unless the start meets it."""
    for number, problem in enumerate(stages[: history[-1].stage + 1]):
        records = [record for record in history if record.stage == number]
        is_last = number == history[-1].stage
        fits = status == Status.TARGET_REACHED if is_last else records[-1].chi2 <= target
        if fits and not _has_noise(problem) and (len(records) == 1 or 0.5 <= target <= 5):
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


def _has_noise(problem: AbstractProblem) -> bool:
    return all(part.has_noise for part in problem.parts)


def _stall_causes(
    problem: AbstractProblem, history: Sequence[Record], target: float
) -> Iterator[str]:
    last = history[-1]
    first = next(record for record in history if record.stage == last.stage)
    is_stuck = last.chi2 > max(0.9 * first.chi2, 100 * target) and target > 0
    if is_stuck:
        yield "It hardly fell at all: the start may be too far off for the data to respond."
    if target == 0 and problem.regularization_weight is None:
        yield "A target of 0 asks for that."
    if problem.regularization_weight is not None and last.sample_size in (None, problem.rank):
        terms = as_sum(problem.regularizer).terms
        is_own = any(term.penalty is not term.function for term in terms)
        yield "No minimum was found for the given weight." + " Is the regularizer smooth?" * is_own
        yield "If the entries of one array differ widely in their units, put them in separate ones."
    if problem.regularization_weight and target > 0:
        yield "That regularization_weight may be too high for the data to fit."
    if any(part.transform is None and part.forward.has_positive_model for part in problem.parts):
        yield "With no transform, steps stop where the model nears zero: try ji.Log()."
    if target > 0 and not _has_noise(problem):
        yield "The problem was given no noise, which defaulted to 1."
    elif target > 0 and math.isfinite(last.chi2) and not is_stuck:
        yield (
            f"Noise {math.sqrt(last.chi2 / target):.3g} times as large as stated would explain the "
            "misfit, and so might outliers, a coarse grid or a local minimum."
        )
    is_complex = any(part.observations.data.dtype.kind == "c" for part in problem.parts)
    if is_complex and 0 < 10 * target < last.chi2:
        yield "If the data's time goes as exp(+iωt), built-in physics needs their conjugate."
