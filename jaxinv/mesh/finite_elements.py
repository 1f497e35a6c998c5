"""Differentiable assembly of finite-element matrices."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.operator import matmul
from jaxinv.linalg.rows import SparseRows
from jaxinv.linalg.segments import segment_sum, take
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.mesh.interpolation import as_positions
from jaxinv.mesh.lagrange import Element, element
from jaxinv.mesh.location import locate_traced
from jaxinv.mesh.numbering import Numbering
from jaxinv.mesh.simplices import barycentric_gradients, listed, measures
from jaxinv.mesh.unstructured import CHORD, Boundary, Mesh
from jaxinv.trees import Jittable, is_traced, replaced, to_device
from jaxinv.validation import (
    HostArray,
    require,
    require_broadcast,
    require_count,
    require_finite,
    require_instance,
    require_shape,
    warn,
)

Local = TypeVar("Local", np.ndarray, Array)


class FiniteElements(Jittable):
    """Continuous Lagrange finite elements (P1 or P2) on a mesh, with differentiable assembly.

    The matrices are `SparseMatrix`es, which add and scale, and can be differentiated with respect
    to their coefficients. A coefficient is real or complex, and constant or one for each cell.
    Unknowns run node by node, with a vector's components together.
    Below, u is the trial function and v the test function.

    Args:
        mesh: the `Mesh` that the fields live on.
        order: the polynomials' degree, 1 or 2.
        components: of a vector field, such as `mesh.ndim` for a displacement.
        fixed: where the field is zero (a Dirichlet condition): the name of a boundary, a function
            of the faces' centres, or a list of those. These nodes have no unknowns.
        model_mesh: the mesh whose cells hold the coefficients, if it is another, coarser one. Each
            cell of `mesh` takes the value at its centre.

    Attributes:
        model_mesh: the mesh whose cells hold the coefficients.

    Examples:
        >>> mesh = ji.rectangle_mesh((1, 1), size=0.5)
        >>> space = ji.FiniteElements(mesh, order=2, fixed=["left", "right"])
        >>> load = space.cell_integrals().sum(axis=0)  # −∇²u = 1, so u = x (1 − x) / 2
        >>> u = ji.solve(space.stiffness(), load, solver=ji.NestedDissection()).value
        >>> print(space.interpolation([[0.5, 0.3]]) @ u)
        [0.125]
    """

    numbering: Numbering = eqx.field(static=True)
    model_mesh: Mesh
    owners: Int[Array, " cells"] | None  # each cell's in `model_mesh`
    volumes: Float[Array, " cells"]
    gradients: Float[Array, "cells corners ndim"]  # of the barycentric coordinates
    laplacians: Float[Array, "cells _"]  # the cells' mean ∇v · ∇u, which most physics need
    slots: Int[Array, " entries"]  # where the entries of the cells' matrices are summed
    pattern: SparseMatrix

    def __init__(
        self,
        mesh: Mesh,
        order: int = 1,
        *,
        components: int = 1,
        fixed: Boundary | Sequence[Boundary] = None,
        model_mesh: Mesh | None = None,
    ) -> None:
        require_instance("mesh", mesh, Mesh, "a ji.Mesh")
        require("order", order, lambda order: (order == 1) | (order == 2), "be 1 or 2")
        require_count("components", components)
        parts = [] if fixed is None else fixed if isinstance(fixed, list | tuple) else [fixed]
        faces = [np.zeros((0, mesh.ndim), int), *(mesh.faces(part, "fixed") for part in parts)]
        self.numbering = Numbering(mesh, int(order), components, np.concatenate(faces))
        if not (size := self.numbering.size):
            raise ValueError("fixed holds every node, which leaves no unknown. Refine the mesh.")
        self.model_mesh = mesh if model_mesh is None else model_mesh
        self.owners = None if model_mesh is None else to_device(_owners(mesh, model_mesh), np.int32)
        self.volumes = to_device(mesh.volumes)
        gradients = barycentric_gradients(mesh.points, mesh.cells)
        metric = (gradients @ gradients.mT).reshape(len(gradients), -1)
        self.gradients = to_device(gradients)
        self.laplacians = to_device(metric @ self._element.stiffness.reshape(metric.shape[1], -1))
        codes, slots = np.unique(self.numbering.entries(mesh.cells), return_inverse=True)
        codes, self.slots = codes[codes < size**2], to_device(slots, np.int32)
        self.pattern = SparseMatrix(*np.divmod(codes, size), np.zeros(len(codes)), size)

    def __repr__(self) -> str:
        return f"FiniteElements({self.mesh}, order {self.numbering.order}, {self.size:,} unknowns)"

    @property
    def mesh(self) -> Mesh:
        """The mesh that the fields live on."""
        return self.numbering.mesh

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.numbering.size

    @property
    def nodes(self) -> Float[np.ndarray, "nodes ndim"]:
        """The mesh's points, and for quadratic elements then the midpoints of its edges."""
        return self.numbering.nodes

    def stiffness(self, coefficient: ArrayLike = 1.0, *, symmetric: bool = True) -> SparseMatrix:
        """The stiffness matrix ∫ ∇v · C ∇u, of shape (size, size).

        Args:
            coefficient: C, with or without a first axis for the cells: a scalar; a matrix
                (ndim, ndim); or Cᵢⱼₖₗ of shape (components, ndim, components, ndim), for the
                form ∂ⱼvᵢ Cᵢⱼₖₗ ∂ₗuₖ of elasticity.
            symmetric: pass False if C is not.
        """
        ndim, components = self.mesh.ndim, self.numbering.components
        shape = [(), (ndim, ndim), (components, ndim) * 2][min(np.ndim(coefficient) // 2, 2)]
        tensor, gradients = self._integrals(coefficient, shape), opaque(self.gradients)
        if not shape:
            local = tensor[:, None] * opaque(self.laplacians)
            return self._assembled(self._each_component(local), symmetric)
        axes = "cix,cxy,cjy->cij" if len(shape) == 2 else "cix,cpxqy,cjy->cpqij"
        metric = jnp.einsum(axes, gradients, tensor, gradients, precision="highest")
        reference = self._element.stiffness.reshape((ndim + 1) ** 2, -1).astype(gradients.dtype)
        local = matmul(metric.reshape(*metric.shape[:-2], -1), reference)
        return self._assembled(local if len(shape) == 4 else self._each_component(local), symmetric)

    def mass(self, coefficient: ArrayLike = 1.0) -> SparseMatrix:
        """The mass matrix ∫ c v · u, of shape (size, size). c is a scalar, or one value a cell."""
        local = self._integrals(coefficient, ())[:, None] * to_device(self._element.mass.ravel())
        return self._assembled(self._each_component(local), True)

    def boundary_mass(self, coefficient: ArrayLike = 1.0, where: Boundary = None) -> SparseMatrix:
        """The boundary mass matrix ∮ c v · u of a Robin condition, of shape (size, size).

        Args:
            coefficient: c: a scalar, or one for each of `mesh.faces(where)`.
            where: as for `Mesh.faces`, and by default the whole boundary.
        """
        faces = self.mesh.faces(where)
        require_broadcast("coefficient", coefficient, (len(faces),), "the faces")
        rows, columns, values, face = self.face_mass(faces)
        on_faces = jnp.broadcast_to(to_device(coefficient), len(faces))
        values = take(on_faces, face) * to_device(values)
        return replaced(SparseMatrix(rows, columns, values, self.size), symmetric=True)

    def face_mass(self, faces: np.ndarray) -> tuple[np.ndarray, ...]:
        """On the host: the rows, columns and values of ∮ v · u, and each entry's face."""
        reference = element(self.mesh.ndim, self.numbering.order).mass.ravel()
        values = self._each_component(np.outer(measures(self.mesh.points, faces), reference))
        codes = self.numbering.entries(faces)
        kept = np.flatnonzero((codes < self.size**2) & (values.ravel() != 0))
        return *np.divmod(codes[kept], self.size), values.ravel()[kept], kept // values[0].size

    def interpolation(self, points: HostArray, name: str = "points") -> scipy.sparse.csr_array:
        """The matrix that evaluates a field at points, of shape (count · components, size).

        It serves as the receivers P, and its transpose as point sources Q.

        Args:
            points: of shape (count, ndim). One that lies just outside the mesh, as on a curved
                boundary, is moved onto it.
            name: what errors call the points.
        """
        if is_traced(points):
            raise TypeError(f"{name} must be fixed positions, since SciPy cannot be traced.")
        return self.interpolation_rows(points, name).to_scipy()

    def interpolation_rows(self, points: HostArray, name: str) -> SparseRows:
        """For points that may be traced. Under `jit`, one outside the mesh gets NaN."""
        mesh, known = self.mesh, jax.lax.stop_gradient(points) if is_traced(points) else points
        if not is_traced(known):
            owners, coordinates = mesh.barycentric(name, known)
            if len(outside := np.flatnonzero(owners < 0)):
                first = np.reshape(known, (-1, mesh.ndim))[outside[0]].tolist()
                raise ValueError(
                    f"{name} must lie in the mesh, but number {listed(outside)}, at {first}, does "
                    "not."
                )
            if known is points:
                nodes = self.numbering.nodes_of(mesh.cells[owners])
                return self.numbering.rows(nodes, self._element.values(coordinates))
        points, centers = as_positions(name, points, mesh.ndim), np.transpose(mesh.centers)
        owners, coordinates = locate_traced(to_device(centers), self.gradients, points, CHORD)
        nodes = jnp.asarray(self.numbering.nodes_of(mesh.cells))[owners]
        return self.numbering.rows(nodes, self._element.values(coordinates))

    def cell_integrals(self) -> scipy.sparse.csr_array:
        """∫ u over each cell of `mesh`, a row a component. Its transpose makes volume loads."""
        weights = np.outer(self.mesh.volumes, self._element.means)
        return self.numbering.sums(self.mesh.cells, weights)

    def face_integrals(self, where: Boundary = None) -> scipy.sparse.csr_array:
        """∮ u over each of `mesh.faces(where)`, a row a component. Its transpose makes loads."""
        faces, means = self.mesh.faces(where), element(self.mesh.ndim, self.numbering.order).means
        return self.numbering.sums(faces, np.outer(measures(self.mesh.points, faces), means))

    def at_nodes(self, field: ArrayLike) -> Inexact[Array, "nodes ..."]:
        """A vector of unknowns as values at `nodes`, with an axis for a vector's components.

        The mesh's own points come first, so `[: len(mesh.points)]` suits `plot.model`.
        """
        require_shape("field", field, (self.size,), "one value an unknown")
        values = jnp.append(to_device(field, least=float), 0)[self.numbering.unknowns]
        return values[:, 0] if self.numbering.components == 1 else values

    def on_cells(self, values: Array) -> Array:
        """From the cells of `model_mesh` to those of `mesh`."""
        return values if self.owners is None else take(values, self.owners)

    @property
    def _element(self) -> Element:
        return element(self.mesh.ndim + 1, self.numbering.order)

    def _integrals(self, coefficient: ArrayLike, shape: tuple[int, ...]) -> Array:
        """Of a coefficient with values of this shape, over each cell."""
        require_finite("coefficient", coefficient)
        values = to_device(coefficient, least=float)
        if values.shape != shape:
            require_shape("coefficient", values, self.model_mesh.shape + shape, "one for each cell")
            values = self.on_cells(values)
        return opaque(self.volumes).reshape(-1, *(1,) * len(shape)) * values

    def _each_component(self, local: Local) -> Local:
        return local[:, None, None] * np.eye(self.numbering.components, dtype=bool)[..., None]

    def _assembled(self, local: Array, symmetric: bool) -> SparseMatrix:
        values = segment_sum(local.ravel(), self.slots, len(self.pattern.values))
        return replaced(self.pattern, values=values, symmetric=bool(symmetric))


def scalar_elements(mesh: Mesh | FiniteElements) -> FiniteElements:
    """What built-in physics take: a mesh stands for linear elements."""
    kinds = Mesh | FiniteElements
    require_instance("mesh", mesh, kinds, "a ji.Mesh, or ji.FiniteElements on one")
    space = FiniteElements(mesh) if isinstance(mesh, Mesh) else mesh
    if space.size != len(space.nodes) or space.numbering.components > 1:
        raise ValueError("This physics needs finite elements with one component, and none fixed.")
    return space


def _owners(mesh: Mesh, model_mesh: Mesh) -> np.ndarray:
    require_instance("model_mesh", model_mesh, Mesh, "a ji.Mesh")
    centers = np.transpose(mesh.centers)
    # A coarse polygon cuts more off a curved boundary than a fine one.
    owners = model_mesh.barycentric("The cells' centres", centers, slack=0.5)[0]
    if len(outside := np.flatnonzero(owners < 0)):
        raise ValueError(
            f"model_mesh must cover the mesh, but misses its cell {listed(outside)}, at "
            f"{centers[outside[0]].tolist()}."
        )
    if 4 * (used := len(np.unique(owners))) < len(model_mesh.cells):
        warn(
            f"Only {used:,} of the {len(model_mesh.cells):,} cells of model_mesh hold a cell of "
            "the mesh. It should be the coarser one, in the same unit of length."
        )
    return owners
