"""S = A⁻¹ V^½ for A = V + K, with the cells' volumes V and the matrix K of ∫ ∇u · Θ ∇u."""

from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, Float

from jaxinv.compilation import filter_jit
from jaxinv.linalg.fusion import opaque
from jaxinv.linalg.modes import along_each_axis, neumann_modes
from jaxinv.linalg.operator import matmul
from jaxinv.linalg.sparse_matrix import SparseMatrix
from jaxinv.linalg.stencil import along_axis
from jaxinv.mesh.cell_graph import gradient_maps
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.unstructured import Domain
from jaxinv.solvers.default import sparse_solver
from jaxinv.solvers.system import System
from jaxinv.trees import replaced, to_device

# Of the probes for a diagonal. With more cells than this, its root errs by under 1/√(2 · PROBES).
PROBES = 2048
PROBE_BATCH, DEFLATED = 64, 128

Field = Float[Array, "*cells"]


class AbstractRoot(eqx.Module):
    @abstractmethod
    def __call__(self, amplitudes: Field) -> Field: ...

    @abstractmethod
    def inverse(self, field: Field) -> Field: ...

    @abstractmethod
    def variances(self) -> Field:
        """The diagonal of S Sᵀ."""

    @property
    def probe_order(self) -> Array | None:
        """That for `probed_variances`, if the variances are estimated."""
        return None


class SpectralRoot(AbstractRoot):
    """On a grid, for a diagonal Θ, by fast diagonalization. The amplitudes are the modes'."""

    eigenvectors: tuple[Array, ...]
    eigenvalues: Array
    volumes: Array

    def __init__(self, grid: Grid, diagonal: Float[Array, " axes"]) -> None:
        values, vectors = zip(*map(neumann_modes, grid.widths), strict=True)
        self.eigenvectors, self.volumes = tuple(map(to_device, vectors)), to_device(grid.volumes)
        terms = (diagonal[i] * along_axis(own, i, grid.ndim) for i, own in enumerate(values))
        self.eigenvalues = to_device(sum(terms, 1.0), float)

    def __call__(self, amplitudes: Field) -> Field:
        return along_each_axis(self.eigenvectors, amplitudes / self.eigenvalues, 1)

    def inverse(self, field: Field) -> Field:
        return self.eigenvalues * along_each_axis(self.eigenvectors, self.volumes * field, 0)

    def variances(self) -> Field:
        squares = [vectors**2 for vectors in self.eigenvectors]
        return along_each_axis(squares, self.eigenvalues**-2, 1)


class FactorizedRoot(AbstractRoot):
    """On any cells, for any Θ. The gradients are exact for linear fields."""

    system: System
    root_volumes: Field
    order: Array | None

    def __init__(self, grid: Domain, tensor: Float[Array, "axes axes"]) -> None:
        members, maps = gradient_maps(grid)
        volumes, (count, width) = grid.volumes.ravel(), members.shape
        products = np.einsum("cfxi,cfyj->xycij", maps, maps, optimize=True)
        products *= volumes[:, None, None]
        pairs = members.repeat(width, axis=1) * count + np.tile(members, width)
        codes, slots = np.unique(pairs, return_inverse=True)
        rows, columns = np.divmod(codes, count)
        parts = [np.bincount(slots.ravel(), each) for each in products.reshape(tensor.size, -1)]
        mass = (rows == columns) * volumes[rows]
        pattern = SparseMatrix(rows, columns, np.zeros(len(rows)), count)
        self.system = _system(pattern, to_device(mass), to_device(np.array(parts)), tensor)
        self.root_volumes = to_device(np.sqrt(grid.volumes))
        self.order = None
        if count > PROBES:  # Neighbours then fall into different probes.
            leaves = scipy.spatial.KDTree(np.reshape(grid.centers, (grid.ndim, -1)).T).indices
            self.order = to_device(np.argsort(leaves), np.int32)

    def __call__(self, amplitudes: Field) -> Field:
        load = (self.root_volumes * amplitudes).ravel()
        return self.system.solve_vector(load).reshape(amplitudes.shape)

    def inverse(self, field: Field) -> Field:
        load = self.system.operator.apply(field.reshape(-1, 1))
        return load.reshape(field.shape) / self.root_volumes

    def variances(self) -> Field:
        shape = self.root_volumes.shape

        def root(amplitudes: Array) -> Array:
            return self(amplitudes.reshape(shape)).ravel()

        if self.order is None:
            return probed_variances(root, jnp.arange(self.root_volumes.size)).reshape(shape)
        # The smoothest modes would bring most of the error, so they are summed exactly.
        tests = to_device(np.random.RandomState(0).normal(size=(DEFLATED, len(self.order))))
        images = jax.vmap(lambda z: self.root_volumes.ravel() * root(z))(opaque(tests))
        images = jax.vmap(lambda z: self.root_volumes.ravel() * root(z))(images)
        basis = jnp.linalg.qr(images.T)[0].T
        rest = probed_variances(root, self.order, basis)
        return (jnp.sum(jax.vmap(root)(basis) ** 2, axis=0) + rest).reshape(shape)

    @property
    def probe_order(self) -> Array | None:
        return self.order


def probed_variances(
    root: Callable[[Array], Array], order: Array, basis: Array | None = None
) -> Array:
    """The diagonal of S Sᵀ, as Σ (S z)² over probes of random signs that share out the entries.

    Entries whose places in `order` are close have different probes, and so add no error. What S
    makes of the orthonormal rows of `basis` is left out.
    """
    signs = to_device(np.random.RandomState(0).choice([-1.0, 1.0], len(order)))
    signs, probes = opaque((signs, order % PROBES))

    def image(number: Array) -> Array:
        probe = signs * (probes == number)
        return root(probe if basis is None else probe - matmul(matmul(basis, probe), basis))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(total: Array, numbers: Array) -> tuple[Array, None]:
        return total + jnp.sum(jax.vmap(image)(numbers) ** 2, axis=0), None

    batches = -(-min(len(order), PROBES) // PROBE_BATCH)
    numbers = jnp.arange(batches * PROBE_BATCH).reshape(batches, PROBE_BATCH)
    return jax.lax.scan(add, jnp.zeros_like(jax.eval_shape(root, signs)), numbers)[0]


@filter_jit
def _system(pattern: SparseMatrix, mass: Array, parts: Array, tensor: Array) -> System:
    values = mass + jnp.sum(tensor.reshape(-1, 1) * parts, axis=0)
    matrix = replaced(pattern, values=values.astype(mass.dtype), symmetric=True)
    return System(matrix, sparse_solver(), matrix.size, matrix.dtype)
