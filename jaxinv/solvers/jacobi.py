"""The diagonal preconditioner."""

import jax.numpy as jnp
import numpy as np

from jaxinv.linalg.operator import AbstractMatrix, AbstractOperator, Diagonal
from jaxinv.linalg.segments import segment_sum
from jaxinv.solvers.solver import AbstractPreconditioner


class Jacobi(AbstractPreconditioner):
    """The Jacobi preconditioner M = diag(A), for a `SparseMatrix` or a `Stencil`, on any device.

    It costs O(n), and makes up for contrasts and for cells of unequal size. The steps still grow as
    1/h, for cells of width h.

    Examples:
        >>> A = ji.SparseMatrix([0, 1, 2], [0, 1, 2], [1.0, 1e3, 1e6], size=3)
        >>> int(ji.solve(A, np.ones(3), solver=ji.CG(preconditioner=ji.Jacobi())).steps)
        1
    """

    def set_up(self, operator: AbstractOperator) -> AbstractOperator:
        if not isinstance(operator, AbstractMatrix):
            raise TypeError(
                "Jacobi needs the matrix as a ji.SparseMatrix or a ji.Stencil, not as a function. "
                "In a ForwardModel, pass ji.Assembled(lambda model: ...) as the operator."
            )
        rows, columns, values = operator.entries()
        own = np.flatnonzero(rows == columns)
        diagonal = segment_sum(jnp.asarray(values)[own], rows[own], operator.size)
        return Diagonal(1 / jnp.where(diagonal == 0, 1, diagonal))
