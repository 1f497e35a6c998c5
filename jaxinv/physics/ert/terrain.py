"""The potentials of a uniform earth of 1 Ωm under terrain, more exactly than a mesh gives them."""

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from jaxinv.forward.simulation import PreparedModel
from jaxinv.linalg.devices import release_host_memory
from jaxinv.physics.ert.elements import corner_pairs, corners_of, element_matrices
from jaxinv.physics.ert.lines import split_into_lines
from jaxinv.physics.ert.memory import inversion_mesh, require_room
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.model import MeshERT
from jaxinv.physics.ert.site import Site, pairwise_distances
from jaxinv.solvers import kernels
from jaxinv.trees import to_device

Potentials = Float[np.ndarray, "electrodes electrodes"]

HOST_VALUES = 2**21  # of one wavenumber's fields, up to which SciPy is done before JAX has compiled
CHUNK = 32  # sources at a time


def terrain_potentials(site: Site, readings: np.ndarray) -> Potentials:
    """At least those that the readings need."""
    if site.ndim == 3:
        meshes = [line.mesh for line in split_into_lines(site, readings)]
        meshes = meshes or [inversion_mesh(site, prefers_finer=True)]
        require_room(meshes)
        potentials = np.full(site.distances.shape, np.nan)
        for mesh in meshes:
            potentials[np.ix_(mesh.chosen, mesh.chosen)] = _without_singularity(mesh)
            release_host_memory()
        return potentials
    mesh = SiteMesh.of(site, 4)
    if mesh.axes.node_count * len(site.depths) <= HOST_VALUES or not kernels.have_kernels(float):
        return host_potentials(mesh, 1.0)
    with jax.enable_x64(True):
        return np.array(MeshERT(mesh, reciprocity=False)(np.ones(mesh.grid.shape)))


def host_potentials(mesh: SiteMesh, conductivity: np.ndarray | float) -> Potentials:
    """What `ERT` gives for a profile, but from SciPy, which compiles nothing and is in float64."""
    nodes = np.arange(mesh.axes.node_count).reshape(mesh.grid.node_shape)
    width, height = mesh.grid.shape
    corners = np.stack([nodes[i : i + width, j : j + height] for i, j in corners_of(2)])
    places = tuple(corners[each].ravel() for each in np.transpose(corner_pairs(2)))
    halves = (
        scipy.sparse.csc_array((np.ravel(conductivity * np.asarray(part)), places))
        for part in element_matrices(mesh)
    )
    stiffness, mass = ((x + x.T - scipy.sparse.diags_array(x.diagonal())).tocsc() for x in halves)
    probes, count = mesh.probes().tocsr(), len(mesh.site.depths)
    potentials = np.zeros((count, count))
    for squared, weight in zip(*mesh.wavenumbers, strict=True):
        factors = scipy.sparse.linalg.splu(
            stiffness + squared * mass, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        for chunk in np.array_split(np.arange(count), -(-count // CHUNK)):
            potentials[:, chunk] += weight * (probes @ factors.solve(probes[chunk].toarray().T))
    return potentials


def _without_singularity(mesh: SiteMesh) -> Potentials:
    """1/r from the source and its image, plus the smooth field that cancels their surface flux.

    The flux of 1/r through a triangle is its solid angle.
    """
    site, top, count = mesh.site, _quartered(mesh.nodes[:, :, 0]), len(mesh.chosen)
    electrodes, lift = site.electrodes[mesh.chosen], np.outer(site.cover[mesh.chosen], [0, 0, 1])
    # A source on the surface must lie exactly on its triangles.
    above = np.column_stack([electrodes[:, :2], _on_triangles(mesh)])
    smooth, fluxes = np.empty((count, count)), np.empty(count)
    with jax.enable_x64(True):
        forward, probes = MeshERT(mesh), mesh.probes().tocsr()
        system = PreparedModel(forward.equations, to_device(np.ones(mesh.grid.shape))).systems
        assert system is not None
        for first in range(0, count, CHUNK):
            chunk = np.arange(first, min(first + CHUNK, count))
            loads = np.zeros((*mesh.grid.node_shape, CHUNK))
            for column, i in enumerate(chunk):
                own = _flux(top - (above[i] - lift[i]))
                image = _flux(top - (above[i] + lift[i])) if lift[i].any() else own
                loads[:, :, 0, column], fluxes[i] = own[0] + image[0], own[1] + image[1]
            fields = system.solve(to_device(loads.reshape(-1, CHUNK))).value
            smooth[:, chunk] = (probes @ np.asarray(fields))[:, : len(chunk)]
    with np.errstate(divide="ignore"):
        singular = sum(1 / pairwise_distances(electrodes, electrodes + n * lift) for n in (0, 2))
    potentials = (singular + smooth) / fluxes
    return (potentials + potentials.T) / 2


def _on_triangles(mesh: SiteMesh) -> np.ndarray:
    """The elevation of the mesh's top above each electrode. Diagonals run from (0, 0) to (1, 1)."""
    pairs = zip(mesh.site.coordinates[mesh.chosen].T, mesh.axes.across, strict=False)
    places = np.array([np.interp(x, nodes, np.arange(len(nodes))) for x, nodes in pairs])
    (i, j), (s, t), z = places.astype(int), places % 1, mesh.nodes[:, :, 0, 2]
    between, more, less = z[i + (s > t), j + (s <= t)], np.maximum(s, t), np.minimum(s, t)
    return (1 - more) * z[i, j] + (more - less) * between + less * z[i + 1, j + 1]


def _quartered(top: np.ndarray) -> np.ndarray:
    """With the midpoints of the triangles' edges."""
    i, j = np.ix_(*(np.arange(2 * count - 1) for count in top.shape[:2]))
    return (top[i // 2, j // 2] + top[(i + 1) // 2, (j + 1) // 2]) / 2


def _flux(top: Float[np.ndarray, "across along 3"]) -> tuple[np.ndarray, float]:
    """Of 1/r from the origin: through the quarters around each node, and out of the whole mesh."""
    lengths = np.sqrt(np.einsum("ijk,ijk->ij", top, top))
    # A source at a node sees none of that node's triangles.
    units = np.moveaxis(top, -1, 0) / np.where(lengths > 1e-9 * np.median(lengths), lengths, np.inf)
    low, high = slice(-1), slice(1, None)
    halves = ((low, low), (high, low), (high, high)), ((low, low), (high, high), (low, high))
    angles = np.pad(sum(_solid_angles(*(units[:, *at] for at in half)) for half in halves), 1)
    shares = angles[::2, ::2] + angles[1::2, ::2] + angles[::2, 1::2] + angles[1::2, 1::2]
    sides = units[:, :, 0], units[:, -1], units[:, ::-1, -1], units[:, 0, ::-1]
    rim, nadir = np.concatenate(sides, axis=1), np.array([[0], [0], [-1.0]])
    return shares, float(shares.sum() + _solid_angles(rim[:, 1:], rim[:, :-1], nadir).sum())


def _solid_angles(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Of triangles of unit vectors (Van Oosterom and Strackee). One around the origin has none."""
    volumes = sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))
    cosines = 1 + np.sum(a * b + b * c + c * a, axis=0)
    return 2 * np.arctan2(volumes, cosines) * ((np.abs(volumes) > 1e-7) | (cosines > 1e-3))
