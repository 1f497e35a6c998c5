"""A method of one's own, from one pure function."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxinv.compilation import filter_jit, refresh
from jaxinv.forward.tally import counting
from jaxinv.linalg.devices import from_each_process, processes
from jaxinv.optimizers.method import AbstractMethod, Key, Report
from jaxinv.optimizers.state import failure_unless_finite
from jaxinv.problem.iterate import Iterate, cost, measure, sizes
from jaxinv.problem.objective import AbstractProblem, Mixes, check_params
from jaxinv.problem.sample import is_exact
from jaxinv.stochastic.sampling import (
    Sketches,
    checked_sketches,
    draw_sample,
    part_keys,
    per_part,
    split,
)
from jaxinv.stochastic.stopping import Ledger, StoppingTest
from jaxinv.validation import blamed, require_instance, require_like


class State(NamedTuple):
    params: PyTree
    memory: PyTree
    ledger: Ledger


class AbstractEstimator(AbstractMethod[State]):
    """The base class of a method that is one pure JAX function. A subclass defines `update`.

    `update` is compiled once, and its solves are counted, also inside loops and derivatives. After
    each update, χ² is estimated from a fresh sample, for k more solves. Once that meets the target,
    the stopping test decides. Further fields of a subclass are its settings, and need defaults.

    Args:
        sketch: draws the mix W for each update. Without one, every update takes all the data.
        test: the stopping test; by default `StoppingTest()`.

    Examples:
        >>> class Landweber(ji.AbstractEstimator):
        ...     def update(self, problem, params, memory, mix, key):
        ...         return params - 1e-6 * jax.grad(problem.misfit)(params, mix), memory
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> method = Landweber(ji.Gaussian(4))
        >>> result = ji.invert(example.problem, example.start, method, max_steps=2)
        >>> [record.solves for record in result.history]
        [4, 16, 28]
    """

    sketch: Sketches | None = None
    test: StoppingTest = eqx.field(default=StoppingTest(), kw_only=True)

    def __check_init__(self) -> None:
        if self.sketch is not None:
            checked_sketches(self.sketch)
        require_instance("test", self.test, StoppingTest, "a ji.StoppingTest(epsilon, delta)")

    def first_memory(self, params: PyTree) -> PyTree:
        """What the first update gets as its `memory`, from the start. By default None."""
        return None

    @abstractmethod
    def update(
        self, problem: AbstractProblem, params: PyTree, memory: PyTree, mix: Mixes, key: Key
    ) -> tuple[PyTree, PyTree]:
        """Returns the next parameters and the next memory. It runs under `jit`.

        Args:
            problem: the `Problem` or `Joint` to solve.
            params: the present parameters p.
            memory: what the last update returned second, such as a momentum: a pytree of arrays
                that keeps its structure.
            mix: a fresh W from the sketch, as `problem.misfit` and the like take it.
            key: for any other random draws.
        """

    def init(
        self, problem: AbstractProblem, params: PyTree, target: float, key: Key
    ) -> tuple[State, Report]:
        state = State(params, _as_memory(self.first_memory(params)), Ledger())
        refresh(_updated, self, problem, state.params, state.memory, self._mix(problem, key), key)
        return self._judged(problem, state, target, key, 0)

    def step(
        self, problem: AbstractProblem, state: State, target: float, key: Key
    ) -> tuple[State, Report]:
        mix_key, own_key, test_key = split(key, 3)
        mix = self._mix(problem, mix_key)
        with counting() as tally:
            params, memory = _compiled(self, problem, state.params, state.memory, mix, own_key)
        # Of several processes, only one hears of each solve.
        members = processes(problem.parts[0].forward.cost.device_mesh)
        solves = max(from_each_process(tally.solves, members))
        state = State(params, memory, state.ledger.after(solves))
        return self._judged(problem, state, target, test_key, solves)

    def _mix(self, problem: AbstractProblem, key: Key) -> Mixes:
        if self.sketch is None:
            return None
        each = zip(
            problem.parts, per_part(problem, self.sketch), part_keys(problem, key), strict=True
        )
        mixes = [
            part.observations.checked_mix(sketch.draw(key, part.forward.source_count))
            for part, sketch, key in each
        ]
        return mixes[0] if problem.parts[0] is problem else mixes

    def _judged(
        self, problem: AbstractProblem, state: State, target: float, key: Key, solves: int
    ) -> tuple[State, Report]:
        (sample_key, test_key), iterate = split(key), Iterate(problem, state.params)
        sample = (
            problem.exact if self.sketch is None else draw_sample(problem, self.sketch, sample_key)
        )
        misfit = measure(iterate, sample)
        if status := failure_unless_finite(misfit.chi2):
            check_params(problem, state.params)  # A model that the physics refuses has diverged.
        solves, size = solves + cost(problem, sample), sum(sizes(problem, sample))
        report = Report(state.params, misfit.chi2, solves, is_exact(sample), size, status=status)
        report = report._replace(**misfit.figures())
        has_hope = misfit.chi2 <= target and state.ledger.pause <= 0
        if status or report.exact or not self.test.is_due(has_hope):
            return state, report
        ledger, report = self.test.run(problem, iterate, target, state.ledger, report, test_key)
        return state._replace(ledger=ledger), report


def _updated(
    method: AbstractEstimator, problem: AbstractProblem, params: PyTree, *others: PyTree
) -> tuple[PyTree, PyTree]:
    name = f"{type(method).__name__}.update"
    with blamed(name):
        found = method.update(problem, params, *others)
    if not (isinstance(found, tuple) and len(found) == 2):
        raise TypeError(f"{name} must return a pair: the parameters, and the memory or None.")
    require_like(f"The first result of {name}", found[0], params)
    return found[0], _as_memory(found[1])


_compiled = filter_jit(_updated)


def _as_memory(tree: PyTree) -> PyTree:
    """A Python number would be a constant of the program, and each new value would compile it."""

    def as_array(leaf: PyTree) -> PyTree:
        is_number = isinstance(leaf, int | float | complex) or getattr(leaf, "weak_type", False)
        return jnp.asarray(leaf, jnp.result_type(leaf)) if is_number else leaf

    return jax.tree.map(as_array, tree)
