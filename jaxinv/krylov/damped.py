"""The derivative of a damped run that has reached its minimum.

The steps that reach it depend on b. For a special b, such as zero or a singular vector, they are
too few to span the derivative. So that comes from the normal equations, by the implicit function
theorem.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.krylov.conjugate import solve_normal_equations
from jaxinv.krylov.projection import Variant
from jaxinv.krylov.system import FlatSystem
from jaxinv.linalg.columns import divide, root_mean_square
from jaxinv.linalg.iteration import Goal, LinearResult, has_status
from jaxinv.status import Status
from jaxinv.trees import replaced


@filter_jit
def run_damped(method: Callable, system: FlatSystem, goal: Goal, option: PyTree) -> LinearResult:
    """`method(system, goal, option)`, where the option of CGLS is its smoother."""
    result = method(system, goal, option)
    if system.damping is None:
        return result
    # Without a noise level, only an exact fit reaches the target, as zero does for b = 0.
    exact_fits = [Status.TARGET_REACHED] * (goal.noise is None)
    is_minimum = has_status(result, Status.MINIMUM_REACHED, Status.STALLED, *exact_fits)
    is_minimum &= system.damping > 0
    smoother = None if isinstance(option, Variant) else option

    def gradient(x: Array) -> Array:
        change = x if system.start is None else x - system.start
        return system.shaped(system.adjoint(system.apply(change.ravel()) - system.b))

    def solve(_: Callable, y: Array) -> Array:
        return solve_normal_equations(system, jnp.where(is_minimum, y, 0), smoother)

    def tangent_solve(product: Callable, y: Array) -> Array:
        return jax.lax.custom_linear_solve(
            product, y, solve, lambda _, y: solve(_, y.conj()).conj()
        )

    x = _as_root(gradient, result.value, tangent_solve)
    size, noise = root_mean_square(system.data), 1 if goal.noise is None else goal.noise

    def last_rows(rows: Array | None, measure: Callable[[], Array]) -> Array | None:
        """A history repeats its last row after the run's end, and those rows describe x."""
        if rows is None:
            return None
        last = _as_root(lambda row: row - measure(), rows[-1], lambda _, y: y)
        is_last = is_minimum & (jnp.arange(len(rows)) >= result.steps)
        return jnp.where(is_last.reshape(-1, *[1] * last.ndim), last, rows)

    def misfit() -> Array:
        return root_mean_square(system.operator(x) - system.data)

    return replaced(
        result,
        value=jnp.where(is_minimum, x, result.value),
        iterates=last_rows(result.iterates, lambda: x),
        chi2_history=last_rows(result.chi2_history, lambda: (misfit() / noise) ** 2),
        residual_history=last_rows(result.residual_history, lambda: divide(misfit(), size)),
    )


def _as_root(equation: Callable, root: Array, tangent_solve: Callable) -> Array:
    """`root`, with the derivative of the equation's solution. Only a derivative evaluates it."""
    return jax.lax.custom_root(
        lambda x: equation(x).astype(root.dtype),
        jax.lax.stop_gradient(root),
        lambda _, root: root,
        tangent_solve,
    )
