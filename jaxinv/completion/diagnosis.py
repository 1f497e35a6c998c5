"""Whether a matrix is one that completion can recover."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxinv.completion.low_rank import AbstractCompletion, checked_completion
from jaxinv.validation import HostArray, require_finite, require_fraction


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """A matrix's singular value decay and coherence. `ji.plot.singular_values` draws it.

    Attributes:
        singular_values: as shares of the largest.
        rtol: the relative error that defines the rank.
        rank: the fewest that approximate the matrix to `rtol`, in the Frobenius norm.
        coherence: of the columns' and the rows' space at that rank. It is 1 if their singular
            vectors are spread evenly, and the side's length over the rank if one is a spike.
        degrees_of_freedom: of a matrix of that rank, as a share of the entries. Completion needs
            about twice that share to be given, and more if the coherence is high.
    """

    singular_values: Float[np.ndarray, " values"]
    rtol: float
    rank: int
    coherence: tuple[float, float]
    degrees_of_freedom: float

    def __repr__(self) -> str:
        return (
            f"Diagnosis(rank {self.rank} of {len(self.singular_values)} to {self.rtol:g}, "
            f"coherence {self.coherence[0]:.3g} and {self.coherence[1]:.3g}, "
            f"degrees of freedom {self.degrees_of_freedom:.0%} of the entries)"
        )


def diagnose(
    matrix: HostArray, completion: AbstractCompletion | None = None, *, rtol: float = 0.01
) -> Diagnosis:
    """The rank and coherence of a complete matrix, such as a plausible model's scattered data.

    Args:
        completion: look in its domain. With `MidpointOffset`, places that hold no datum count as
            zeros, which overstates the rank.
        rtol: the relative error that defines the rank.
    """
    if np.ndim(matrix) != 2:
        raise ValueError(f"matrix must have two axes, but has shape {np.shape(matrix)}.")
    require_finite("matrix", matrix)
    require_fraction("rtol", rtol)
    embedded = np.asarray(checked_completion(completion).embed(jnp.asarray(matrix)))
    left, values, right = np.linalg.svd(embedded, full_matrices=False)
    if not values[0]:
        raise ValueError("matrix is zero, and so has no singular vectors.")
    values = values / values[0]
    tails = np.cumsum(values[::-1] ** 2)[::-1]
    rank = int(np.count_nonzero(tails > rtol**2 * tails[0]))

    def coherence(vectors: np.ndarray) -> float:
        return float(len(vectors) / rank * np.sum(np.abs(vectors[:, :rank]) ** 2, axis=1).max())

    freedom = rank * (sum(embedded.shape) - rank) / np.size(matrix)
    return Diagnosis(values, rtol, rank, (coherence(left), coherence(right.T)), freedom)
