"""What a waveform inversion returns."""

import dataclasses

import numpy as np

from jaxinv.run.result import Result
from jaxinv.status import Status

FITTED = 1.5  # times the target, which leaves room for an estimate's error
_MESSAGES = {
    Status.COMPLETED: "All the sweeps are done.",
    Status.OUT_OF_STEPS: "max_solves ended the sweeps. Raise it, or go on from result.velocity.",
    Status.INTERRUPTED: "It was stopped. Resume its checkpoint, or go on from result.velocity.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WaveformResult(Result):
    """The `Result` of `invert_waveforms`, whose `model` is the squared slowness.

    After the last sweep its status is `completed`, and `chi2` covers all the frequencies.

    Attributes:
        frequencies: those that were inverted, lowest first.
        part_chi2: the χ² at each of them, from a fresh sample. Empty if the run ended early.
    """

    frequencies: tuple[float, ...] = ()

    @property
    def velocity(self) -> np.ndarray:
        """The inverted velocity, in the shape and the unit of the starting one."""
        return np.asarray(self.model) ** -0.5

    @property
    def converged(self) -> bool:
        """Whether all the sweeps were done. `part_chi2` tells how well the data fit."""
        return self.status == Status.COMPLETED

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        if self.status not in _MESSAGES:
            return super().message
        sentences = [_MESSAGES[self.status]]
        if not self.converged:
            return sentences[0]
        sentences += self.notes
        if not self.target:
            sentences.append("With no noise or no target given, the fit is not judged.")
        elif (missed := np.greater(self.part_chi2, FITTED * self.target)).any():
            worst = int(np.argmax(self.part_chi2))
            sentences.append(
                f"{missed.sum()} of {missed.size} frequencies are not fitted to the noise: chi² is "
                f"{self.part_chi2[worst]:.3g} at {self.frequencies[worst]:g} Hz. More sweeps may "
                "help, unless the cause is a coarse grid, an understated noise or cycle skipping."
            )
        return " ".join(sentences)

    def __repr__(self) -> str:
        span = f"velocity {self.velocity.min():.4g} to {self.velocity.max():.4g}"
        return f"WaveformResult({self.status}: {self.history[-1]}, {span})\n{self.message}"
