"""Electrical impedance tomography, by the complete electrode model."""

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.segments import segment_sum, take
from jaxinv.linalg.sparse_matrix import SparseMatrix, grounded
from jaxinv.mesh.finite_elements import FiniteElements, scalar_elements
from jaxinv.mesh.simplices import listed, same_sets
from jaxinv.mesh.unstructured import Boundary, Mesh
from jaxinv.physics.coefficients import checked_entries, guarded, require_passive
from jaxinv.solvers.default import sparse_solver
from jaxinv.solvers.solver import AbstractSolver
from jaxinv.trees import is_traced, replaced, to_device
from jaxinv.validation import HostArray, require_broadcast, require_finite, require_shape

BALANCE = 1e-5  # A pattern may miss a sum of zero by this share of its size, as rounded ones do.


class EIT(AbstractForwardModel[Mesh]):
    """Electrical impedance tomography by the complete electrode model, in 2-D or 3-D.

    It solves div(σ grad u) = 0, with u + ζ σ ∂⊥u = uₑ on each electrode, whose potential uₑ is
    uniform, and no current through the rest of the boundary; ∂⊥ points outward. That costs
    one solve a current pattern. The model is σ, one value a cell; or, to fit the contact impedances
    too, `{"conductivity": σ, "contact_impedance": ζ}`. Both may be complex.

    In 2-D σ is in S and ζ in Ω m, and in 3-D in S/m and Ω m². The data are in volts, of shape
    (measurements, patterns). `fields` holds u and then the uₑ, with the last at zero.

    Args:
        mesh: a `Mesh` for linear elements, or `FiniteElements`, in metres.
        currents: into the body in amperes, of shape (electrodes, patterns). Each column sums to
            zero. By default one ampere goes from each electrode to the next.
        measurements: the weights of the electrodes' potentials, about their mean, of shape
            (electrodes, measurements). By default each electrode's less the next one's.
        electrodes: a list of boundaries: names, functions of the faces' centres or arrays of faces.
            By default those of the mesh named "electrode" and a number, in its order.
        contact_impedance: ζ, if the model does not hold it: one value, or one an electrode.
        solver: by default `NestedDissection()`. If its factors would not fit, it is
            `CG(preconditioner=Jacobi())`, or `BiCGStab` for a complex matrix.
        reciprocity: whether derivatives use the receivers' fields; see `ForwardModel`.
        devices: those that share the solves; see `ForwardModel`.

    Attributes:
        grid: the mesh whose cells hold σ.
        currents: in amperes, of shape (electrodes, patterns).
        contact_impedance: ζ, of shape (electrodes,).

    Examples:
        >>> mesh = ji.disc_mesh(size=0.5, electrodes=8, finest=0.5)
        >>> voltages = ji.EIT(mesh)(np.ones(mesh.shape))
        >>> voltages.shape, bool(jnp.allclose(voltages, voltages.T))  # reciprocity
        ((8, 8), True)
    """

    currents: Inexact[Array, "electrodes patterns"]
    measurements: Inexact[Array, "electrodes measurements"]
    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        mesh: Mesh | FiniteElements,
        currents: HostArray | None = None,
        measurements: HostArray | None = None,
        *,
        electrodes: Sequence[Boundary] | None = None,
        contact_impedance: HostArray | complex = 0.01,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        space = scalar_elements(mesh)
        faces = _electrode_faces(space.mesh, electrodes)
        matrix = _ElectrodeMatrix(space, faces, contact_impedance)
        patterns = _checked_patterns("currents", currents, len(faces))
        _require_balance(patterns)
        weights = _checked_patterns("measurements", measurements, len(faces))
        self.grid = space.model_mesh
        self.currents, self.measurements = to_device(patterns), to_device(weights)

        def probes(columns: np.ndarray) -> SparseProbes:
            body = scipy.sparse.coo_array((columns.shape[1], space.size))
            centred = scipy.sparse.coo_array((columns - columns.mean(axis=0)).T)
            return SparseProbes(scipy.sparse.coo_array(scipy.sparse.hstack([body, centred])))

        if solver is None:
            solver = sparse_solver(False) if matrix.impedance.dtype.kind == "c" else _solver
        self.equations = Equations(
            matrix,
            probes(patterns),
            probes(weights),
            solver,
            reciprocity,
            devices,
            reciprocal=np.array_equal(patterns, weights),
        )

    @property
    def contact_impedance(self) -> Inexact[Array, " electrodes"]:
        matrix = self.equations.matrix
        assert isinstance(matrix, _ElectrodeMatrix)
        return matrix.impedance

    def check_model(self, model: PyTree) -> None:
        conductivity, impedance = _parts(model, self.contact_impedance)
        require_shape("conductivity", conductivity, self.grid.shape, "one value a cell")
        require_passive("conductivity", conductivity)
        _check_impedance(impedance, len(self.currents))

    def is_complex(self, model: PyTree) -> bool:
        arrays = *_parts(model, self.contact_impedance), self.currents, self.measurements
        return any(map(jnp.iscomplexobj, arrays))


