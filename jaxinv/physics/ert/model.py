"""The potentials of point electrodes, in an earth that is 2-D or 3-D."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.stencil import Stencil
from jaxinv.mesh.grid import Grid
from jaxinv.physics.coefficients import check_coefficient, guarded, require_passive
from jaxinv.physics.ert.elements import corner_pairs, corners_of, element_matrices
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site
from jaxinv.solvers.cg import CG
from jaxinv.solvers.default import default_solver
from jaxinv.solvers.multigrid import Multigrid
from jaxinv.trees import to_device
from jaxinv.validation import HostArray, require_count, require_shape


class MeshERT(AbstractForwardModel[Grid]):
    """`ERT` on a given mesh."""

    nodes: Float[np.ndarray, "*nodes ndim"]
    water_rows: int = eqx.field(static=True)
    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        mesh: SiteMesh,
        solver: Solver | None = None,
        reciprocity: bool | None = True,
        devices: Devices = None,
    ) -> None:
        self.grid, self.nodes, self.water_rows = mesh.grid, mesh.nodes, mesh.water_rows
        is_profile = mesh.grid.ndim == 2
        # Tiles get room for any weights, and lose their rounding errors, to share their programs.
        widths = [np.float32(each) for each in mesh.grid.widths]
        grid = None if solver is None and is_profile else Grid(mesh.grid.shape, widths)
        room = 0 if mesh.is_whole or mesh.site.is_plain else 4**mesh.grid.ndim
        probes = SparseProbes(mesh.probes(), per_probe=room)
        stiffness, mass = jax.tree.map(to_device, element_matrices(mesh))
        channels, weights = map(to_device, mesh.wavenumbers) if is_profile else (None, None)
        self.equations = Equations(
            Elements(grid, stiffness, mass),
            probes,
            probes,
            solver or default_solver(mesh.grid.ndim, CG(preconditioner=Multigrid())),
            reciprocity,
            devices,
            channels=channels,
            channel_weights=weights,
            sums_channels=is_profile,
            reciprocal=True,
        )

    def check_model(self, model: PyTree) -> None:
        if self.is_complex(model):
            require_shape("conductivity", model, self.grid.shape, "one value a cell")
            require_passive("conductivity", model)
        else:
            check_coefficient("conductivity", self.grid, model)

    def is_complex(self, model: PyTree) -> bool:
        return bool(np.iscomplexobj(model))


class ERT(MeshERT):
    """Electrical resistivity tomography: the potentials of point electrodes, in 2.5-D or 3-D.

    The model is the conductivity σ in S/m, real or complex, of shape `grid.shape`. Entry (i, j) of
    the data is the potential at electrode i, in volts, when one ampere enters at electrode j and
    leaves far away. `ERTSurvey.predict` turns this matrix into readings. The diagonal stands for an
    infinite value and means nothing.

    In 3-D it solves −div(σ grad u) = δ, for one solve a source. Across a profile the equation is
    Fourier transformed to −div(σ grad u) + κ² σ u = δ, so a source costs one solve for each
    wavenumber κ. A typical profile has about nine.

    Args:
        electrodes: positions in metres, in any order: (x, elevation) of shape (electrodes, 2) for a
            profile, or (x, y, elevation) of shape (electrodes, 3).
        ground: its elevation in metres if it is level, or points on it; see `ERTSurvey`.
        water_level: the elevation in metres up to which water covers the ground.
        refinement: the number of cells between neighbouring electrodes.
        solver: by default `NestedDissection()`, or in 3-D multigrid CG where that cannot serve.
        reciprocity: as for `ForwardModel`. Here the sources' fields are the receivers' too, so
            derivatives of the full data cost no solve.
        devices: those that share the solves; see `ForwardModel`.

    Attributes:
        grid: the cells, in distance from the first walls and depth below the top.
        nodes: the cells' corners in the electrodes' coordinates, of shape (*grid.node_shape, ndim).
        water_rows: how many of the first rows of cells are water. Over land they have no height.

    Examples:
        >>> forward = ji.ERT(np.c_[np.arange(8.0), np.zeros(8)])
        >>> potentials = forward(np.full(forward.grid.shape, 0.01))
        >>> exact = 100 / (2 * np.pi * 3)  # ρ / 2πd over a half-space, at a distance d of 3 m
        >>> bool(abs(potentials[3, 0] / exact - 1) < 0.02)
        True
    """

    def __init__(
        self,
        electrodes: HostArray,
        *,
        ground: HostArray | None = None,
        water_level: float | None = None,
        refinement: int = 3,
        solver: Solver | None = None,
        reciprocity: bool | None = True,
        devices: Devices = None,
    ) -> None:
        site = Site(electrodes, ground, water_level)
        require_count("refinement", refinement)
        super().__init__(SiteMesh.of(site, refinement), solver, reciprocity, devices)


class Elements(eqx.Module):
    """The mesh's element matrices, which sum to a stencil of 9 or 27 points."""

    grid: Grid | None  # Only multigrid needs it. Without it, all meshes of a shape share programs.
    stiffness: Array  # (pairs of corners, *cells), for unit conductivity
    mass: Array | None

    def __call__(
        self, conductivity: PyTree, squared_wavenumber: Float[Array, ""] | None
    ) -> Stencil:
        unit = self.stiffness
        if self.mass is not None and squared_wavenumber is not None:
            unit = unit + squared_wavenumber * self.mass
        elements, coefficients = guarded(conductivity) * unit, {}
        corners = corners_of(unit.ndim - 1)
        for number, (first, second) in enumerate(corner_pairs(unit.ndim - 1)):
            here, there = corners[first], corners[second]
            on_nodes = jnp.pad(elements[number], [(i, 1 - i) for i in here])
            offset = tuple(j - i for i, j in zip(here, there, strict=True))
            coefficients[offset] = coefficients.get(offset, 0) + on_nodes
        return Stencil(coefficients, symmetric=True, coordinates=self.grid and self.grid.nodes)
