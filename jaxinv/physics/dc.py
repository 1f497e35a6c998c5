"""Direct-current resistivity in a closed box."""

from typing import ClassVar

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.stencil import Stencil
from jaxinv.mesh.finite_volumes import diffusion_stencil
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.mesh.interpolation import interpolation_matrix
from jaxinv.physics.conductivity import check_conductivity, guard_conductivity
from jaxinv.solvers.cg import CG
from jaxinv.solvers.default import default_solver
from jaxinv.solvers.multigrid import Multigrid
from jaxinv.validation import HostArray

# Multiplications an unknown. Up to here, a factorization is repaid by about a hundred columns.
MOST_DIRECT_WORK = 25_000


class DCResistivity(AbstractForwardModel[Grid]):
    """−div(σ grad u) = δ_a − δ_b with insulating walls, in 2-D or 3-D. The model is σ.

    The equation fixes u only up to a constant, and the data do not depend on it. `fields` returns
    the solution that is zero at the middle node.

    Args:
        grid: the cells that hold σ.
        sources: (a, b), where unit current enters and leaves: two arrays (sources, ndim).
        receivers: positions (receivers, ndim), which record u minus its mean over them; or a
            tuple (m, n) of two such arrays, which records u_m − u_n.
        solver: by default `NestedDissection()`. In 3-D, beyond about 26³ cells or on a GPU or TPU,
            it is `CG(preconditioner=Multigrid())`.
        reciprocity: as for `ForwardModel`, like `devices`.
    """

    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        grid: Grid,
        sources: HostArray,
        receivers: HostArray,
        *,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        require_grid(grid)
        if grid.ndim not in (2, 3):
            raise ValueError(f"grid must be 2-D or 3-D, but has shape {grid.shape}.")
        corners = 2**grid.ndim
        if isinstance(receivers, tuple):
            sensors = SparseProbes(_dipoles("receivers", grid, receivers), per_probe=2 * corners)
        else:
            points = interpolation_matrix("receivers", grid, receivers)
            if np.shape(receivers)[0] == 1:
                raise ValueError("One point receiver records only zeros. Add more, or pass (m, n).")
            sensors = SparseProbes(points, centered=True, per_probe=corners)
        if solver is None:
            solver = default_solver(grid.ndim, CG(preconditioner=Multigrid()), MOST_DIRECT_WORK)
        dipoles = SparseProbes(_dipoles("sources", grid, sources), per_probe=2 * corners)
        matrix = _GroundedMatrix(grid)
        self.equations = Equations(matrix, dipoles, sensors, solver, reciprocity, devices)
        self.grid = grid

    def check_model(self, model: PyTree) -> None:
        check_conductivity(self.grid, model)


class _GroundedMatrix(eqx.Module):
    """The Neumann matrix, with a rank-one shift at the middle node that removes its null space.

    Sources and receivers both sum to zero, so the shift changes no forward, tangent or adjoint
    solve but by a constant, and the result is exact.
    """

    grid: Grid

    def __call__(self, conductivity: PyTree, channel: None) -> Stencil:
        floating = diffusion_stencil(self.grid, guard_conductivity(conductivity))
        center, middle = (0,) * self.grid.ndim, tuple(count // 2 for count in floating.shape)
        diagonal = floating.coefficients[center]
        grounded = floating.coefficients | {center: diagonal.at[middle].add(diagonal[middle])}
        return Stencil(grounded, symmetric=True, coordinates=floating.coordinates)


def _dipoles(name: str, grid: Grid, pair: HostArray) -> scipy.sparse.csr_array:
    ends = list(pair) if np.iterable(pair) else []  # pyright: ignore
    if len(ends) != 2 or np.ndim(ends[0]) != 2 or np.shape(ends[0]) != np.shape(ends[1]):
        found = [np.shape(end) for end in ends] if len(ends) == 2 else f"{len(ends)} items"
        raise ValueError(
            f"{name} must be a pair of position arrays of one shape (count, {grid.ndim}), "
            f"but holds {found}."
        )
    plus, minus = (interpolation_matrix(f"{name}[{i}]", grid, end) for i, end in enumerate(ends))
    return plus - minus
