import jax.numpy as jnp
import pytest
from helpers import Chain, Tally, assert_close

import jaxinv as ji

CHAIN = Chain(sources=24, receivers=20)


class BarzilaiBorwein(ji.AbstractDescent):
    """Preconditioned gradient steps, whose length comes from the last step's curvature."""

    def direction(self, here, last_step):
        uphill = here.precondition(here.gradient)
        length = here.value / (here.gradient @ uphill)
        if here.last is not None:
            moved, change = here.last.length * last_step, here.last.gradient_change
            spectral = moved @ change / (change @ here.precondition(change))
            length = jnp.where(spectral > 0, spectral, length)
        return -length * uphill, -length * uphill


@pytest.mark.parametrize(
    "sampling",
    [
        ji.Adaptive,
        pytest.param(ji.SAA, marks=pytest.mark.long),
        pytest.param(ji.SA, marks=pytest.mark.long),
    ],
)
def test_it_runs_under_every_sampling_method_and_resumes(sampling, tmp_path):
    tally = Tally(ji.GMRES())
    problem = CHAIN.problem(CHAIN.forward(tally.solver), compress=False)
    run = problem, CHAIN.start, sampling(ji.Rademacher(8), BarzilaiBorwein())
    result = ji.invert(*run, max_steps=1000)
    assert result.converged
    assert result.solves == tally.columns
    assert_close(result.model, CHAIN.model, 0.01)
    ji.invert(*run, max_steps=3, checkpoint=tmp_path / "run.zip")
    assert (
        ji.invert(*run, max_steps=6, checkpoint=tmp_path / "run.zip").history[1:]
        == result.history[1:7]
    )


@pytest.mark.parametrize(
    ("first", "words"), [(1, r"must have shape \(12,\)"), (0, "points uphill")]
)
def test_a_wrong_direction_is_named(first, words):
    class Wrong(ji.AbstractDescent):
        def direction(self, here, memory):
            return here.gradient[first:], None

    with pytest.raises(ValueError, match=f"Wrong's direction {words}"):
        ji.invert(CHAIN.problem(), CHAIN.start, Wrong())
