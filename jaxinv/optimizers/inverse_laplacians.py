"""(L + μ V)⁻¹ and a root of it, for the cells' Neumann Laplacian L and their volumes V."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinv.compilation import filter_jit
from jaxinv.linalg.modes import along_each_axis, neumann_modes
from jaxinv.mesh.cell_graph import CellGraph
from jaxinv.mesh.grid import Grid
from jaxinv.mesh.unstructured import Mesh
from jaxinv.solvers.system import System
from jaxinv.trees import to_device

POLE_SPACING = 2.5  # in ln t. The quadrature of a root then errs by about a tenth.
TRACE_PROBES = 16


class SpectralInverse(eqx.Module):
    eigenvectors: tuple[Array, ...]
    eigenvalues: Array

    def __init__(self, grid: Grid, shift: float | None) -> None:
        values, vectors = zip(*map(neumann_modes, grid.widths), strict=True)
        shift = shift or min((axis[1] for axis in values if len(axis) > 1), default=1.0)
        self.eigenvectors = tuple(map(to_device, vectors))
        self.eigenvalues = to_device(functools.reduce(np.add.outer, values) + shift)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.eigenvalues.shape

    def __call__(self, values: Array) -> Array:
        return self.root(along_each_axis(self.eigenvectors, values, 0) / jnp.sqrt(self.eigenvalues))

    def root(self, amplitudes: Array) -> Array:
        return along_each_axis(self.eigenvectors, amplitudes / jnp.sqrt(self.eigenvalues), 1)

    def trace(self) -> float:
        """Of the inverse times V."""
        return float(np.sum(1 / np.asarray(self.eigenvalues)))

    def invariants(self) -> dict[str, Array]:
        """For a checkpoint's fingerprint. The eigenvectors have arbitrary signs."""
        return {".eigenvalues": self.eigenvalues}


class FactorizedInverse(eqx.Module):
    graph: CellGraph
    volumes: Array
    shift: Array
    system: System
    poles: int = eqx.field(static=True)

    def __init__(self, mesh: Mesh, shift: float | None) -> None:
        shift = shift or (np.pi / max(mesh.extent)) ** 2
        self.graph, self.volumes = CellGraph(mesh), to_device(mesh.volumes)
        self.shift = to_device(shift, float)
        self.system = _shifted_system(self.graph, self.volumes, self.shift)
        highest = 4 * mesh.ndim * float(np.max(np.asarray(self.graph.nearness))) ** 2
        self.poles = math.ceil(math.log1p(highest / shift) / 2 / POLE_SPACING)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volumes.shape

    def __call__(self, values: Array) -> Array:
        return self.system.solve_vector(values)

    def root(self, amplitudes: Array) -> Array:
        """By the trapezoidal rule in ln t on λ^(−1/2) = (2/π) ∫ dt / (t² + λ).

        Only gradient methods need it, so its few factorizations are not kept.
        """
        load, least = jnp.sqrt(self.volumes) * amplitudes, jnp.sqrt(self.shift)
        ts = np.exp(POLE_SPACING * np.arange(self.poles + 1))
        # The terms beyond both ends are geometric series, as t² is negligible there, or λ is.
        tail = 1 / math.expm1(POLE_SPACING)
        total = tail * self(load) + tail / ts[-1] * load / (self.shift * self.volumes)
        for t in ts.tolist():
            system = _shifted_system(self.graph, self.volumes, self.shift * (1 + t**2))
            total += t * system.solve_vector(load)
        return 2 / np.pi * POLE_SPACING * least * total

    def trace(self) -> float:
        """Of the inverse times V, by Hutchinson's estimator on fixed signs."""
        signs = np.random.RandomState(0).choice([-1.0, 1.0], (*self.shape, TRACE_PROBES))
        probes = np.sqrt(np.asarray(self.volumes))[:, None] * signs
        solved = jax.device_get(self.system.solve(to_device(probes)).value)
        return float(np.sum(probes * solved)) / TRACE_PROBES

    def invariants(self) -> dict[str, Array]:
        """For a checkpoint's fingerprint."""
        return {".volumes": self.volumes, ".shift": self.shift}


@filter_jit
def _shifted_system(graph: CellGraph, volumes: Array, shift: Array) -> System:
    faces, ndim, _ = graph.directions.shape
    return graph.system(volumes * ndim / faces, shift * volumes)
