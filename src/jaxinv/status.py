"""What every kind of run reports: why it ended, and a record of each step."""

import enum
from typing import NamedTuple


class Status(enum.StrEnum):
    """Why a run ended. Only linear iterations end as `completed` or in a `breakdown`."""

    TARGET_REACHED = "target_reached"
    STALLED = "stalled"
    OUT_OF_STEPS = "out_of_steps"
    SOLVER_FAILURE = "solver_failure"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"
    COMPLETED = "completed"
    BREAKDOWN = "breakdown"


class Record(NamedTuple):
    """One row of a run's history. Step 0 is the start.

    Attributes:
        solves: right-hand sides solved so far.
        misfit: the mean squared normalized residual, which is about 1 at the noise level.
        exact: whether `misfit` covers all the data. Otherwise it is an estimate.
        sample_size: the source columns that the step fitted.
        regularization_weight: the weight that the step used.
        stage: which of several problems the step fitted. Each stage has a record for its start.
    """

    step: int
    solves: int
    misfit: float
    exact: bool
    sample_size: int | None
    regularization_weight: float | None
    stage: int = 0
