"""Light in tissue, in the diffusion approximation: optical and photoacoustic tomography."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.segments import take
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.mesh.finite_elements import FiniteElements, scalar_elements
from jaxinv.mesh.interpolation import are_same
from jaxinv.mesh.unstructured import Boundary, Mesh
from jaxinv.physics.coefficients import (
    check_coefficient,
    checked_entries,
    checked_frequencies,
    guarded,
)
from jaxinv.solvers.default import sparse_solver
from jaxinv.trees import replaced, to_device
from jaxinv.validation import HostArray, require, require_shape

LIGHT_SPEED = 2.99792458e11  # mm/s


class AbstractOptics(AbstractForwardModel[Mesh]):
    has_positive_model: ClassVar[bool] = True
    scattering: Array | None

    def check_model(self, model: PyTree) -> None:
        for name, values in _coefficients(model, self.scattering).items():
            check_coefficient(name, self.grid, values)


class DOT(AbstractOptics):
    """Diffuse optical tomography: the fluence of modulated point sources, in 2-D or 3-D.

    It solves −div(κ grad u) + (μₐ − iω/c₀) u = q for time exp(−iωt), with κ = 1 / 3(μₐ + μₛ′) and
    u + 2aκ ∂⊥u = 0 on the boundary, where ∂⊥ points outward. That costs one solve a source and
    frequency. The model is `{"absorption": μₐ, "scattering": μₛ′}`, each one value a cell. Lengths
    are in mm, and the coefficients in 1/mm. The data have the shape ([frequencies,] receivers,
    sources).

    The data span decades, so give a relative noise. Their logarithm would wrap where the phase
    passes π. Cells should be shorter than √(κ/μₐ), or u errs and may even turn negative.

    Args:
        mesh: a `Mesh` for linear elements, or `FiniteElements`.
        frequency: of the modulation, in Hz. A list gives the data a first axis. At 0 they are real.
        sources: positions (sources, ndim). A fibre acts like a point 1/μₛ′ below the surface.
        receivers: positions (receivers, ndim), which record u. What leaves the surface is u / 2a.
        refractive_index: relative to the outside, from 1 to 2. It sets the speed of light c₀, and
            a by Groenhuis's fit.
        scattering: μₛ′, if it is known: a scalar, or one value a cell. The model is then μₐ alone.
        solver: the linear solver, with the default of `EIT`.
        reciprocity: whether derivatives use the receivers' fields; see `ForwardModel`.
        devices: those that share the solves; see `ForwardModel`.

    Attributes:
        grid: the mesh whose cells hold the model.

    Examples:
        >>> mesh = ji.rectangle_mesh((20, 10), size=2.5)
        >>> forward = ji.DOT(mesh, 0.0, [[1, 5]], [[10, 5], [20, 5]], scattering=1.0)
        >>> near, far = forward(np.full(mesh.shape, 0.01))[:, 0]
        >>> bool(near > far > 0)
        True
    """

    def __init__(
        self,
        mesh: Mesh | FiniteElements,
        frequency: HostArray,
        sources: HostArray,
        receivers: HostArray,
        *,
        refractive_index: float = 1.4,
        scattering: HostArray | None = None,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        matrix = _Diffusion(space := scalar_elements(mesh), refractive_index, scattering)
        frequencies = checked_frequencies(frequency, may_be_zero=True)
        rates = 2 * np.pi * frequencies * refractive_index / LIGHT_SPEED
        self.grid, self.scattering = space.model_mesh, matrix.scattering
        self.equations = Equations(
            matrix,
            SparseProbes(space.interpolation_rows(sources, "sources")),
            SparseProbes(space.interpolation_rows(receivers, "receivers")),
            sparse_solver(not rates.any()) if solver is None else solver,
            reciprocity,
            devices,
            channels=to_device(-1j * rates if rates.any() else rates),
            sums_channels=not np.ndim(frequency),
            reciprocal=are_same(sources, receivers),
        )

    def is_complex(self, model: PyTree) -> bool:
        return jnp.iscomplexobj(self.equations.channels)


class QPAT(AbstractOptics):
    """Quantitative photoacoustic tomography: the absorbed energy μₐu of each illumination.

    The fluence u obeys the equation of `DOT` at frequency 0, with κ ∂⊥u + u / 2a = 1 where the
    boundary is lit, and 0 elsewhere. That costs one solve an illumination. The model and its units
    are those of `DOT`. The data are the means of μₐu over the cells of `mesh`, of shape (cells,
    illuminations). `fields` holds u and then those means.

    One illumination cannot settle both coefficients, so use several, or give `scattering`.

    Args:
        mesh: a `Mesh` for linear elements, or `FiniteElements`, in mm.
        illuminations: a list of boundaries: names, functions of the faces' centres or arrays of
            faces, or None for the whole.
        refractive_index: relative to the outside, from 1 to 2. It sets a.
        scattering: μₛ′, if it is known: a scalar, or one value a cell. The model is then μₐ alone.
        solver: by default `NestedDissection()`, or else `BiCGStab(preconditioner=Jacobi())`.
        devices: those that share the solves; see `ForwardModel`.

    Attributes:
        grid: the mesh whose cells hold the model.

    Examples:
        >>> mesh = ji.rectangle_mesh((20, 10), size=2.5)
        >>> energy = ji.QPAT(mesh, ["left"], scattering=1.0)(np.full(mesh.shape, 0.01))
        >>> x, y = mesh.centers
        >>> bool(x[energy.argmax()] < 2.5)  # beside the lit wall
        True
    """

    def __init__(
        self,
        mesh: Mesh | FiniteElements,
        illuminations: Sequence[Boundary],
        *,
        refractive_index: float = 1.0,
        scattering: HostArray | None = None,
        solver: Solver | None = None,
        devices: Devices = None,
    ) -> None:
        matrix = _Diffusion(space := scalar_elements(mesh), refractive_index, scattering)
        if not isinstance(illuminations, list | tuple) or not illuminations:
            raise TypeError('illuminations must be a list of boundaries, such as ["left", "top"].')
        cells, loads = len(space.mesh.cells), []
        for number, where in enumerate(illuminations):
            faces = space.mesh.faces(where, f"illuminations[{number}]")
            load = np.append(space.face_integrals(faces).sum(axis=0), np.zeros(cells))
            loads.append(scipy.sparse.coo_array(load[None]))
        self.grid, self.scattering = space.model_mesh, matrix.scattering
        self.equations = Equations(
            _Absorption(matrix),
            SparseProbes(scipy.sparse.coo_array(scipy.sparse.vstack(loads))),
            SparseProbes(scipy.sparse.eye_array(cells, space.size + cells, k=space.size)),
            sparse_solver(False) if solver is None else solver,
            None,
            devices,
        )


class _Diffusion(eqx.Module):
    space: FiniteElements
    walls: SparseMatrix
    scattering: Array | None

    def __init__(self, space: FiniteElements, index: float, scattering: HostArray | None) -> None:
        require_shape("refractive_index", index, (), "one number")
        require("refractive_index", index, lambda n: (n >= 1) & (n <= 2), "lie between 1 and 2")
        # The share of diffuse light that the surface reflects back inside.
        reflection = -1.440 / index**2 + 0.710 / index + 0.668 + 0.0636 * index
        rows, columns, values, _ = space.face_mass(space.mesh.faces())
        values = values * (1 - reflection) / (1 + reflection) / 2
        self.space = space
        self.walls = SparseMatrix(rows, columns, values, space.size, symmetric=True)
        if scattering is not None:
            if not np.ndim(scattering):
                scattering = np.full(space.model_mesh.shape, scattering)
            check_coefficient("scattering", space.model_mesh, scattering)
        self.scattering = None if scattering is None else to_device(scattering, float)

    def __call__(self, model: PyTree, modulation: Array | float) -> SparseMatrix:
        absorption, scattering = map(guarded, _coefficients(model, self.scattering).values())
        stiffness = self.space.stiffness(1 / (3 * (absorption + scattering)))
        return stiffness + self.space.mass(absorption + modulation) + self.walls


class _Absorption(eqx.Module):
    """The data h are unknowns too, with the equations h − μₐ ū = 0.

    So they are P A(m)⁻¹ Q with a fixed P, as every route assumes, though μₐ enters them directly.
    """

    diffusion: _Diffusion
    means: SparseMatrix  # from u to its cells' means, in the rows of h

    def __init__(self, diffusion: _Diffusion) -> None:
        self.diffusion, space = diffusion, diffusion.space
        integrals, volumes = space.cell_integrals().tocoo(), space.mesh.volumes
        places, values = (space.size + integrals.row, integrals.col), integrals.data
        self.means = SparseMatrix(
            *places, values / volumes[integrals.row], space.size + len(volumes)
        )

    def __call__(self, model: PyTree, channel: None) -> SparseMatrix:
        space, size = self.diffusion.space, self.means.size
        absorption = space.on_cells(_coefficients(model, self.diffusion.scattering)["absorption"])
        rows, _, means = self.means.entries()
        data = np.arange(space.size, size)
        return (
            SparseMatrix(*self.diffusion(model, 0.0).entries(), size)
            + replaced(self.means, values=-take(absorption, rows - space.size) * means)
            + SparseMatrix(data, data, np.ones(len(data)), size)
        )


def _coefficients(model: PyTree, scattering: Array | None) -> dict[str, PyTree]:
    if scattering is None:
        entries = checked_entries(model, "absorption", "scattering")
    elif isinstance(model, Mapping):
        entries = checked_entries(model, "absorption", scattering=scattering)
    else:
        entries = {"absorption": model, "scattering": scattering}
    return {name: entries[name] for name in ("absorption", "scattering")}
