"""Gradients of a field that has one value a cell, on a grid or a mesh."""

import itertools
from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv.linalg.stencil import along_axis, shift, unit_offset
from jaxinv.mesh.cell_graph import CellGraph
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.simplices import barycentric_gradients
from jaxinv.mesh.unstructured import Domain, Mesh, require_domain
from jaxinv.solvers.dissection import DefiniteDissection
from jaxinv.solvers.multigrid import Multigrid, network_stencil
from jaxinv.solvers.system import System
from jaxinv.trees import to_device
from jaxinv.validation import require_shape

# One-sided gradients, whose lengths average to a cell's |∇|. If they are not isotropic, each is
# the slope across one face. A mean over both sides would charge a step more than a ramp.
Gradients = Float[Array, "vectors components *cells"]
# Across the face ahead of each cell and the one behind, along each axis. Walls have none.
Slopes = Float[Array, "axes 2 *cells"]

# A least-squares gradient ignores directions that the neighbours span less well than this.
LEAST_SPAN = 0.1


class AbstractDifferences(eqx.Module):
    volumes: Float[Array, "*cells"]
    ndim: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volumes.shape

    def offset(self, field: Array, reference: Array | float = 0.0) -> Array:
        require_shape("params", field, self.shape, "the regularizer's grid")
        return field - reference

    @property
    @abstractmethod
    def grid(self) -> Domain: ...

    @property
    @abstractmethod
    def longest_side(self) -> Array | float: ...

    @abstractmethod
    def squares(self, field: Array) -> Float[Array, "*cells"]:
        """They sum to ∫ |∇ field|²."""

    @abstractmethod
    def mean_gradient(self, field: Array) -> Float[Array, "axes *cells"]: ...

    @abstractmethod
    def gradients(self, field: Array, isotropic: bool) -> Gradients: ...

    @abstractmethod
    def gradients_shape(self, isotropic: bool) -> tuple[int, ...]: ...

    @abstractmethod
    def shares(self, isotropic: bool) -> Array:
        """The volume that each of the `gradients` stands for."""

    @abstractmethod
    def inverse(self, weights: Gradients, isotropic: bool, leak: Array) -> Callable[[Array], Array]:
        """About that of the matrix of Σ weights · gradients² + Σ leak · field²."""


def differences(grid: Domain, inverts: bool = False) -> AbstractDifferences:
    require_domain(grid)
    with jax.ensure_compile_time_eval():  # The geometry is known under `jit` too.
        return MeshDifferences(grid) if isinstance(grid, Mesh) else GridDifferences(grid, inverts)


class GridDifferences(AbstractDifferences):
    """It holds the geometry as arrays, so that all grids of one shape share their programs."""

    widths: tuple[Array, ...]
    nearness: tuple[Array, ...]  # one over the distance to the next cell, or zero for the last
    links: tuple[Array, ...]  # from each cell to the next: their face's area over their distance
    multigrid_grid: Grid | None  # for `inverse`. In 2-D a factorization serves, with no positions.

    def __init__(self, grid: Grid, inverts: bool) -> None:
        self.volumes, self.ndim = to_device(grid.volumes), grid.ndim
        widths = [along_axis(each, axis, grid.ndim) for axis, each in enumerate(grid.widths)]
        nearness = [
            along_axis(np.append(2 / (each[1:] + each[:-1]), 0), axis, grid.ndim)
            for axis, each in enumerate(grid.widths)
        ]
        links = (grid.volumes / width * near for width, near in zip(widths, nearness, strict=True))
        self.widths, self.nearness, self.links = (
            tuple(map(to_device, arrays)) for arrays in (grid.widths, nearness, links)
        )
        self.multigrid_grid = grid if inverts and grid.ndim != 2 else None

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, [np.asarray(widths, float) for widths in self.widths])

    @property
    def longest_side(self) -> Array:
        return jnp.array([widths.sum() for widths in self.widths]).max()

    def squares(self, field: Array) -> Float[Array, "*cells"]:
        terms = [link * jump**2 for link, jump in zip(self.links, self._jumps(field), strict=True)]
        return sum(terms[1:], start=terms[0])

    def mean_gradient(self, field: Array) -> Float[Array, "axes *cells"]:
        return self._slopes(field).mean(axis=1)

    def gradients(self, field: Array, isotropic: bool) -> Gradients:
        return self._arranged(self._slopes(field), isotropic)

    def gradients_shape(self, isotropic: bool) -> tuple[int, ...]:
        return ((2**self.ndim, self.ndim) if isotropic else (2 * self.ndim, 1)) + self.shape

    def shares(self, isotropic: bool) -> Array:
        return self.volumes / 2 ** (self.ndim if isotropic else 1)

    def inverse(self, weights: Gradients, isotropic: bool, leak: Array) -> Callable[[Array], Array]:
        like = jax.ShapeDtypeStruct((self.ndim, 2, *self.shape), weights.dtype)
        (summed,) = jax.linear_transpose(lambda s: self._arranged(s, isotropic), like)(weights)
        links = [
            (ahead + shift(behind, unit_offset(axis, self.ndim))) * self.nearness[axis] ** 2
            for axis, (ahead, behind) in enumerate(summed)
        ]
        if self.multigrid_grid is None:
            stencil = network_stencil(links, leak, list(map(np.arange, self.shape)))
            return System(stencil, DefiniteDissection(), leak.size, leak.dtype).inverse
        centers = [(nodes[1:] + nodes[:-1]) / 2 for nodes in self.multigrid_grid.nodes]
        return Multigrid().set_up(network_stencil(links, leak, centers))

    def _jumps(self, field: Array) -> list[Array]:
        return [shift(field, unit_offset(axis, self.ndim)) - field for axis in range(self.ndim)]

    def _slopes(self, field: Array) -> Slopes:
        slopes = []
        for axis, jump in enumerate(self._jumps(field)):
            ahead = jump * self.nearness[axis]
            slopes.append(jnp.stack([ahead, shift(ahead, unit_offset(axis, self.ndim, -1))]))
        return jnp.stack(slopes)

    def _arranged(self, slopes: Slopes, isotropic: bool) -> Gradients:
        """A vector for each corner of a cell, or a slope for each face."""
        if not isotropic:
            return slopes.reshape(-1, 1, *self.shape)
        corners = itertools.product((0, 1), repeat=self.ndim)
        # Unlike a gather, slices have a transpose that a GPU sums in a fixed order.
        vectors = [[slopes[axis, side] for axis, side in enumerate(corner)] for corner in corners]
        return jnp.array(vectors)


