"""The cells that a profile is inverted for, and the penalty on their roughness."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.mesh.grid import Grid
from jaxinv.optimizers.preconditioner import Laplacian
from jaxinv.physics.ert.model import ERT
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.solvers.dissection import NestedDissection
from jaxinv.solvers.multigrid import network_stencil
from jaxinv.solvers.system import System
from jaxinv.trees import array_module, canonical, to_device

# As shares of the longest array: the depth of the section, and that of the cells inverted for.
SHOWN_DEPTH, INVERTED_DEPTH = 0.35, 0.5
# In a blocky model, jumps in log resistivity beyond this cost their size and not its square.
BLOCK_EDGE = 0.01


class Cells(eqx.Module):
    """Maps log resistivities to the mesh's conductivity. The outer cells fill its padding."""

    groups: tuple[np.ndarray, np.ndarray]  # of each column of the mesh's cells, and of each row
    grid: Grid
    first: int = eqx.field(static=True)  # the mesh's column at which `grid` starts
    shown: tuple[int, int, int] = eqx.field(static=True)  # the section's columns and rows in `grid`

    def __init__(self, survey: ERTSurvey, forward: ERT) -> None:
        readings = survey.readings[survey.valid]
        x = np.where(readings < 0, np.nan, survey.electrodes[readings, 0])
        longest = np.max(np.nanmax(x, axis=1) - np.nanmin(x, axis=1))
        across, depths = forward.nodes[:, 0, 0], forward.grid.nodes[1]
        left, right = (int(np.abs(across - end).argmin()) for end in (np.nanmin(x), np.nanmax(x)))
        self.first = min(int(np.searchsorted(across, across[left] - longest / 8)), left - 1)
        last = max(int(np.searchsorted(across, across[right] + longest / 8)), right + 1)
        rows = int(np.searchsorted(depths, INVERTED_DEPTH * longest)) + 1
        widths = forward.grid.widths[0][self.first : last], forward.grid.widths[1][:rows]
        self.grid = Grid((last - self.first, rows), widths)
        self.groups = (
            np.clip(np.arange(len(across) - 1) - self.first, 0, last - self.first - 1),
            np.minimum(np.arange(len(depths) - 1), rows - 1),
        )
        shown_rows = int(np.searchsorted(depths, SHOWN_DEPTH * longest))
        self.shown = left - self.first, right - self.first, shown_rows

    def __call__(self, params: ArrayLike) -> Array:
        return to_device(
            array_module(params).exp(-canonical(params))[self.groups[0]][:, self.groups[1]]
        )


class Roughness:
    """∫ |∇x|² + μ x². For blocky models it is reweighted, to spare the jumps in `current`."""

    def __init__(self, grid: Grid, current: np.ndarray | None) -> None:
        self.grid, self.is_blocky = grid, current is not None
        # As for `Laplacian`, a constant counts like the smoothest variation.
        self.length = max(grid.extent) / np.pi
        width, height = grid.widths
        self.links = [
            np.outer(2 / (width[1:] + width[:-1]), height),
            np.outer(width, 2 / (height[1:] + height[:-1])),
        ]
        self.leak = grid.volumes / self.length**2
        if current is not None:
            jumps = (np.diff(current, axis=axis) / BLOCK_EDGE for axis in (0, 1))
            self.links = [link / np.hypot(1, j) for link, j in zip(self.links, jumps, strict=True)]
            self.leak = self.leak * BLOCK_EDGE

    def __call__(self, x: np.ndarray) -> float:
        slopes = (np.sum(link * np.diff(x, axis=axis) ** 2) for axis, link in enumerate(self.links))
        return float(sum(slopes) + np.sum(self.leak * x**2))

    def covariance(self) -> Callable[[Array], Array]:
        """The inverse of its matrix."""
        if not self.is_blocky:
            return Laplacian(self.grid, length=self.length)
        links = np.pad(self.links[0], ((0, 1), (0, 0))), np.pad(self.links[1], ((0, 0), (0, 1)))
        return _factorized(list(map(to_device, links)), to_device(self.leak))


@eqx.filter_jit
def _factorized(links: list[Array], leak: Array) -> Callable[[Array], Array]:
    stencil = network_stencil(links, leak, [np.arange(count) for count in leak.shape])
    return System(stencil, NestedDissection(), leak.size, leak.dtype).inverse
