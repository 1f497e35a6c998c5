"""The gradient against finite differences."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxinv.check.flat import RESOLUTION, FlatFunction, coarsest_rounding, host_generator, rms
from jaxinv.check.report import CheckReport
from jaxinv.check.slopes import STEPS, Finding, Slopes, Verdict
from jaxinv.trees import flatten
from jaxinv.validation import key_or_default

MOST_NAMED = 8  # The check of the leaves ends after so many that do not pass.
PROJECTIONS = 4  # of a function with several outputs


def gradient(
    function: Callable,
    params: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    rtol: float | None = None,
) -> CheckReport:
    """The Taylor test of a reverse-mode gradient g: f(p + h v) − f(p) − h ⟨g, v⟩ = O(h²).

    Central differences must match the slopes ⟨g, v⟩ to `rtol` at two neighbouring steps h, along
    3 random directions v in float64 and 13 in float32. Each leaf of a pytree must pass on its own
    too. Where rounding hides the answer, as it does at a minimum, the report is inconclusive and
    does not pass. A pass in float64 takes one gradient, about 40 values of f and 12 more a leaf.

    Args:
        function: f, which maps `params` to a scalar, such as `problem.misfit`. Any other pytree is
            reduced by four random projections.
        params: the point p, any pytree.
        key: seeds the directions; by default `jax.random.key(0)`.
        rtol: the relative tolerance; by default 1e-5 in float64 and 2e-2 in float32.

    Returns:
        A `CheckReport`, which is true if the test passed.

    Examples:
        >>> report = ji.check.gradient(lambda p: jnp.sum(jnp.exp(p)), jnp.ones(2))
        >>> report.passed, round(report.order)
        (True, 2)
    """
    flat = FlatFunction(function, params)
    with np.errstate(all="ignore"):  # Long steps may leave the function's domain.
        test = _Test(flat, host_generator(key_or_default(key)), rtol)
        slopes = test.slopes(slice(None), at_random=True)
        table, order = _taylor_table(slopes, test.rtol)
        errors = np.nan_to_num(table["difference error"], nan=np.inf)
        likeliest = int(np.maximum(errors[1:], errors[:-1]).argmin())
        finding = slopes.judge(test.rtol, likeliest)
        if finding.verdict == Verdict.PASSED and order is not None and order <= 1.5:
            finding = finding._replace(verdict=Verdict.FAILED)  # Central differences miss a kink.
        if finding.verdict == Verdict.INCONCLUSIVE and test.is_unused(slice(None), slopes):
            finding = Finding(Verdict.PASSED, 0.0, finding.slopes)
        doubts = test.doubtful_leaves(likeliest)

    finding = max([finding, *doubts.values()], key=lambda each: each.verdict)
    names = [name for name, each in doubts.items() if each.verdict == finding.verdict]
    where = f" in {' and in '.join(names)}" if names else ""
    where += " (no later leaf was tried)" * (len(doubts) == MOST_NAMED)
    cause = f"The gradient is wrong{where}, or the function is not smooth here."
    if finding.verdict == Verdict.INCONCLUSIVE:
        cause = (
            f"Rounding or noise in the function hides the slope{where}. Check at a point where the "
            "gradient is larger, or leave out the terms that dwarf it."
        )
    return CheckReport(
        "Gradient",
        finding.verdict == Verdict.PASSED,
        finding.error,
        test.rtol,
        table,
        order,
        flat.advice(cause),
        inconclusive=finding.verdict == Verdict.INCONCLUSIVE,
        slopes=finding.slopes,
    )


class _Test:
    """The function and its gradient at one point."""

    def __init__(self, flat: FlatFunction, rng: np.random.Generator, rtol: float | None) -> None:
        self.flat, self.rng, self.origin = flat, rng, np.asarray(flat.origin, float)
        self.scale = np.asarray(flatten(jax.tree.map(_natural_scale, flat.params))[0], float)
        output, pull_back = jax.vjp(flat, flat.origin)
        self.center = np.asarray(flat(flat.origin), float)
        self.projections = rng.normal(size=(PROJECTIONS, output.size)).astype(output.dtype)
        if output.size == 1:
            self.projections = np.ones((1, 1), output.dtype)
        self.gradients = np.array([pull_back(jnp.asarray(w))[0] for w in self.projections], float)

        self.eps = max(flat.eps, coarsest_rounding(output))
        self.rounding = self.eps * rms(self.center) * output.size**0.5
        self.rtol = (RESOLUTION if self.eps > 1e-10 else 1e-5) if rtol is None else rtol
        # An error of 10% hides from one direction with a chance of about rtol / 10%.
        self.count = max(
            3, math.ceil(math.log(1e-9) / math.log(np.clip(self.rtol / 0.1, 1e-9, 0.2)))
        )

    def slopes(self, part: slice, at_random: bool = False) -> Slopes:
        """Along random directions within `part`, or along its axes if it has few."""
        scale = self.scale[part]
        if at_random or len(scale) > self.count:
            directions = scale * self.rng.normal(size=(self.count, len(scale)))
        else:
            directions = np.diag(scale)

        def change(direction: int, step: float) -> np.ndarray:
            return self.projections @ self._change(part, step * directions[direction])

        return Slopes(change, directions @ self.gradients[:, part].T, self.rounding)

    def doubtful_leaves(self, likeliest: int) -> dict[str, Finding]:
        """A leaf that matters little to the whole could be wholly wrong and go unnoticed."""
        doubts, leaves = {}, self.flat.leaves
        for name, part in leaves.items() if len(leaves) > 1 else ():
            slopes = self.slopes(part)
            finding = slopes.judge(self.rtol, likeliest)
            # Noise may keep a weak leaf from `rtol`. It passes if any error is known to be small.
            is_harmless = finding.verdict == Verdict.INCONCLUSIVE and (
                finding.error <= RESOLUTION
                or self._is_negligible(slopes)
                or self.is_unused(part, slopes)
            )
            if finding.verdict != Verdict.PASSED and not is_harmless:
                doubts[name] = finding
            if len(doubts) == MOST_NAMED:
                break
        return doubts

    def is_unused(self, part: slice, slopes: Slopes) -> bool:
        """Whether f ignores these entries. Rounding can swallow a small change, but not a NaN."""
        if slopes.size or slopes.variation():
            return False
        try:
            return not self._change(part, np.nan).any()
        except (RuntimeError, ValueError):
            return False

    def _is_negligible(self, slopes: Slopes) -> bool:
        """Whether the leaf's gradient is below the rounding error of the whole gradient."""
        return 0 < slopes.size < self.eps * float(np.abs(self.gradients * self.scale).max())

    def _change(self, part: slice, move: np.ndarray | float) -> np.ndarray:
        point = self.origin.copy()
        point[part] += move
        return np.asarray(self.flat(point), float) - self.center


