"""The iterates of a linear solver, as a path along which a step can be shortened."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

# The iterates after 1, 2, 4, ... steps are kept, and the last.
CORNERS = 10


class Step(NamedTuple):
    weights: np.ndarray  # of the path's corners
    size: float
    decrease: float  # of the quadratic model
    is_cut: bool


class Path(NamedTuple):
    """A polygon from zero through the iterates. The model's minimum along a side is at its end."""

    sizes: np.ndarray
    decreases: np.ndarray
    corners: int  # Later entries are unused.

    def within(self, radius: float) -> Step:
        weights, outside = np.zeros(len(self.sizes)), np.flatnonzero(self.sizes > radius)
        end = int(outside[0]) if len(outside) else self.corners - 1
        size, decrease = float(self.sizes[end]), float(self.decreases[end])
        if size <= radius:
            weights[end] = 1
            return Step(weights, size, decrease, False)
        inner, gained = (self.sizes[end - 1], self.decreases[end - 1]) if end else (0.0, 0.0)
        left = (size - radius) / (size - inner)
        weights[end - 1], weights[end] = left * (end > 0), 1 - left
        return Step(weights, radius, float(decrease - (decrease - gained) * left**2), True)


class Direction(NamedTuple):
    """Iterates in flattened parameters. Rows beyond the last iterate are zero."""

    steps: Float[Array | np.ndarray, "corners params"]
    sizes: Array | np.ndarray  # in the maximum norm
    decreases: Array | np.ndarray  # of the quadratic model
    curvature: Array | float  # of the regularizer along the last, without its weight
    iterations: Array | int  # each took one tangent and one adjoint product

    @property
    def path(self) -> Path:
        sizes, decreases = (np.asarray(each, float) for each in (self.sizes, self.decreases))
        return Path(sizes, decreases, corner_count(int(self.iterations)))

    @property
    def decrease(self) -> float:
        """At the last iterate. It is NaN if a solve failed."""
        path = self.path
        return float(path.decreases[path.corners - 1])

    def vector(self, step: Step) -> Float[np.ndarray, " params"]:
        return step.weights @ np.asarray(self.steps)


def corner_count(iterations: int) -> int:
    return min((iterations - 1).bit_length() + 1, CORNERS)
