"""The exact misfit of sources that cannot be mixed, summed batch by batch."""

import jax
import numpy as np

from jaxinv.optimizers.method import Key
from jaxinv.optimizers.state import OptimizerState
from jaxinv.problem.iterate import Iterate, measure
from jaxinv.problem.objective import AbstractPart, AbstractProblem
from jaxinv.problem.sample import Misfit, SketchedData
from jaxinv.sketch.subsets import selection
from jaxinv.stochastic.sampling import mixed_sample
from jaxinv.trees import to_device

BATCHES, LEAST_BATCH = 16, 16


def is_summable(problem: AbstractProblem) -> bool:
    """Whether the χ² is a sum over enough sources, each of which takes its own solve."""
    if len(problem.parts) != 1:
        return False
    observations = problem.parts[0].observations
    exact = observations.exact
    if observations.mixable or exact.is_robust or exact.estimates_spectrum or exact.mix is not None:
        return False
    is_large = problem.rank >= BATCHES * LEAST_BATCH
    return is_large and (exact.observe is None or observations.sources is not None)


def summed_misfit(
    problem: AbstractProblem,
    iterate: Iterate,
    target: float,
    known: OptimizerState | None,
    key: Key,
) -> tuple[Misfit, bool, int]:
    """With whether it is exact, and its solves. It ends early if the target is clearly missed.

    Args:
        known: its misfit at `iterate` spares the solves of its subset.
    """
    (part,), count = problem.parts, problem.rank
    is_known = _chosen(part, known.sample[0]) if known else np.zeros(count, bool)
    order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(count)
    rest, width = order[~is_known[order]], -(-count // BATCHES)
    base = is_known.mean() * np.array(known.misfit) if known and is_known.any() else 0
    misfits, sizes = [], []
    while True:
        chosen = rest[sum(sizes) : sum(sizes) + width]
        # Zero columns keep the last batch in the others' shape.
        mix = np.pad(selection(chosen, count), ((0, 0), (0, width - len(chosen))))
        misfits.append(measure(iterate, (mixed_sample(part.observations, to_device(mix)),)))
        sizes.append(len(chosen))
        total = Misfit(*(base + len(rest) / count * np.average(misfits, 0, sizes)))
        chi2s, unseen = [misfit.chi2 for misfit in misfits], (len(rest) - sum(sizes)) / count
        error = np.std(chi2s, ddof=1) / len(chi2s) ** 0.5 if len(chi2s) > 1 else np.inf
        if not unseen or not total.chi2 - unseen * error <= target:
            return total, not unseen, sum(sizes) * part.forward.cost.channels


def _chosen(part: AbstractPart, sample: SketchedData) -> np.ndarray:
    """The sources of a proper subset that weighs them all alike. Otherwise none."""
    count = part.forward.source_count
    if sample.mix is None or sample.multiplicity is None:
        return np.zeros(count, bool)
    chosen, counts = np.asarray(sample.mix).any(axis=1), np.asarray(sample.multiplicity)
    is_once = chosen.sum() == sample.size(part.forward.cost) < count
    is_even = is_once and np.allclose(counts[counts > 0], count / chosen.sum())
    return np.asarray(chosen) & is_even
