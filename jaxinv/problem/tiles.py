"""One survey in tiles, each with its own mesh, so that its memory grows only with its size."""

from collections.abc import Callable, Sequence

import equinox as eqx
from jaxtyping import PyTree

from jaxinv.problem.joint import Joint
from jaxinv.problem.problem import Problem
from jaxinv.problem.sample import Sample
from jaxinv.trees import replaced


class Restricted(eqx.Module):
    """A transform of a few linear functions of the parameters. An explicit Jacobian is in those."""

    restrict: Callable[[PyTree], PyTree]
    transform: Callable[[PyTree], PyTree]

    def __call__(self, params: PyTree) -> PyTree:
        return self.transform(self.restrict(params))


class Tiles(Joint):
    """Parts that share one χ², the mean over all their data. Only `Occam` aims at that."""

    def __init__(self, problems: Sequence[Problem], regularizer: PyTree) -> None:
        super().__init__(problems, regularizer=regularizer)

    @property
    def exact(self) -> Sample:
        return tuple(replaced(part, is_tile=True) for part in super().exact)
