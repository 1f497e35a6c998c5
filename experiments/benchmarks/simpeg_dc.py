"""SimPEG on jaxinv's DC surveys. Its nodal scheme with Neumann walls is the same discretization."""

import contextlib
import io
import logging
from types import SimpleNamespace

import discretize
import numpy as np
import peers
import pymatsolver.solvers
import scipy.sparse
import simpeg
from race import Work
from simpeg.electromagnetics.static import resistivity

simpeg.utils.get_logger().setLevel(logging.ERROR)


class _Solver(pymatsolver.solvers.Base):
    """A symmetric factorization, for which the grounded first node's column is cleared too.

    pymatsolver's own Pardiso needs pydiso, which has no wheel.
    """

    def __init__(self, matrix: scipy.sparse.csr_matrix, library: str) -> None:
        super().__init__(matrix, is_symmetric=True, is_hermitian=True)
        first = scipy.sparse.diags(1.0 * (np.arange(matrix.shape[0]) == 0))
        matrix = matrix - matrix @ first + first
        if library == "SuperLU":
            self.factors, self.run = None, peers.superlu_factors(matrix.tocsc()).solve
        else:
            self.factors = peers.Pardiso(matrix, peers.METIS)
            self.factors.run(12, np.zeros(matrix.shape[0]))
            self.run = lambda b: self.factors.run(33, b)

    def _solve_multiple(self, b: np.ndarray) -> np.ndarray:
        return self.run(b)

    _solve_single = _solve_multiple

    def clean(self) -> None:
        if self.factors is not None:
            self.factors.run(-1, np.zeros(1))
            self.factors = None


class _Simulation(resistivity.Simulation3DNodal):
    """Takes each source's mean from its data, as jaxinv's point receivers do."""

    def dpred(
        self, m: np.ndarray | None = None, f: simpeg.fields.Fields | None = None
    ) -> np.ndarray:
        return self._centered(super().dpred(m, f))

    def Jvec(
        self, m: np.ndarray, v: np.ndarray, f: simpeg.fields.Fields | None = None
    ) -> np.ndarray:
        return self._centered(super().Jvec(m, v, f))

    def Jtvec(
        self, m: np.ndarray, v: np.ndarray, f: simpeg.fields.Fields | None = None
    ) -> np.ndarray:
        return super().Jtvec(m, self._centered(v), f)

    def _centered(self, data: np.ndarray) -> np.ndarray:
        rows = data.reshape(len(self.survey.source_list), -1)
        return (rows - rows.mean(axis=1, keepdims=True)).ravel()


def _misfit(
    survey: SimpleNamespace, library: str, miniaturize: bool, bounded: bool = False
) -> simpeg.data_misfit.L2DataMisfit:
    mesh = discretize.TensorMesh(survey.shape)
    receivers = [resistivity.receivers.Pole(survey.receivers)]
    pairs = zip(*survey.sources, strict=True)
    layout = resistivity.Survey([resistivity.sources.Dipole(receivers, a, b) for a, b in pairs])
    mapping = simpeg.maps.ExpMap(mesh)
    if bounded:  # What ji.Bounded(log=True) does, for parameters of twice the size.
        lower, upper = np.log(survey.bounds)
        mapping *= simpeg.maps.LogisticSigmoidMap(mesh, lower_bound=lower, upper_bound=upper)
    simulation = _Simulation(
        mesh,
        layout,
        bc_type="Neumann",
        sigmaMap=mapping,
        solver=_Solver,
        solver_opts={"library": library},
        miniaturize=miniaturize,
    )
    data = simpeg.Data(layout, survey.data.ravel("F"), noise_floor=survey.noise)
    return simpeg.data_misfit.L2DataMisfit(data, simulation)


def gradient(survey: SimpleNamespace, params: np.ndarray, library: str) -> Work:
    misfit, model = _misfit(survey, library, miniaturize=False), params.ravel("F")

    def work() -> np.ndarray:
        fields = misfit.simulation.fields(model)
        slope = misfit.deriv(model, f=fields).reshape(params.shape, order="F")
        return np.append(misfit(model, f=fields), slope) / 2

    return work


def inversion(
    survey: SimpleNamespace,
    start: np.ndarray,
    library: str,
    bounded: bool,
    cg_steps: int = 20,
    cooling: float = 10,
    ratio: float = 1e-2,
) -> Work:
    """Inexact Gauss-Newton to jaxinv's default target, with a solve for each electrode.

    Its cooled smoothness penalty also preconditions CG, as the Laplacian does in jaxinv. The
    defaults are the fastest of those tried: with fewer CG steps it needs many more outer ones.
    """
    misfit = _misfit(survey, library, miniaturize=True, bounded=bounded)
    mapping, model = misfit.simulation.sigmaMap, np.log(start).ravel("F")
    if bounded:
        model = mapping.maps[-1].inverse(model)

    def work() -> np.ndarray:
        penalty = simpeg.regularization.WeightedLeastSquares(
            misfit.simulation.mesh, reference_model=model, length_scale_x=20, length_scale_y=20
        )
        steps = simpeg.optimization.InexactGaussNewton(
            maxIter=50, cg_maxiter=cg_steps, cg_rtol=1e-3
        )
        directives = [
            simpeg.directives.BetaEstimate_ByEig(beta0_ratio=ratio, n_pw_iter=1, random_seed=0),
            simpeg.directives.BetaSchedule(coolingFactor=cooling, coolingRate=1),
            simpeg.directives.TargetMisfit(chifact=1.2),
        ]
        problem = simpeg.inverse_problem.BaseInvProblem(misfit, penalty, steps)
        with contextlib.redirect_stdout(io.StringIO()):
            found = simpeg.inversion.BaseInversion(problem, directives).run(model)
        return (mapping * found).reshape(start.shape, order="F")

    return work
