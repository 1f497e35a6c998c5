"""A forward model at one model, and its derivative: all that a method's step knows of physics."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxinv.forward.cost import Cost


class AbstractDerivative(eqx.Module):
    """The derivative of a simulation's data with respect to the model."""

    @abstractmethod
    def linear_map(self) -> Callable[[Array], Array]:
        """From a change in the flattened model to the change in the data. JAX can transpose it."""


class AbstractPrepared(eqx.Module):
    """A forward model at one model, with the set-up that all simulations there share.

    A `mix` is a matrix W, a vector of the numbers of some sources, or None for every source. A
    number past the end stands for a column of zeros.
    """

    model: PyTree

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @property
    def held_columns(self) -> float:
        """The most columns whose fields it keeps. Each derivative simulates a wider mix again."""
        return math.inf

    @abstractmethod
    def predict(self, mix: Array | None) -> Array:
        """The data F(m) W in bounded memory, differentiable to any order."""

    @abstractmethod
    def simulate(self, mix: Array | None) -> "Simulation":
        """The data, with the fields that their derivative needs."""

    @abstractmethod
    def derivative(
        self, simulation: "Simulation", mix: Array | None, by_reciprocity: bool
    ) -> AbstractDerivative:
        """By reciprocity, it solves for the receivers' fields now, and its products take none."""

    def mixed_derivative(self, simulation: "Simulation", receivers: Array) -> AbstractDerivative:
        """That of Vᵀ F for a mix V of the receivers, from one solve for each column of V."""
        raise NotImplementedError("A black box has no receivers' fields.")


class Simulation(NamedTuple):
    """It does not hold the set-up, which would be copied on its way out of a compiled program."""

    data: Array
    fields: PyTree


class MatrixRequest(NamedTuple):
    """Asks for the transposed Jacobian of `residual(F(transform(params)))`, where F gave `data`."""

    transform: Callable[[PyTree], PyTree]
    params: PyTree
    residual: Callable[[Array], Array]
    data: Array
    data_count: int  # of the residuals, where a complex one counts once
    mapping_work: int  # the multiplications in `residual`
    products: float  # The matrix must pay within so many. Infinity demands it.
