"""An inversion as a pure function, with implicit derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.optimizers.gauss_newton import FEW_CG_STEPS, MANY_CG_STEPS
from jaxinv.optimizers.preconditioner import Preconditioner, Preconditioning
from jaxinv.optimizers.traced import Step, gauss_newton_step
from jaxinv.optimizers.units import MOST_GAP, largest_gap
from jaxinv.problem.objective import AbstractProblem, objective_or_nan, require_traceable
from jaxinv.problem.penalty import first_duals
from jaxinv.run.driver import checked_start
from jaxinv.solvers.definite import solve_definite
from jaxinv.stochastic.sampling import Sketches, checked_sketches, draw_sample
from jaxinv.trees import flatten, is_traced
from jaxinv.validation import key_or_default, require_count, require_instance

LEAST_GAPS = {"float32": 1e-5, "float64": 1e-20}  # as shares of the objective
IDLE_STEPS = 3  # So many steps that come no closer end a run, once its gap is within rounding.

NO_MINIMUM = (
    "The derivative of ji.minimize is that of a minimum, but the run did not reach one. Raise "
    "max_steps or cg_steps, or strengthen the regularizer."
)
SINGULAR = (
    "The derivative of ji.minimize failed, because CG could not invert the objective's Hessian. "
    "Strengthen the regularizer, or use float64."
)


class Minimum(NamedTuple):
    """The outcome of `minimize`. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        params: the last parameters p, in the structure of the start.
        model: the model m, which is their transform.
        converged: whether they are a local minimum. After a sketched run it is false.
        steps: the number of Gauss-Newton steps taken.
        solves: the PDE solves of the run, without those of derivatives.
        chi2_history: the χ² before each step, on its sample, of shape (max_steps,). After an early
            end, the last entry repeats. It has no derivative: for that, use `problem.chi2(params)`.
    """

    params: PyTree
    model: PyTree
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    solves: Int[Array, "..."]
    chi2_history: Float[Array, "... steps"]

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.steps) or self.steps.ndim:
            return "Minimum(of several runs, or traced)"
        verdict = "converged" if self.converged else "not converged"
        return (
            f"Minimum({verdict}: chi² {self.chi2_history[-1]:.3g} after {self.steps} steps and "
            f"{int(self.solves):,} solves)"
        )


class _Settings(NamedTuple):
    max_steps: int
    cg_steps: int
    sketch: Sketches | None
    key: PRNGKeyArray
    preconditioner: Preconditioner


def minimize(
    problem: AbstractProblem,
    start: PyTree,
    *,
    max_steps: int = 100,
    sketch: Sketches | None = None,
    key: PRNGKeyArray | None = None,
    cg_steps: int | None = None,
    preconditioner: Preconditioner = "auto",
) -> Minimum:
    """Minimize `problem.objective` by Gauss-Newton steps, under `jit`, `vmap`, `scan` or `grad`.

    It converges to rounding error, or stops after `max_steps`. The minimizer p is differentiable
    with respect to all that the problem holds, such as the data, the noise, β, a regularizer's
    parameters and the survey's positions. By the implicit function theorem dp = −H⁻¹ dg, for the
    objective's gradient g and its full Hessian H. That takes one CG run, at 2 k solves an iteration
    for k source columns, and stores no steps. A run that did not converge raises if it is
    differentiated.

    Args:
        problem: a `Problem` or a `Joint`. A regularizer needs its `regularization_weight`, unless
            it is a prior.
        start: the initial parameters, any pytree.
        max_steps: the most Gauss-Newton steps.
        sketch: draws a fresh sample of the sources for each step. The run then takes all
            `max_steps`, and has no derivative.
        key: seeds the samples; by default `jax.random.key(0)`.
        cg_steps: the most CG iterations in a step. By default 320, or 20 if there is a sketch or
            no regularizer.
        preconditioner: of CG, in any form that `GaussNewton` takes.

    Examples:
        >>> prior = ji.MaternPrior(ji.Grid((12, 12), 1 / 12), std=0.2, length=0.3)
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12, regularizer=prior)
        >>> minimum = ji.minimize(example.problem, example.start)
        >>> bool(minimum.converged), minimum.model.shape
        (True, (12, 12))
    """
    require_instance("problem", problem, AbstractProblem, "a ji.Problem or a ji.Joint")
    if problem.regularizer is not None and problem.regularization_weight is None:
        raise ValueError(
            "ji.minimize needs the regularization_weight. ji.invert chooses one, which its last "
            "record holds."
        )
    is_stabilized = sketch is not None or problem.regularizer is None
    cg_steps = (FEW_CG_STEPS if is_stabilized else MANY_CG_STEPS) if cg_steps is None else cg_steps
    require_count("cg_steps", cg_steps)
    require_count("max_steps", max_steps)
    require_traceable(problem, start := checked_start(problem, start))
    sketch = None if sketch is None else checked_sketches(sketch)
    settings = _Settings(max_steps, cg_steps, sketch, key_or_default(key), preconditioner)
    return _minimize(problem, start, settings)


@filter_jit
def _minimize(problem: AbstractProblem, start: PyTree, settings: _Settings) -> Minimum:
    vector, *report = _run(problem, start, settings)
    params = flatten(start)[1](vector)
    return Minimum(params, problem.model(params), *report)


@eqx.filter_custom_jvp
def _run(problem: AbstractProblem, start: PyTree, settings: _Settings) -> tuple[Array, ...]:
    (origin, _), (max_steps, cg_steps, sketch, key, choice) = flatten(start), settings
    preconditioning, eps = (
        Preconditioning.traced(choice, problem, start),
        jnp.finfo(origin.dtype).eps,
    )

    def is_running(state: tuple) -> Array:
        count, step, _, idle, _ = state
        is_over = (step.gap <= LEAST_GAPS[origin.dtype.name]) | step.is_stuck | (idle >= IDLE_STEPS)
        return (count < max_steps) & (~is_over | (sketch is not None))

    def advance(state: tuple) -> tuple:
        count, last, least, idle, history = state
        sample = problem.exact
        if sketch is not None:
            sample = draw_sample(problem, sketch, jax.random.fold_in(key, count))
        step = gauss_newton_step(problem, start, sample, preconditioning, cg_steps, last)
        # At the minimum, CG may fail on a gradient that is only rounding.
        step = step._replace(
            gap=jnp.where(step.is_stuck & (last.gap <= eps**0.5), last.gap, step.gap)
        )
        idle = jnp.where((step.gap >= least) & (step.gap <= eps**0.5), idle + 1, 0)
        history = jnp.where(jnp.arange(max_steps) >= count, step.chi2, history)
        return count + 1, step, jnp.minimum(least, step.gap), idle, history

    far, zero = jnp.array(jnp.inf, origin.dtype), jnp.zeros((), int)
    first = Step(origin, first_duals(problem.regularizer, start), far, zero, far, far, zero > 0)
    state = zero, first, far, zero, jnp.zeros(max_steps, origin.dtype)
    count, step, _, _, history = jax.lax.while_loop(is_running, advance, state)
    converged, solves = (step.gap <= eps**0.5) & (sketch is None), step.solves
    if sketch is None:
        params, weight = flatten(start)[1](step.vector), problem.regularization_weight
        weight = jnp.zeros(()) if weight is None else weight.squeeze()
        gap = largest_gap(problem, params, problem.exact, weight)
        converged &= gap.decrease <= min(MOST_GAP, 100 * eps**0.5) * jnp.abs(gap.objective)
        solves += gap.solves
    return step.vector, converged, count, solves, history


@_run.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, start, settings = primals
    if settings.sketch is not None:
        raise TypeError(
            "A sketched run of ji.minimize reaches no minimum, and so has no derivative. Leave out "
            "the sketch, and start from that run's parameters under jax.lax.stop_gradient."
        )
    outputs, unflatten = _run(*primals), flatten(start)[1]
    vector = eqx.error_if(outputs[0], ~outputs[1], NO_MINIMUM)

    def gradient(problem: AbstractProblem, vector: Array) -> Array:
        return jax.grad(lambda x: objective_or_nan(problem, unflatten(x), problem.exact))(vector)

    _, hessian = jax.linearize(lambda x: gradient(problem, x), vector)
    _, load = eqx.filter_jvp(lambda problem: gradient(problem, vector), (problem,), tangents[:1])
    params = unflatten(vector)
    precondition = Preconditioning.traced(settings.preconditioner, problem, params).at(params)
    change = None if load is None else -solve_definite(hessian, load, precondition, SINGULAR)
    return (vector, *outputs[1:]), (change, *(None for _ in outputs[1:]))