class MeshDifferences(AbstractDifferences):
    """A face's gradient has the slope to the neighbour, and is the least-squares one across that.

    So it is exact for linear fields on skewed cells, unlike a two-point flux, and it sees a field
    that alternates from cell to cell, unlike the least-squares gradient alone.
    """

    mesh: Mesh
    graph: CellGraph
    fit: Float[Array, "faces axes cells"]  # from the slopes to their least-squares gradient
    face_shares: Float[Array, "faces cells"]  # half of the face's area times the centres' distance

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.graph = mesh, CellGraph(mesh)
        self.volumes, self.ndim = to_device(mesh.volumes), mesh.ndim
        directions = np.asarray(self.graph.directions).transpose(2, 0, 1)
        self.fit = to_device(np.linalg.pinv(directions, LEAST_SPAN).T)
        steepness = np.linalg.norm(barycentric_gradients(mesh.points, mesh.cells), axis=2).T
        areas, nearness = mesh.ndim * mesh.volumes * steepness, np.asarray(self.graph.nearness)
        self.face_shares = to_device(areas / 2 / np.where(nearness > 0, nearness, np.inf))

    @property
    def grid(self) -> Mesh:
        return self.mesh

    @property
    def longest_side(self) -> float:
        return max(self.mesh.extent)

    def squares(self, field: Array) -> Float[Array, " cells"]:
        return self.shares(True) * jnp.sum(self.gradients(field, True) ** 2, axis=(0, 1))

    def mean_gradient(self, field: Array) -> Float[Array, "axes cells"]:
        return jnp.sum(self.fit * self.graph.slopes(field)[:, None], axis=0)

    def gradients(self, field: Array, isotropic: bool) -> Gradients:
        slopes, directions = self.graph.slopes(field)[:, None], self.graph.directions
        if not isotropic:
            return slopes
        mean = self.mean_gradient(field)
        return mean + directions * (slopes - jnp.sum(directions * mean, axis=1, keepdims=True))

    def gradients_shape(self, isotropic: bool) -> tuple[int, ...]:
        return self.ndim + 1, self.ndim if isotropic else 1, *self.shape

    def shares(self, isotropic: bool) -> Array:
        return self.volumes / (self.ndim + 1) if isotropic else self.face_shares[:, None]

    def inverse(self, weights: Gradients, isotropic: bool, leak: Array) -> Callable[[Array], Array]:
        if isotropic:  # One slope stands for all the components.
            weights = self.ndim * weights * self.graph.directions**2
        system = self.graph.system(weights.sum(axis=1), leak)
        return eqx.Partial(System.solve_vector, system)