def _taylor_table(slopes: Slopes, rtol: float) -> tuple[dict[str, np.ndarray], float | None]:
    """The measurements at every step along the first direction, and the remainder's order."""
    ahead, behind = (
        np.array([slopes.change(0, sign * h)[0] for h in STEPS.tolist()]) for sign in (1, -1)
    )
    slope, unit = slopes.claimed[0, 0], slopes.size or 1.0
    remainders, differences = np.abs(ahead - STEPS * slope), (ahead - behind) / (2 * STEPS)
    table = {
        "step": STEPS,
        "change in value": np.abs(ahead) / unit,
        "Taylor remainder": remainders / unit,
        "difference error": np.abs(differences - slope) / np.maximum(unit, np.abs(differences)),
    }
    noise = max(slopes.rounding, *np.abs(ahead + behind)[-2:])
    return table, _order(remainders, np.maximum(30 * noise, 10 * rtol * STEPS * slopes.size))


def _natural_scale(leaf: PyTree) -> PyTree:
    """How far each entry may move. Positive arrays, such as conductivities, must stay positive."""
    if not eqx.is_inexact_array(leaf) or not leaf.size:
        return leaf
    if jnp.iscomplexobj(leaf):
        return (1 + 1j) * _spread(leaf)
    return leaf if (leaf > 0).all() else _spread(leaf)


def _spread(leaf: Array) -> Array:
    return jnp.full_like(leaf, rms(np.abs(leaf)) or 1.0)


def _order(remainders: np.ndarray, least: np.ndarray) -> float | None:
    """The slope on log axes, at the smallest steps whose remainder still means something."""
    meaningful = np.flatnonzero((remainders > least)[1:] & (remainders > least)[:-1])[-3:]
    if len(meaningful) < 3:
        return None
    falls = np.log(remainders[meaningful] / remainders[meaningful + 1])
    return float(np.median(falls) / np.log(STEPS[0] / STEPS[1]))
