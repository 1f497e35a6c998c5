"""Lowering the regularization weight until the data fit.

Misfits and targets here are taken above the floor that no model can change.
"""

from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.penalty import has_edges


def is_cooled(problem: AbstractProblem) -> bool:
    return problem.regularizer is not None and problem.regularization_weight is None


def first_weight(
    problem: AbstractProblem,
    data_curvature: float,
    penalty_curvature: float,
    chi2: float,
    target: float,
) -> float:
    """A weight that lets the smoothest features through, from curvatures along the gradient."""
    if not (data_curvature > 0 and penalty_curvature > 0):
        return 1.0
    # A reweighted penalty is stiffest at a flat start, and slackens as features form.
    headroom = 10 if has_edges(problem.regularizer) else 1
    return headroom * data_curvature / penalty_curvature / _excess(chi2, target, 1, 1e3)


def cooling_factor(problem: AbstractProblem, chi2: float, target: float, slow: bool) -> float:
    """Bold while the fit is far off, and gentle near the target, so as not to fit the noise."""
    if chi2 <= target:
        return 1.0
    # A penalty that is reweighted at each step needs several steps at about one weight.
    if has_edges(problem.regularizer) and not slow:
        return 1 / (1.2 * _excess(chi2, target, 1.4, 6) ** 0.5)
    return 1 / _excess(chi2, target, 2, 10)


def _excess(chi2: float, target: float, least: float, most: float) -> float:
    return most if chi2 >= most * target else max(chi2 / target, least)
