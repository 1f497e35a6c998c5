"""When a column is solved, and the restarts until then. native/convergence.h has the same rule.

A small ‖b − A x‖ / ‖b‖ proves little if the rows differ in scale: beside the rows of a penalty
boundary condition, all others vanish in that norm. So the residual must also be small once each
row is divided by its own norm. Neither test can replace the other, because the second overlooks
the net current into a very good conductor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinv.linalg.columns import divide, norm
from jaxinv.linalg.operator import AbstractOperator, Block

# The balanced residual may be so many times the tolerance. That spares most matrices a restart.
BALANCED_SLACK = 10
# An iteration without a preconditioner balances the rows at once if their norms differ so much.
UNEVEN_ROWS = 1e4
ROUNDING_LEVEL = 8  # the backward error, in rounding units, that no method can be asked to beat
# Beyond this product of its condition number and the rounding unit, a matrix counts as singular.
SINGULAR = 0.1
PROBE_RTOL = 1e-4

Columns = Float[Array, " columns"]
Flags = Bool[Array, " columns"]
RowNorms = Float[Array, " rows"]
RowWeights = Float[Array, "*unknowns 1"]


class Tolerances(NamedTuple):
    aim: float  # for the relative residual
    acceptable: float  # if rounding bars the way
    max_steps: int
    accepts_rounding: bool  # Any residual will do if the backward error is at rounding level.


class Goal(NamedTuple):
    """A run of a method stops at ‖`weights` · r‖ ≤ `tolerance`, or after `budget` steps."""

    weights: RowWeights
    tolerance: Columns
    budget: Int[Array, " columns"]


class Correction(NamedTuple):
    """One uninterrupted run of a method, from zero."""

    value: Block
    steps: Int[Array, " columns"]
    finished: Flags  # by the method's own estimate, which rounding can fool


class Progress(NamedTuple):
    x: Block
    residual: Block
    plain: Columns  # ‖b − A x‖ / ‖b‖
    balanced: Columns  # the same, with each row divided by its norm
    least: Float[Array, "2 columns"]  # of those two, so far
    steps: Int[Array, " columns"]
    active: Flags
    probing: Flags  # The next run estimates the condition number, and leaves x alone.
    converged: Flags
    weighs_rows: Bool[Array, ""]


def converge(
    operator: AbstractOperator,
    correct: Callable[[Block, Goal], Correction],
    b: Block,
    row_norms: RowWeights,
    tolerances: Tolerances,
    is_unpreconditioned: bool,
) -> Progress:
    """Correct x until every column is solved or stuck. The largest entry of each is about one."""
    aim, acceptable, max_steps, accepts_rounding = tolerances
    eps, rows = float(jnp.finfo(b.dtype).eps), range(b.ndim - 1)
    # x is at least this large, so dividing by it keeps the squares in range.
    unit = jnp.abs(b / row_norms).max(axis=rows)
    unit = jnp.where(unit > 0, unit, 1)
    inverse_norms, largest_row = 1 / row_norms, row_norms.max()
    plain_size, balanced_size = norm(b), norm(b * inverse_norms / unit)

    def restart(last: Progress) -> Progress:
        weights = jnp.where(last.weighs_rows, inverse_norms / unit.max(), 1)
        # One loop makes corrections and probes, so that the method is compiled only once.
        probe = jnp.sign(last.x).conj() * (row_norms / largest_row)
        source = jnp.where(last.probing, probe, last.residual)
        share = jnp.minimum(aim / jnp.maximum(last.plain, last.balanced), 0.25)
        weighted = jnp.where(last.probing, PROBE_RTOL, share) * norm(weights * source)
        tolerance = jnp.where(last.weighs_rows, weighted, aim * plain_size)
        budget = jnp.where(last.active | last.probing, max_steps - last.steps, 0)
        correction = correct(source, Goal(weights, tolerance, budget))

        x = last.x + jnp.where(last.probing, 0, correction.value)
        residual, steps = b - operator.apply(x), last.steps + correction.steps
        plain = divide(norm(residual), plain_size)
        balanced = divide(norm(residual * inverse_norms / unit), balanced_size)
        error, sizes = jnp.maximum(plain, balanced / BALANCED_SLACK), jnp.stack([plain, balanced])
        growth = divide(norm(x / unit), balanced_size)  # It is at most the condition number.
        is_rounding = balanced <= ROUNDING_LEVEL * eps * growth
        has_halved = (sizes < last.least / 2).any(axis=0)
        stuck = last.active & (correction.finished | is_rounding) & ~has_halved

        converged = last.converged | (error <= jnp.where(stuck, acceptable, aim))
        # The solution of a singular system has a tiny backward error too, by being huge.
        condition = jnp.maximum(growth, jnp.abs(correction.value).max(axis=rows) * largest_row)
        converged |= last.probing & (correction.steps > 0) & (eps * condition <= SINGULAR)
        goes_on = last.active & ~converged & (steps < max_steps) & (error < jnp.inf)
        active = goes_on & ~stuck & (correction.steps > 0)
        probing = goes_on & stuck & is_rounding & accepts_rounding
        weighs_rows = last.weighs_rows | (probing | (active & (plain <= aim))).any()
        least = jnp.minimum(sizes, last.least)
        return Progress(
            x, residual, plain, balanced, least, steps, active, probing, converged, weighs_rows
        )

    active, ones = plain_size > 0, jnp.ones_like(plain_size)
    start = Progress(
        x=jnp.zeros_like(b),
        residual=b,
        plain=ones * active,
        balanced=ones * active,
        least=jnp.stack([ones, ones]),
        steps=jnp.zeros(active.shape, jnp.int32),
        active=active,
        probing=jnp.zeros_like(active),
        converged=plain_size == 0,
        weighs_rows=is_unpreconditioned & (largest_row > UNEVEN_ROWS * row_norms.min()),
    )
    return jax.lax.while_loop(lambda last: (last.active | last.probing).any(), restart, start)
