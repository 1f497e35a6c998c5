"""Direct-current resistivity in a closed box."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.rows import SparseRows
from jaxinv.linalg.sparse_matrix import SparseMatrix, grounded
from jaxinv.linalg.stencil import Stencil
from jaxinv.mesh.finite_elements import FiniteElements, scalar_elements
from jaxinv.mesh.finite_volumes import diffusion_stencil
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.interpolation import interpolation_rows
from jaxinv.mesh.unstructured import Domain, require_domain
from jaxinv.physics.coefficients import check_coefficient, guarded
from jaxinv.solvers.cg import CG
from jaxinv.solvers.default import PerBackend, default_solver, sparse_solver
from jaxinv.solvers.multigrid import Multigrid
from jaxinv.trees import is_traced
from jaxinv.validation import HostArray

# What the factors save on a column over multigrid; see `DirectIfFaster`.
SAVING = PerBackend(kernels=250, cpu=300, accelerator=7_500)


class DCResistivity(AbstractForwardModel[Domain]):
    """Direct-current resistivity in a box with insulating walls, in 2-D or 3-D.

    It solves −div(σ grad u) = δ_a − δ_b, for one solve a source. The model is the conductivity σ,
    of shape `grid.shape`, and the data are voltages for a unit current, of shape (receivers,
    sources). Any consistent units will do: in 3-D, metres and S/m give volts per ampere.

    The equation fixes u only up to a constant, and the data do not depend on it. `fields` returns
    the solution that is zero at the middle node, or at a mesh's first. The positions may be traced.

    Args:
        grid: the cells that hold σ: a `Grid`, a `Mesh` for linear elements, or `FiniteElements`.
        sources: (a, b), where unit current enters and leaves: two arrays (sources, ndim).
        receivers: positions (receivers, ndim), which record u minus its mean over them; or a
            tuple (M, N) of two such arrays, which records u_M − u_N.
        solver: by default `NestedDissection()`. On a 3-D grid whose factors do not fit, or
            that the sources do not repay, it is `CG` with `Multigrid()`. On a mesh, see `EIT`.
        reciprocity: whether derivatives use the receivers' fields; see `ForwardModel`.
        devices: those that share the solves; see `ForwardModel`.

    Examples:
        >>> grid, dipole = ji.Grid((8, 8), 1 / 8), ([[0.0, 0.5]], [[1.0, 0.5]])
        >>> forward = ji.DCResistivity(grid, sources=dipole, receivers=dipole)
        >>> voltage = forward(np.ones(grid.shape))
        >>> voltage.shape, bool(jnp.allclose(forward(np.full(grid.shape, 2.0)), voltage / 2))
        ((1, 1), True)
    """

    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        grid: Domain | FiniteElements,
        sources: HostArray,
        receivers: HostArray,
        *,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        if not isinstance(grid, FiniteElements):
            require_domain(grid)
        if isinstance(grid, Grid):
            if grid.ndim not in (2, 3):
                raise ValueError(f"grid must be 2-D or 3-D, but has shape {grid.shape}.")
            self.grid, matrix, nodes = grid, _GroundedMatrix(grid), 2**grid.ndim
            interpolation = functools.partial(interpolation_rows, grid)
        else:
            space = scalar_elements(grid)
            self.grid, matrix, nodes = space.model_mesh, _GroundedElements(space), 0
            interpolation = space.interpolation_rows
        dipoles = functools.partial(_dipoles, interpolation, self.grid.ndim)
        if isinstance(receivers, tuple):
            sensors = SparseProbes(dipoles(receivers, "receivers"), per_probe=2 * nodes)
        else:
            points = interpolation(receivers, "receivers")
            if len(points.columns) == 1:
                raise ValueError("One point receiver records only zeros. Add more, or pass (m, n).")
            sensors = SparseProbes(points, centered=True, per_probe=nodes)
        shots = SparseProbes(dipoles(sources, "sources"), per_probe=2 * nodes)
        if solver is None and isinstance(grid, Grid):
            iterative = CG(preconditioner=Multigrid())
            solver = default_solver(grid.ndim, iterative, SAVING, shots.shape[0])
        elif solver is None:
            solver = sparse_solver()
        self.equations = Equations(matrix, shots, sensors, solver, reciprocity, devices)

    def check_model(self, model: PyTree) -> None:
        check_coefficient("conductivity", self.grid, model)


class _GroundedMatrix(eqx.Module):
    """The Neumann matrix, with a rank-one shift at the middle node that removes its null space.

    Sources and receivers both sum to zero, so the shift changes no forward, tangent or adjoint
    solve but by a constant, and the result is exact.
    """

    grid: Grid

    def __call__(self, conductivity: PyTree, channel: None) -> Stencil:
        floating = diffusion_stencil(self.grid, guarded(conductivity))
        center, middle = (0,) * self.grid.ndim, tuple(count // 2 for count in floating.shape)
        diagonal = floating.coefficients[center]
        shifted = floating.coefficients | {center: diagonal.at[middle].add(diagonal[middle])}
        return Stencil(shifted, symmetric=True, coordinates=floating.coordinates)


class _GroundedElements(eqx.Module):
    space: FiniteElements

    def __call__(self, conductivity: PyTree, channel: None) -> SparseMatrix:
        return grounded(self.space.stiffness(guarded(conductivity)), 0)


def _dipoles(
    interpolation: Callable[[HostArray, str], SparseRows],
    ndim: int,
    pair: HostArray,
    name: str,
) -> SparseRows:
    ends = list(pair) if np.iterable(pair) else []  # pyright: ignore
    ends = [jnp.asarray(end) if is_traced(end) else end for end in ends]
    if len(ends) != 2 or np.ndim(ends[0]) != 2 or np.shape(ends[0]) != np.shape(ends[1]):
        found = [np.shape(end) for end in ends] if len(ends) == 2 else f"{len(ends)} items"
        raise ValueError(
            f"{name} must be a pair of position arrays of one shape (count, {ndim}), "
            f"but holds {found}."
        )
    plus, minus = (interpolation(end, f"{name}[{i}]") for i, end in enumerate(ends))
    return plus.minus(minus)
