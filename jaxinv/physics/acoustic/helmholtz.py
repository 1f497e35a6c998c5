"""Acoustic waves in the frequency domain."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PyTree

from jaxinv.forward.equations import Equations
from jaxinv.forward.model import AbstractForwardModel, Solver
from jaxinv.forward.probes import SparseProbes
from jaxinv.linalg.devices import Devices
from jaxinv.linalg.stencil import Offset, Stencil, Values, along_axis
from jaxinv.mesh.grid import Grid, require_grid
from jaxinv.mesh.interpolation import Positions, are_same, checked_positions
from jaxinv.physics.acoustic.mesh import (
    MOST_WIDENINGS,
    PROBE_POINTS,
    Axis,
    node_probes,
    padded_axes,
    point_probes,
    widened,
    widenings,
)
from jaxinv.physics.acoustic.velocity import check_squared_slowness
from jaxinv.physics.coefficients import checked_frequencies
from jaxinv.solvers.bicgstab import BiCGStab
from jaxinv.solvers.default import PerBackend, default_solver
from jaxinv.solvers.shifted_laplacian import ShiftedLaplacian
from jaxinv.trees import canonical, replaced, to_device
from jaxinv.validation import (
    HostArray,
    require,
    require_choice,
    require_count,
    require_finite,
    require_shape,
)

# What the factors save on a column over the iteration; see `DirectIfFaster`.
SAVING = PerBackend(kernels=70_000, cpu=45_000, accelerator=45_000)


class Helmholtz(AbstractForwardModel[Grid]):
    """Acoustic waves in the frequency domain, in 2-D or 3-D: the forward model of FWI.

    It solves (∇² + ω² m) u = −a δ, for one solve a source and frequency. The model is the squared
    slowness m = 1/v², of shape `grid.shape`, in s²/m² if the grid is in metres. The data are
    complex, of shape ([frequencies,] receivers, sources).

    Time goes as exp(−iωt), so at a distance d a uniform medium gives a (i/4) H₀⁽¹⁾(ωd/v) in 2-D,
    and a exp(iωd/v) / 4πd in 3-D. The model's outermost cells continue into the absorbing layers.

    Args:
        grid: the cells that hold m. Absorbing layers lie outside it.
        frequency: ω / 2π in Hz: a scalar, or a list, which gives the data their first axis.
        sources: positions (sources, ndim), on or off the nodes, in the grid's unit of length.
        receivers: positions (receivers, ndim), on or off the nodes, in the same unit.
        spectrum: a, the sources' complex amplitude: a scalar or one value a frequency.
        free_surface: hold u at zero at depth 0, in place of a layer.
        boundary: "pml" is a perfectly matched layer, which widens with the wavelength.
            "attenuation" replaces m by m (1 + iγ) in a layer at least a wavelength thick.
        layer: its thickness in cells: by default 12 for a PML, and 20 for attenuation.
        solver: by default `NestedDissection()`. In 3-D, if its factors do not fit or the sources
            do not repay them, it is `BiCGStab` with `ShiftedLaplacian()`.
        reciprocity: whether derivatives use the receivers' fields; see `ForwardModel`.
        devices: those that share the solves; see `ForwardModel`.

    Examples:
        >>> from scipy.special import hankel1
        >>> grid, points = ji.Grid((8, 8), 10.0), [[20.0, 20.0], [60.0, 20.0]]
        >>> forward = ji.Helmholtz(grid, 25.0, points, points)
        >>> data = forward(ji.squared_slowness(np.full(grid.shape, 2000.0)))
        >>> exact = 0.25j * hankel1(0, 2 * np.pi * 25 * 40 / 2000)
        >>> bool(abs(data[1, 0] / exact - 1) < 0.05)
        True
    """

    frequency: Array
    positions: tuple[Array, Array]  # of the sources and of the receivers
    has_positive_model: ClassVar[bool] = True

    def __init__(
        self,
        grid: Grid,
        frequency: HostArray,
        sources: HostArray,
        receivers: HostArray,
        *,
        spectrum: HostArray | complex = 1.0,
        free_surface: bool = False,
        boundary: str = "pml",
        layer: int | None = None,
        solver: Solver | None = None,
        reciprocity: bool | None = None,
        devices: Devices = None,
    ) -> None:
        require_grid(grid)
        if grid.ndim not in (2, 3):
            raise ValueError(f"grid must be 2-D or 3-D, but has shape {grid.shape}.")
        frequencies = checked_frequencies(frequency)
        if np.ndim(spectrum):
            require_shape("spectrum", spectrum, np.shape(frequency), "one value a frequency")
        require_finite("spectrum", spectrum)
        require_choice("boundary", boundary, ("pml", "attenuation"))
        if layer is None:
            layer = 20 if boundary == "attenuation" else 12
        require_count("layer", layer)

        axes = padded_axes(grid, boundary, layer, free_surface)
        is_reciprocal = are_same(sources, receivers)
        sources = _submerged("sources", grid, sources, free_surface)
        receivers = _submerged("receivers", grid, receivers, free_surface)
        self.grid, self.frequency = grid, to_device(frequency, float)
        self.positions = to_device(sources), to_device(receivers)
        if solver is None:
            iterative = BiCGStab(preconditioner=ShiftedLaplacian())
            solver = default_solver(grid.ndim, iterative, SAVING, len(sources))
        entries = PROBE_POINTS**grid.ndim
        self.equations = Equations(
            _Elements(grid, boundary, layer, free_surface),
            SparseProbes(point_probes(grid, axes, sources), per_probe=entries),
            SparseProbes(point_probes(grid, axes, receivers), per_probe=entries),
            solver,
            reciprocity,
            devices,
            channels=to_device(2 * np.pi * frequencies),
            channel_weights=to_device(canonical(spectrum) * np.ones(frequencies.shape), complex),
            sums_channels=not np.ndim(frequency),
            reciprocal=is_reciprocal,
        )

    def fields(
        self, model: PyTree, mix: ArrayLike | None = None
    ) -> Complex[Array, "*frequencies nodes columns"]:
        """The waves at the grid's nodes, without the layers, of shape ([frequencies,] nodes, k).

        One column reshapes to `grid.node_shape`.
        """
        nodes = SparseProbes(node_probes(self._axes))
        return self.equations.combine(jax.vmap(nodes.sample)(super().fields(model, mix)))

    def each_frequency(self) -> list["Helmholtz"]:
        """One for each frequency, with data of shape (receivers, sources)."""
        equations = self.equations
        channels, weights = np.asarray(equations.channels), np.asarray(equations.channel_weights)

        def single(index: int, frequency: float) -> Helmholtz:
            own = replaced(
                equations,
                channels=to_device(channels[[index]]),
                channel_weights=to_device(weights[[index]]),
                sums_channels=True,
            )
            return replaced(self, frequency=to_device(frequency, float), equations=own)

        return list(itertools.starmap(single, enumerate(np.ravel(self.frequency).tolist())))

    def check_model(self, model: PyTree) -> None:
        check_squared_slowness(self.grid, model, self.frequency)

    def is_complex(self, model: PyTree) -> bool:
        return True

    def smoothing_length(self, model: PyTree) -> float | Array:
        """1/k of the shortest wave: a step may hold any detail that the waves resolve."""
        length = 1 / (2 * np.pi * canonical(self.frequency).max() * canonical(model).max() ** 0.5)
        return length if isinstance(length, jax.Array) else float(length)

    def _is_corrected_since(self, version: int, model: PyTree) -> bool:
        lowest = 2 * np.pi * np.min(np.asarray(self.frequency))
        is_widened = bool(widenings(self._axes, jnp.asarray(model) * lowest**2))
        # Version 1 interpolated one-sidedly within two cells of a wall.
        pairs = zip(np.vstack(self.positions).T, self.grid.nodes, strict=True)
        is_at_wall = any(len(x) < 6 or np.any((at < x[2]) | (at > x[-3])) for at, x in pairs)
        return is_widened or (version == 1 and is_at_wall)

    @property
    def _axes(self) -> list[Axis]:
        elements = self.equations.matrix
        assert isinstance(elements, _Elements)
        return elements.axes


class _Elements(eqx.Module):
    """−∇² − ω² m from multilinear elements: 9 points in 2-D and 27 in 3-D, complex symmetric.

    Every element matrix is a Kronecker product over the axes, and a PML is a complex cell width.
    """

    grid: Grid
    boundary: str = eqx.field(static=True)
    layer: int = eqx.field(static=True)
    free_surface: bool = eqx.field(static=True)

    @property
    def axes(self) -> list[Axis]:
        return padded_axes(self.grid, self.boundary, self.layer, self.free_surface)

    def __call__(self, model: PyTree, angular_frequency: ArrayLike) -> Stencil:
        axes, ndim = self.axes, self.grid.ndim
        model = jnp.asarray(model, float)
        # Under `jit` values cannot be checked; NaN makes the solve fail instead of mislead.
        model = model + jax.lax.stop_gradient(jnp.where(model > 0, 0, jnp.nan))
        squares = model * angular_frequency**2
        mass = jnp.pad(squares, [axis.padding for axis in axes], mode="edge")
        if self.boundary == "attenuation":
            mass *= 1 + 1j * functools.reduce(np.add.outer, [axis.attenuation for axis in axes])
            layers = _Layers([axes], 0)
        else:
            choices = [widened(axes, count) for count in range(MOST_WIDENINGS + 1)]
            layers = _Layers(choices, widenings(axes, squares))

        coefficients = {}
        for offset in itertools.product((-1, 0, 1), repeat=ndim):
            if offset >= (0,) * ndim:
                values = _stiffness(layers, offset) - _mass(layers, offset, mass)
                coefficients[offset] = values[..., axes[-1].fixed_nodes :]
        return Stencil(coefficients, symmetric=True, coordinates=[a.coordinates for a in axes])


class _Layers(NamedTuple):
    """The axes for each width of the absorbing layers, and the one that the model needs."""

    choices: list[list[Axis]]
    chosen: int | Array

    def along(self, index: int, values: Callable[[Axis], np.ndarray]) -> Array:
        """These values of one axis, from a table of them all, which leaves little to compile."""
        table = np.stack([values(axes[index]) for axes in self.choices])
        row = jax.lax.dynamic_index_in_dim(table, self.chosen, keepdims=False)
        return along_axis(row, index, len(self.choices[0]))


def _mass(layers: _Layers, offset: Offset, density: Array) -> Array:
    for index, step in enumerate(offset):
        weights = layers.along(index, functools.partial(Axis.mass, step=step))
        density = _to_nodes(density * weights, index, step)
    return density


def _stiffness(layers: _Layers, offset: Offset) -> Array:
    def factor(index: int, differentiated: bool) -> Array:
        entries, step = Axis.stiffness if differentiated else Axis.mass, offset[index]
        return layers.along(index, lambda axis: _to_nodes(entries(axis, step), 0, step))

    each = range(len(offset))
    terms = [functools.reduce(jnp.multiply, [factor(i, i == a) for i in each]) for a in each]
    return functools.reduce(jnp.add, terms)


def _to_nodes(values: Values, axis: int, step: int) -> Values:
    """For each node, the sum over the cells that it shares with its neighbour at `step`."""
    pad = np.pad if isinstance(values, np.ndarray) else jnp.pad
    sides = {1: [(0, 1)], -1: [(1, 0)], 0: [(0, 1), (1, 0)]}[step]
    padded = [
        pad(values, [side if other == axis else (0, 0) for other in range(values.ndim)])
        for side in sides
    ]
    return cast(Values, functools.reduce(operator.add, padded))


def _submerged(name: str, grid: Grid, positions: HostArray, free_surface: bool) -> Positions:
    points = checked_positions(name, grid, positions)
    if free_surface:
        rule = "lie below the free surface, where the wave is zero"
        require(f"The depths of the {name}", points[:, -1], lambda depth: depth > 0, rule)
    return points
