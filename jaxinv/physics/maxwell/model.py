"""Maxwell's equations in the frequency domain, without displacement currents."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.rows import stacked
from jaxinv.linalg.stencil import along_axis
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.mesh.interpolation import are_same
from jaxinv.physics.coefficients import (
    check_coefficient,
    checked_entries,
    checked_frequencies,
    guarded,
)
from jaxinv.physics.maxwell import checks
from jaxinv.physics.maxwell.checks import AIR, MOST_AIR, MU0
from jaxinv.physics.maxwell.dipoles import Dipoles
from jaxinv.physics.maxwell.wires import Wires
from jaxinv.solvers.bicgstab import BiCGStab
from jaxinv.solvers.default import DirectIfFaster, PerBackend
from jaxinv.solvers.multigrid import Multigrid
from jaxinv.solvers.solver import FLOAT64_ADVICE
from jaxinv.trees import is_traced, to_device
from jaxinv.validation import HostArray, ModelError, require, require_instance

Antennas = Dipoles | Wires | Sequence[Dipoles | Wires]

# What the factors save on a column over the iteration; see `DirectIfFaster`.
SAVING = PerBackend(kernels=25_000, cpu=15_000, accelerator=40_000)
LEAST_CELLS = 4


class Maxwell(AbstractForwardModel[Grid]):
    """∇ × μ₀⁻¹ ∇ × E − iωσE = iωJ for time exp(−iωt), in SI units, on a 3-D grid.

    The model is σ in S/m, one value a cell, with 1e-8 for air. For vertical anisotropy it is
    `{"horizontal": σₕ, "vertical": σᵥ}`. The data are complex. The axes x, y and depth are
    right-handed, like north, east and down. The walls are perfect conductors, so keep them far
    away with `Padding`. It needs float64. There are three unknowns a cell, and a call takes one
    solve for each source and frequency.

    Args:
        grid: the cells that hold σ, in metres. It may be stretched.
        frequency: in Hz. With several, the data have shape (frequencies, receivers, sources), and
            a source costs one solve for each.
        sources: `Dipoles`, `Wires`, or a list of those.
        receivers: the same, but all electric or all magnetic. For both, fit a `Joint`.
        solver: by default `NestedDissection()`, if it fits and the sources repay it, and otherwise
            `BiCGStab(preconditioner=Multigrid())`.
        reciprocity: whether derivatives use the receivers' stored fields, as for `ForwardModel`.
        devices: share the solves among these, as for `ForwardModel`.

    Examples:
        >>> padding = ji.Padding(ji.Grid((6, 1, 1), 100.0), 10.0, 0.02, growth=3)
        >>> source, receiver = padding.offset + np.array([[[0, 50, 0]], [[600, 50, 0]]])
        >>> dipoles = ji.Dipoles(source, (1, 0, 0)), ji.Dipoles(receiver, (1, 0, 0))
        >>> ji.Maxwell(padding.grid, [10.0, 20.0], *dipoles).data_shape
        (2, 1, 1)
    """

    frequency: Array
    box: Array  # the corners around the sources and receivers
    grounded: tuple[Array, Array]  # which of those pass current to their surroundings
    is_too_close: Array | None  # for each receiver and source, unless their positions are traced
    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        grid: Grid,
        frequency: HostArray,
        sources: Antennas,
        receivers: Antennas,
        *,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        require_grid(grid)
        if grid.ndim != 3 or min(grid.shape) < LEAST_CELLS:
            raise ValueError(
                f"grid must be 3-D, with {LEAST_CELLS} cells or more along each axis, but has "
                f"shape {grid.shape}."
            )
        rates = 2 * np.pi * MU0 * checked_frequencies(frequency)
        groups = _groups("sources", sources), _groups("receivers", receivers)
        if len(kinds := {each.kind for each in groups[1]}) > 1:
            raise ValueError(
                "The receivers must be all electric or all magnetic. For both, make a Maxwell for "
                "each, and fit them in a ji.Joint."
            )
        shots, sensors = (
            stacked([each.rows(name, grid) for each in own])
            for name, own in zip(("sources", "receivers"), groups, strict=True)
        )
        self.grid, self.frequency = grid, to_device(frequency, float)
        points = [each.points for own in groups for each in own]
        points = (jnp if is_traced(points) else np).concatenate(points)
        self.box = to_device([points.min(axis=0), points.max(axis=0)], float)
        self.grounded, self.is_too_close = (_is_grounded(groups[0]), _is_grounded(groups[1])), None
        if not is_traced(points):
            self.is_too_close = to_device(checks.are_too_close(grid, *map(_dipole_points, groups)))
            checks.warn_of_coincidence(grid, *map(_dipole_points, groups))
        if solver is None:
            iterative = BiCGStab(preconditioner=Multigrid(), max_steps=1000)
            solver = DirectIfFaster(iterative, SAVING, len(shots.columns))
        self.equations = Equations(
            _Induction(grid),
            SparseProbes(shots),
            SparseProbes(sensors),
            solver,
            reciprocity,
            devices,
            channels=to_device(rates, float),
            # The source's factor iωμ₀ cancels in H = ∇ × E / iωμ₀.
            channel_weights=to_device(
                1j * rates if "electric" in kinds else 1 + 0 * rates, complex
            ),
            sums_channels=not np.ndim(frequency),
            reciprocal=sources is receivers or all(map(are_same, shots, sensors)),
        )

    def fields(
        self, model: PyTree, mix: ArrayLike | None = None
    ) -> Complex[Array, "*frequencies edges columns"]:
        """E in V/m. A column reshapes to (3, *grid.shape): on the edges from each first corner."""
        widths = [
            along_axis(own, a, 3) * np.ones(self.grid.shape)
            for a, own in enumerate(self.grid.widths)
        ]
        fields = super().fields(model, mix) / np.reshape(widths, (-1, 1))
        assert self.equations.channels is not None
        fields = 1j * self.equations.channels[:, None, None] * fields
        return fields[0] if self.equations.sums_channels else fields

    def check_model(self, model: PyTree) -> None:
        parts = _conductivities(model)
        rule = f"be positive (for air, use {AIR:g})"
        for name, values in parts.items():
            require(name, values, lambda values: values != 0, rule, ModelError)
            check_coefficient(name, self.grid, values)
        if jnp.result_type(float) != np.float64:
            raise ValueError(f"In float32, rounding would swamp the conductivity. {FLOAT64_ADVICE}")
        arrays = *parts.values(), self.frequency, self.box
        if is_traced(arrays):
            arrays = jax.lax.stop_gradient(tuple(map(jnp.asarray, arrays)))
        if is_traced(arrays):
            return
        *values, frequency, box = map(np.asarray, arrays)
        checks.warn_of_coarse_cells(self.grid, np.max(values, 0), frequency.max(), box)
        checks.warn_of_near_walls(self.grid, np.min(values, 0), frequency.min(), box)
        probes = self.equations.sources, self.equations.receivers
        if (values[0] < MOST_AIR).any() and not is_traced((probes, self.grounded)):
            is_ground = _on_edges(1.0 * (values[0] >= MOST_AIR)).ravel() > 0
            for name, own, is_grounded in zip(
                ("sources", "receivers"), probes, self.grounded, strict=True
            ):
                sizes = abs(own.to_scipy())
                checks.warn_of_contacts(
                    name, sizes @ ~is_ground * np.asarray(is_grounded), sizes @ is_ground
                )

    def check_fitted(self, mask: PyTree) -> None:
        if self.is_too_close is not None and not is_traced((mask, self.is_too_close)):
            checks.warn_of_short_offsets(np.asarray(self.is_too_close) & np.asarray(mask, bool))

    def is_complex(self, model: PyTree) -> bool:
        return True


class _Induction(eqx.Module):
    grid: Grid

    def __call__(self, model: PyTree, rate: Array) -> CurlCurl:
        """`rate` is ωμ₀."""
        values = [rate * guarded(each) for each in _conductivities(model).values()]
        return CurlCurl(self.grid.widths, [values[0], values[0], values[-1]])


def _on_edges(values: np.ndarray) -> np.ndarray:
    """For each edge, the sum over the cells around it."""
    sums = np.array([values] * 3)
    for a, b in np.ndindex(3, 3):
        if a != b:
            np.moveaxis(sums[a], b, 0)[1:] += np.moveaxis(sums[a], b, 0)[:-1].copy()
    return sums


def _conductivities(model: PyTree) -> dict[str, PyTree]:
    if not isinstance(model, Mapping):
        return {"conductivity": model}
    entries = checked_entries(model, "horizontal", "vertical")
    return {name: entries[name] for name in ("horizontal", "vertical")}


def _groups(name: str, antennas: object) -> list[Dipoles | Wires]:
    groups = list(antennas) if isinstance(antennas, list | tuple) and antennas else [antennas]
    for each in groups:
        example = "ji.Dipoles(points, directions), ji.Wires(paths) or a list of those"
        require_instance(name, each, Dipoles | Wires, example)
    return [each for each in groups if isinstance(each, Dipoles | Wires)]


def _is_grounded(groups: list[Dipoles | Wires]) -> Array:
    def flags(group: Dipoles | Wires) -> list[bool]:
        if isinstance(group, Wires):
            return [not np.array_equal(path[0], path[-1]) for path in group.paths]
        return [group.kind == "electric"] * len(group)

    return to_device(np.concatenate([flags(group) for group in groups]))


def _dipole_points(groups: list[Dipoles | Wires]) -> np.ndarray:
    return np.concatenate(
        [
            each.points if isinstance(each, Dipoles) else np.full((len(each), 3), np.nan)
            for each in groups
        ]
    )
