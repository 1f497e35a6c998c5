"""What every kind of run reports: why it ended, and a record of each step."""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# A history prints this many records at each end.
SHOWN_RECORDS = 6


class Status(enum.StrEnum):
    """Why a run ended. Each member equals its name as a lower-case string.

    A run has converged as `TARGET_REACHED` or `MINIMUM_REACHED`, and otherwise ends as `STALLED`,
    `OUT_OF_STEPS`, `SOLVER_FAILURE`, `DIVERGED` or `INTERRUPTED`. Only linear iterations end in a
    `BREAKDOWN`, and only they and `invert_waveforms` as `COMPLETED`. A result's `message` explains
    its status.
    """

    TARGET_REACHED = "target_reached"
    STALLED = "stalled"
    OUT_OF_STEPS = "out_of_steps"
    SOLVER_FAILURE = "solver_failure"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"
    COMPLETED = "completed"
    BREAKDOWN = "breakdown"
    MINIMUM_REACHED = "minimum_reached"


class Record(NamedTuple):
    """One row of a run's history.

    Attributes:
        step: counted over all stages. Step 0 is the start.
        solves: right-hand sides solved so far.
        chi2: the mean squared normalized residual, which is about 1 at the noise level. It is NaN
            where the method has not measured it.
        exact: whether `chi2` covers all the data. Otherwise it is an estimate.
        sample_size: the source columns that the step fitted.
        regularization_weight: the weight that the step used.
        stage: which of several problems the step fitted. Each stage has a record for its start.
    """

    step: int
    solves: int
    chi2: float
    exact: bool
    sample_size: int | None
    regularization_weight: float | None
    stage: int = 0

    def __str__(self) -> str:
        return self.summary("chi²")

    def summary(self, measure: str) -> str:
        value = f"{'' if self.exact else 'about '}{self.chi2:.4g}"
        fit = "not measured" if math.isnan(self.chi2) else value
        counts = (self.step, "step"), (self.solves, "solve")
        steps, solves = (f"{count:,} {word}{'s' * (count != 1)}" for count, word in counts)
        return f"{measure} {fit} after {steps} and {solves}"


class History(tuple[Record, ...]):
    """A run's records. It prints as a table, and `pandas.DataFrame(history)` takes it."""

    def __repr__(self) -> str:
        rows: list[Sequence[object]] = list(self)
        if len(rows) > 2 * SHOWN_RECORDS + 1:
            rows[SHOWN_RECORDS:-SHOWN_RECORDS] = [["..."] * len(Record._fields)]
        return text_table([Record._fields, *rows])


def text_table(rows: Sequence[Iterable[object]]) -> str:
    """Rows of words and numbers in aligned columns."""
    formats = {int: "{:,}", float: "{:.4g}", type(None): "-"}
    cells = [[formats.get(type(value), "{}").format(value) for value in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
    )
