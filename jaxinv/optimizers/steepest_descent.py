"""Preconditioned steepest descent."""

import numpy as np
from jaxtyping import PyTree

from jaxinv.optimizers.descent import AbstractDescent, LocalModel
from jaxinv.optimizers.first_order import Vector
from jaxinv.trees import to_device


class SteepestDescent(AbstractDescent):
    """Steps along the preconditioned gradient, with a line search. A trial costs 2 k solves.

    Args:
        chunk_size: the sources whose fields are held at a time.
        min_progress: three steps in a row that gain less than this share count as a stall.
            Under `TotalVariation` with a given weight, a tenth of it applies.
        preconditioner: as for `GaussNewton`.
    """

    def direction(self, here: LocalModel, memory: PyTree) -> tuple[Vector, PyTree]:
        # Hope for somewhat more than the last step gained, so that steps can grow again.
        gain = here.value / 2 if here.last is None else min(2 * here.last.gain, here.value / 2)
        uphill = np.asarray(here.precondition(here.gradient))
        slope = float(np.asarray(here.gradient, float) @ uphill)
        return to_device(-(2 * gain / slope if slope else 0) * uphill), None
