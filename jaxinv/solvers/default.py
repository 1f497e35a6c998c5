"""The default solvers of physics: a factorization or an iteration, whichever is faster."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
from jax.typing import DTypeLike

from jaxinv.compilation import default_platform
from jaxinv.linalg import devices
from jaxinv.linalg.curl_curl import CurlCurl
from jaxinv.linalg.operator import AbstractOperator
from jaxinv.linalg.stencil import Stencil
from jaxinv.solvers import kernels
from jaxinv.solvers.analysis import (
    HELD_MODELS,
    Matrix,
    factorizable,
    factorization_cost,
    memory_needed,
)
from jaxinv.solvers.bicgstab import BiCGStab
from jaxinv.solvers.cg import CG
from jaxinv.solvers.dissection import DefiniteDissection, NestedDissection
from jaxinv.solvers.jacobi import Jacobi
from jaxinv.solvers.solver import AbstractSolver

MEMORY_SHARE = 0.6  # The fields need room too.
EDGE_WORK = 8  # A `CurlCurl` takes at least this many times a stencil's work for each unknown.
# An inversion samples a larger survey, so one factorization seldom serves more columns than this.
MOST_COLUMNS = 512


class PerBackend(NamedTuple):
    """A figure for each way in which a factorization can run."""

    kernels: float
    cpu: float  # in pure JAX
    accelerator: float

    def here(self, dtype: DTypeLike) -> float:
        if kernels.kernels_by_default(dtype):
            return self.kernels
        return self.cpu if default_platform() == "cpu" else self.accelerator


# So many multiplications take hundredths of a second, and the factors make every solve exact.
NEGLIGIBLE = PerBackend(kernels=5e8, cpu=5e8, accelerator=3e10)
ALWAYS_REPAID = PerBackend(math.inf, math.inf, math.inf)


def default_solver(
    ndim: int, iterative: AbstractSolver, saving: PerBackend = ALWAYS_REPAID, sources: int = 1
) -> AbstractSolver:
    """For a grid. The arguments after the first are those of `DirectIfFaster`."""
    return _direct_like(iterative) if ndim == 2 else DirectIfFaster(iterative, saving, sources)


def sparse_solver(is_definite: bool = True) -> AbstractSolver:
    """On a mesh, no iteration here rivals a factorization that fits."""
    return DirectIfFaster((CG if is_definite else BiCGStab)(preconditioner=Jacobi()))


class DirectIfFaster(AbstractSolver):
    """A factorization, if it fits on the device and its columns repay it. Otherwise an iteration.

    Args:
        saving: the time that the factors save on one column. Its unit is the time that the
            factorization takes for one multiplication for each unknown.
        sources: the number of columns that the survey has.
    """

    iterative: AbstractSolver
    saving: PerBackend = eqx.field(static=True, default=ALWAYS_REPAID)
    sources: int = eqx.field(static=True, default=1)

    def suited_to(
        self, operator: AbstractOperator, dtype: DTypeLike, copies: int
    ) -> AbstractSolver:
        assert isinstance(operator, Matrix | CurlCurl)
        pays = self._pays(operator, dtype, copies)
        chosen = (
            _direct_like(self.iterative)
            if pays
            else self.iterative.suited_to(operator, dtype, copies)
        )
        return dataclasses.replace(chosen, on_failure=self.on_failure)

    def keeps_real(self) -> bool:
        return True

    def set_up(self, operator: AbstractOperator, size: int, dtype: DTypeLike) -> AbstractOperator:
        raise TypeError("DirectIfFaster only chooses. Set up the solver that `suited_to` returns.")

    def _pays(self, matrix: Matrix | CurlCurl, dtype: DTypeLike, copies: int) -> bool:
        columns = min(max(self.sources, 2), MOST_COLUMNS)  # A gradient solves at least twice.
        most_work = max(self.saving.here(dtype) * columns * matrix.size, NEGLIGIBLE.here(dtype))
        least_work = 0  # a bound that spares the analysis
        if isinstance(matrix, Stencil | CurlCurl):
            on_nodes = min(matrix.shape) ** 3 * matrix.size
            least_work = on_nodes * (1 if isinstance(matrix, Stencil) else EDGE_WORK)
        if least_work > most_work:
            return False
        room = MEMORY_SHARE * devices.device_memory()
        return (
            memory_needed(matrix, dtype, HELD_MODELS * copies, room) <= room
            and factorization_cost(factorizable(matrix), dtype).work <= most_work
        )


def _direct_like(iterative: AbstractSolver) -> NestedDissection:
    """A matrix that suits CG is definite."""
    return DefiniteDissection() if isinstance(iterative, CG) else NestedDissection()
