"""A problem's Jacobian as the forward model of another, as in Seigel's induced polarization."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PyTree

from jaxinv.forward.model import Assembled, ForwardModel
from jaxinv.linalg.stencil import Stencil
from jaxinv.problem.linearization import Jacobian, Linearization, linear_model
from jaxinv.problem.objective import Maps
from jaxinv.problem.sample import Sample
from jaxinv.solvers.cg import CG
from jaxinv.solvers.jacobi import Jacobi
from jaxinv.trees import flat_size, flatten


def linearized(linearization: Linearization) -> tuple[ForwardModel, Callable[[Array], Array]]:
    """With this forward model and data map, a positive model m has the data J m, in their units.

    It stands for the first of the flattened parameters, and the others do not change.
    """
    here = linearization.here
    point = here.iterate.params, linearization.jacobians, here.sample, here.simulated
    size = flat_size(here.iterate.params)
    # A problem needs a solve, so the model passes through diag(1/m) u = 1.
    forward = ForwardModel(
        Assembled(_Reciprocals(size)),
        np.ones((size, 1)),
        scipy.sparse.eye_array(size, format="csr"),
        solver=CG(preconditioner=Jacobi()),
        reciprocity=False,
    )
    return forward, _Product(linearization.problem.maps, *point)


class _Reciprocals(eqx.Module):
    size: int = eqx.field(static=True)

    def __call__(self, model: PyTree) -> Stencil:
        vector = flatten(model)[0]
        vector = jnp.pad(vector, (0, self.size - len(vector)), constant_values=1e-12)
        return Stencil({(0,): 1 / vector}, symmetric=True)


class _Product(eqx.Module):
    maps: Maps
    params: PyTree
    jacobians: Sequence[Jacobian]
    sample: Sample
    simulated: Sequence[Array]

    def __call__(self, column: Float[Array, "params 1"]) -> Float[Array, " data"]:
        _, push = linear_model(self.maps, self.params, self.jacobians, self.sample, self.simulated)
        pairs = zip(push(column[:, 0]), self.sample, strict=True)
        return jnp.concatenate(
            [change / jnp.where(part.weights > 0, part.weights, 1) for change, part in pairs]
        )