class _ElectrodeMatrix(eqx.Module):
    """The body's stiffness, plus ∮ (u − U)(v − V) / z on each electrode."""

    space: FiniteElements
    impedance: Inexact[Array, " electrodes"]
    contacts: Array  # those terms' entries, for z = 1
    owners: Array  # and their electrodes
    pattern: SparseMatrix

    def __init__(
        self, space: FiniteElements, faces: list[np.ndarray], impedance: HostArray | complex
    ) -> None:
        if is_traced(impedance):
            raise TypeError("To differentiate contact_impedance, make it an entry of the model.")
        _check_impedance(impedance, len(faces))
        self.space, self.impedance = space, to_device(np.ones(len(faces)) * np.asarray(impedance))
        rows, columns, values, face = space.face_mass(np.concatenate(faces))
        owners = np.arange(len(faces)).repeat([len(own) for own in faces])[face]
        electrodes, (body_rows, body_columns, _) = space.size + owners, space.pattern.entries()
        self.contacts = to_device(np.concatenate([values, -values, -values, values]))
        self.owners = to_device(np.tile(owners, 4), np.int32)
        rows = np.concatenate([body_rows, rows, rows, electrodes, electrodes])
        columns = np.concatenate([body_columns, columns, electrodes, columns, electrodes])
        size = space.size + len(faces)
        self.pattern = SparseMatrix(rows, columns, np.zeros(len(rows)), size, symmetric=True)

    def __call__(self, model: PyTree, channel: None) -> SparseMatrix:
        conductivity, impedance = map(guarded, _parts(model, self.impedance))
        admittances = jnp.broadcast_to(1 / impedance, len(self.impedance))
        body = self.space.stiffness(conductivity).values
        # Rounding would lose the body's entries beside those of a far better contact. That contact
        # is as good as perfect, so it is weakened until both errors are about the root of `eps`.
        areas = segment_sum(jnp.abs(self.contacts), self.owners, len(admittances)) / 4
        most = jnp.abs(body).mean() / jnp.finfo(body.dtype).eps ** 0.5
        excess = jax.lax.stop_gradient(jnp.abs(admittances) * areas / most)
        contacts = self.contacts * take(admittances / jnp.maximum(excess, 1), self.owners)
        values = jnp.concatenate([body, contacts])
        return grounded(replaced(self.pattern, values=values), self.pattern.size - 1)


def _solver(model: PyTree) -> AbstractSolver:
    return sparse_solver(not any(map(jnp.iscomplexobj, jax.tree.leaves(model))))


def _parts(model: PyTree, impedance: Array) -> tuple[PyTree, PyTree]:
    if not isinstance(model, Mapping):
        return model, impedance
    entries = checked_entries(model, "conductivity", contact_impedance=impedance)
    return entries["conductivity"], entries["contact_impedance"]


def _check_impedance(impedance: PyTree, count: int) -> None:
    require_broadcast("contact_impedance", impedance, (count,), "the electrodes")
    require_passive("contact_impedance", impedance)


def _electrode_faces(mesh: Mesh, electrodes: Sequence[Boundary] | None) -> list[np.ndarray]:
    if electrodes is None:
        names = [name for name in mesh.boundaries if re.fullmatch(r"(?i)electrode\D*\d+", name)]
        electrodes = sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))
    if isinstance(electrodes, str) or not hasattr(electrodes, "__len__") or len(electrodes) < 2:
        raise ValueError(
            'EIT needs two electrodes or more. Mark them on the mesh as "electrode 0" and so on, '
            "as ji.disc_mesh(electrodes=16) does, or list their boundaries in electrodes=, "
            "such as [lambda x, y: np.hypot(x - 1, y) < 0.1, ...]."
        )
    faces = [mesh.faces(each, f"electrodes[{number}]") for number, each in enumerate(electrodes)]
    labels = same_sets(np.concatenate(faces))
    if len(shared := np.flatnonzero(np.bincount(labels) > 1)):
        owners = np.arange(len(faces)).repeat([len(own) for own in faces])[labels == shared[0]]
        raise ValueError(f"The electrodes {owners.tolist()} overlap.")
    return faces


def _checked_patterns(name: str, patterns: HostArray | None, count: int) -> np.ndarray:
    if patterns is None:
        return np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    require_finite(name, patterns)
    patterns = np.asarray(patterns)
    if patterns.ndim != 2 or len(patterns) != count or not patterns.size:
        raise ValueError(
            f"{name} must have a row for each of the {count} electrodes and a column for each "
            f"pattern, but has shape {patterns.shape}."
        )
    return patterns.astype(np.result_type(patterns, float))


def _require_balance(currents: np.ndarray) -> None:
    sums = currents.sum(axis=0)
    if len(uneven := np.flatnonzero(np.abs(sums) > BALANCE * np.abs(currents).sum(axis=0))):
        raise ValueError(
            f"Each column of currents must sum to zero, but column {listed(uneven)} sums to "
            f"{sums[uneven[0]]:g}. What enters the body must leave it."
        )
