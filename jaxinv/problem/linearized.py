"""A problem's Jacobian as the forward model of another, as in Seigel's induced polarization."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxinv.forward.simulator import Simulator
from jaxinv.problem.linearization import Jacobian, Linearization, linear_model
from jaxinv.problem.objective import Maps
from jaxinv.problem.sample import Sample
from jaxinv.trees import flat_size


def linearized(
    linearization: Linearization, like: Array
) -> tuple[Simulator, Callable[[Array], Array]]:
    """With this forward model and data map, a model m has the data J m, in their units.

    The model is shaped `like` the first of the parameters, and the others do not change.
    """
    here = linearization.here
    point = here.iterate.params, linearization.jacobians, here.sample, here.simulated
    return Simulator(_flattened, 1, like=like), _Product(linearization.problem.maps, *point)


def _flattened(model: Array, weights: Array) -> Array:
    return weights[0] * model.ravel()


class _Product(eqx.Module):
    maps: Maps
    params: PyTree
    jacobians: Sequence[Jacobian]
    sample: Sample
    simulated: Sequence[Array]

    def __call__(self, column: Float[Array, "cells 1"]) -> Float[Array, " data"]:
        _, push = linear_model(self.maps, self.params, self.jacobians, self.sample, self.simulated)
        step = jnp.pad(column[:, 0], (0, flat_size(self.params) - len(column)))
        pairs = zip(push(step), self.sample, strict=True)
        return jnp.concatenate(
            [change / jnp.where(part.weights > 0, part.weights, 1) for change, part in pairs]
        )
