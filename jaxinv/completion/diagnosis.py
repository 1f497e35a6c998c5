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
        singular_values: divided by the largest, in falling order.
        rtol: the relative error that defines the rank.
        rank: the least rank that approximates the matrix to `rtol`, in the Frobenius norm.
        coherence: of the column space and of the row space at that rank. It is 1 if their singular
            vectors are spread evenly, and the side's length over the rank if one is a spike.
        degrees_of_freedom: of a matrix of that rank, as a fraction of the entries. Completion needs
            about twice that fraction to be observed, and more if the coherence is high.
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
    """The numerical rank and coherence of a matrix, which tell whether completion can recover it.

    The coherence of n × rank singular vectors is n/rank times their largest squared row norm. It
    takes one dense SVD.

    Args:
        matrix: of shape (receivers, sources), with no entry missing, such as the scattered data of
            a plausible model.
        completion: the completion in whose domain to look. With `MidpointOffset`, places that hold
            no datum count as zeros, which overstates the rank.
        rtol: the relative error, in the Frobenius norm, that defines the rank.

    Examples:
        >>> ji.completion.diagnose(np.ones((20, 20)))
        Diagnosis(rank 1 of 20 to 0.01, coherence 1 and 1, degrees of freedom 10% of the entries)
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
