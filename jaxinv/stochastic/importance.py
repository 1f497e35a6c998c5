"""Importance sampling of the sources, by their residuals."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv.compilation import filter_jit
from jaxinv.forward.prepared import AbstractPrepared
from jaxinv.linalg.segments import segment_sum
from jaxinv.optimizers.method import Key
from jaxinv.optimizers.optax_steps import OptimizerLike
from jaxinv.problem.iterate import Iterate, cost
from jaxinv.problem.objective import AbstractProblem
from jaxinv.problem.observations import Observations
from jaxinv.problem.sample import Misfit, Sample
from jaxinv.sketch.subsets import Subset, selection
from jaxinv.stochastic.epochs import AbstractEpochs
from jaxinv.stochastic.resampling import State
from jaxinv.stochastic.sampling import draw_sample, per_part
from jaxinv.stochastic.stopping import StoppingTest

# Residuals change within an epoch, so this share of the probability is spread evenly.
EVEN_SHARE = 0.25


class ImportanceSampling(AbstractEpochs):
    """Stochastic approximation on subsets, with sources drawn by the norms of their residuals.

    Source j has the probability ¾ ‖rⱼ‖/Σᵢ ‖rᵢ‖ + ¼/sources. The first term minimizes the gradient's
    variance if the sources are equally sensitive. It pays where a few hold most of the misfit, and
    suits any mask, noise and loss. The residuals come from a pass over all the data at the start of
    each epoch, for `problem.rank` solves.

    Args:
        size: k, the number of sources in a step.
        optimizer: takes the steps; by default `GaussNewton()`. `SA` lists the choices.
        epoch: the number of steps between passes; by default `problem.rank` over k.
        average: return a weighted average of the iterates, as `SA` does.
        test: the stopping test; by default `StoppingTest()`.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> method = ji.ImportanceSampling(11, epoch=2)
        >>> result = ji.invert(example.problem, example.start, method, max_steps=2)
        >>> [record.exact for record in result.history]  # the passes over all the data
        [True, False, True]
    """

    def __init__(
        self,
        size: int,
        optimizer: OptimizerLike | None = None,
        *,
        epoch: int | None = None,
        average: bool = True,
        test: StoppingTest | None = None,
    ) -> None:
        super().__init__(Subset(size), optimizer, epoch, average, test)

    def snapshot(self, problem: AbstractProblem, iterate: Iterate) -> tuple[PyTree, Misfit, int]:
        summaries, probabilities = [], []
        for part, prepared in zip(problem.parts, iterate.prepared, strict=True):
            observations, count = part.observations, part.forward.source_count
            observations.checked_mix(selection(np.arange(1), count))  # It may refuse any subset.
            summary, losses = _source_losses(prepared, observations, observations.sources)
            norms = np.sqrt(np.asarray(losses, float))
            norms = norms / norms.mean() if norms.mean() > 0 else np.ones(count)
            summaries.append(summary)
            probabilities.append(EVEN_SHARE + (1 - EVEN_SHARE) * norms)
        return probabilities, Misfit.of(summaries, problem.exact), cost(problem, problem.exact)

    def sample(self, problem: AbstractProblem, state: State, key: Key) -> Sample:
        pairs = zip(per_part(problem, self.sketch), state.snapshot, strict=True)
        return draw_sample(problem, [Subset(s.size, probabilities=p) for s, p in pairs], key)


@filter_jit
def _source_losses(
    prepared: AbstractPrepared, observations: Observations, sources: Array | None
) -> tuple[Array, Float[Array, " sources"]]:
    """With the summary of all the data. `sources` gives each datum's under a data map."""
    sample, count = observations.exact, observations.matrix_shape[-1]
    simulated = prepared.predict(sample.mix)
    summary = sample.summary(simulated)
    if observations.mixable:  # Compressed columns belong to no one source.
        sample, simulated = observations.each_source(), observations.unmixed(sample, simulated)
    losses = sample.losses(sample.residual(simulated))
    if sources is None:
        return summary, jnp.reshape(losses, (-1, count)).sum(axis=0)
    return summary, segment_sum(losses.ravel(), sources.ravel(), count)
