"""From an inversion's parameters to the mesh's conductivity, and from potentials to its data."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxinv.compilation import jit
from jaxinv.linalg.segments import segment_sum, take
from jaxinv.physics.ert.geometric_factor import four_point
from jaxinv.trees import array_module, canonical, to_device

LEAST_RATIO = 1e-3  # of predicted to observed, below which the logarithm goes on as a line


def earth_of(params: PyTree) -> PyTree:
    """The parameters are the earth's cells, or if the water is fitted a dict with both."""
    return params["earth"] if isinstance(params, dict) else params


class Conductivity(eqx.Module):
    """Of log resistivities."""

    groups: tuple[np.ndarray, ...]  # along each axis, the parameter of each of the earth's cells
    water_rows: int = eqx.field(static=True, default=0)
    water: np.ndarray | None = None  # its log resistivity, unless it is among the parameters

    def __call__(self, params: PyTree) -> Array:
        module = array_module(params, self)
        earth = module.exp(-canonical(earth_of(params)))
        if not self.water_rows:
            return self.on_mesh(earth, 0.0)
        water = params["water"] if self.water is None else self.water
        return self.on_mesh(earth, module.exp(-canonical(water)))

    def on_mesh(self, earth: np.ndarray | Array, water: np.ndarray | Array | float) -> Array:
        module = array_module(earth, water, self)
        for axis, group in enumerate(self.groups):
            earth = (np.take if module is np else take)(module.asarray(earth), group, axis)
        if self.water_rows:
            rows = module.full((*earth.shape[:-1], self.water_rows), water, earth.dtype)
            earth = module.concatenate([rows, earth], axis=-1)
        return to_device(earth)

    def touched_rows(self) -> Bool[np.ndarray, "slices nodes"]:
        """For each slice of the parameters along each axis, the nodes of its cells."""
        groups = [*self.groups[:-1], np.append(np.full(self.water_rows, -1), self.groups[-1])]
        places = np.indices([len(group) + 1 for group in groups]).reshape(len(groups), -1)

        def nodes(axis: int, numbers: np.ndarray) -> np.ndarray:
            cells = np.pad(groups[axis] == numbers[:, None], ((0, 0), (1, 1)))
            return (cells[:, :-1] | cells[:, 1:]).take(places[axis], axis=1)

        slices = [(axis, np.arange(group[-1] + 1)) for axis, group in enumerate(groups)]
        slices += [(len(groups) - 1, np.array([-1]))] * bool(self.water_rows and self.water is None)
        return np.concatenate([nodes(*each) for each in slices])


class ComplexConductivity(eqx.Module):
    """Of the logarithms of phases in mrad. Water has none."""

    cells: Conductivity
    magnitude: Array

    def __call__(self, params: PyTree) -> Array:
        module = array_module(params, self)
        phase = canonical(self.cells.on_mesh(module.exp(canonical(params)), 0.0))
        return to_device(canonical(self.magnitude) * module.exp(1e-3j * phase))

    def touched_rows(self) -> Bool[np.ndarray, "slices nodes"]:
        return self.cells.touched_rows()[: sum(group[-1] + 1 for group in self.cells.groups)]


class ColumnMeans(eqx.Module):
    """A survey's parameters on the columns of a tile, which are wide far from its electrodes."""

    axis: int = eqx.field(static=True)
    columns: np.ndarray  # the tile's, for each of the survey's
    shares: np.ndarray  # of those
    filled: np.ndarray  # for each of the tile's, itself, or the nearest if it holds none

    @jit
    def __call__(self, values: Array) -> Array:
        shared = jnp.moveaxis(self.shares * jnp.moveaxis(values, self.axis, -1), -1, self.axis)
        means = segment_sum(shared, self.columns, len(self.filled), self.axis)
        return take(means, self.filled, self.axis)


class Restriction(eqx.Module):
    """From a survey's parameters to a tile's."""

    means: tuple[ColumnMeans, ...]

    def __call__(self, params: PyTree) -> PyTree:
        earth = functools.reduce(lambda values, means: means(values), self.means, earth_of(params))
        return params | {"earth": earth} if isinstance(params, dict) else earth


class LogReadings(eqx.Module):
    """Maps the potentials between electrodes to ln ρₐ, which stays finite if a trial's ρₐ ≤ 0."""

    readings: np.ndarray | Array
    factors: np.ndarray | Array
    observed: np.ndarray | Array

    @jit  # Four programs hold it, and so trace it only once.
    def __call__(self, potentials: Array) -> Float[Array, " readings"]:
        least = LEAST_RATIO * self.observed
        predicted = self.factors * four_point(potentials, self.readings)
        return jnp.log(jnp.maximum(predicted, least)) + jnp.minimum(predicted / least - 1, 0)


class Phases(eqx.Module):
    """Maps complex potentials to the phases of the apparent conductivities, in mrad."""

    readings: np.ndarray | Array

    def __call__(self, potentials: Array) -> Float[Array, " readings"]:
        impedance = four_point(potentials, self.readings)
        return -1e3 * jnp.arctan(impedance.imag / impedance.real)
