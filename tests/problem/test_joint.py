import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Chain, Survey, Tally, assert_close, slowness

import jaxinv as ji

FIRST, SECOND = Chain(sources=24, receivers=20), Chain(True, sources=9)


@pytest.mark.long
def test_the_objective_is_the_sum_of_the_parts():
    first = FIRST.problem(regularizer=jnp.sum, regularization_weight=2.0)
    second = SECOND.problem(loss=ji.Huber(), transform=jnp.sqrt)
    joint = ji.Joint([first, second], regularizer=jnp.prod, regularization_weight=3.0)
    start, mix = FIRST.start, np.random.default_rng(0).normal(size=(24, 2))
    expected = first.objective(start, mix) + second.objective(start) + 3 * start.prod()
    assert joint.objective(start, [mix, None]) == pytest.approx(float(expected))
    assert joint.chi2(start) == max(first.chi2(start), second.chi2(start))
    for name, arguments in (("misfit_and_gradient", ()), ("gauss_newton_product", (FIRST.model,))):
        whole, *parts = (getattr(p, name)(start, *arguments) for p in (joint, first, second))
        assert_close(whole, jax.tree.map(jnp.add, *parts), 1e-9)
    with pytest.raises(ValueError, match="Give each one, or none"):
        ji.Joint([first, second], regularizer=jnp.prod)


def test_parts_that_disagree_on_the_parameters_are_refused(square):
    remedy = r"parts\[1\] failed: .*Give each a transform"
    with pytest.raises(ValueError, match=remedy):
        ji.invert(ji.Joint([FIRST.problem(), square.problem()]), FIRST.start, ji.GaussNewton())
    keyed = [FIRST.problem(transform=lambda params, key=key: params[key]) for key in "ab"]
    with pytest.raises(ValueError, match=remedy):
        ji.Joint(keyed).misfit({"a": FIRST.start})
    with pytest.raises(ValueError, match="one for each of the 2 parts, not 3"):
        ji.invert(ji.Joint([FIRST.problem()] * 2), FIRST.start, ji.SA([ji.Gaussian(2)] * 3))


@pytest.mark.long
@pytest.mark.parametrize("method", [ji.Adaptive, ji.SA, ji.SAA])
def test_each_part_has_its_own_sketch_and_reaches_the_target(method):
    tally, chain = Tally(ji.GMRES()), Chain(sources=24, receivers=20)
    forward = chain.forward(tally.solver)
    small = {"a": chain.problem(forward, transform=lambda p: p["a"])}
    mask = np.random.default_rng(0).uniform(size=chain.data.shape) < 0.2
    small["b"] = chain.problem(forward, transform=lambda p: p["b"] ** 3, mask=mask, compress=False)
    joint, start = ji.Joint(list(small.values())), {"a": chain.start, "b": chain.start}
    result = ji.invert(joint, start, method([ji.Rademacher(6), ji.Subset(20)]))
    assert result.converged
    assert (result.solves, result.history[1].sample_size) == (tally.columns, 26)
    chi2s = [part.chi2(result.params) for part in joint.problems]
    assert_close(np.array(result.part_chi2), np.array(chi2s), 1e-6)
    assert max(chi2s) <= 1.2
    assert_close(result.model, (chain.model, chain.model), 0.02)


def complementary_surveys():
    """Electrodes near the surface, and waves that cross the lower half."""
    along = np.linspace(0.03, 0.97, 16)
    top = np.column_stack([along, 0 * along + 0.03])
    left = np.column_stack([0 * along + 0.03, 0.5 + along / 2])
    electrodes = np.stack([top, np.roll(top, 5, 0), top + np.array([0, 0.07])])
    shots = np.stack([left, left, left + np.array([0.94, 0])])
    return Survey("DC", places=electrodes), Survey("waves", places=shots)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [ji.GaussNewton(), ji.Occam(), ji.AdaptiveGaussNewton(), ji.LBFGS()], ids=repr
)
def test_dc_and_waves_together_beat_either_alone(method):
    dc, waves = complementary_surveys()
    joint = ji.Joint([dc.problem(), waves.problem()])
    result = ji.invert(joint, dc.start, method, max_steps=500)
    alone = [survey.error(survey.invert(method).params) for survey in (dc, waves)]
    print(
        f"{type(method).__name__}: {np.round(alone, 3)} alone, {dc.error(result.params):.3f} joint"
    )
    assert result.converged
    assert max(part.chi2(result.params) for part in joint.problems) <= 1.2
    assert dc.error(result.params) < min(alone)


@pytest.mark.long
def test_a_cross_gradient_lets_each_field_learn_from_the_other():
    dc, waves = complementary_surveys()
    parts = [
        dc.problem(transform=lambda params: jnp.exp(params["sigma"])),
        waves.problem(transform=lambda params: slowness(params["waves"])),
    ]
    start, errors = {"sigma": dc.start, "waves": dc.start}, []
    for coupling in (0, 30):
        penalty = ji.Smoothness(dc.grid) + coupling * ji.CrossGradient(dc.grid)
        result = ji.invert(ji.Joint(parts, regularizer=penalty), start, ji.Occam())
        assert result.converged
        errors.append(sum(map(dc.error, result.params.values())))
    print(np.round(errors, 3))
    assert errors[1] < errors[0]


@pytest.mark.long
def test_transforms_regularizers_and_preconditioners_apply_per_entry():
    grid, bounds = ji.Grid((12,)), ji.Bounded(-1.0, 1.0)

    def operator(model, u):
        return FIRST.operator(model["field"] + model["shifts"][0], u)

    forward = ji.ForwardModel(operator, FIRST.sources, FIRST.receivers)
    problem = FIRST.problem(
        forward,
        transform={"field": ji.Log(), "shifts": [bounds, None]},
        regularizer={
            "field": 2 * ji.Smoothness(grid) + ji.TotalVariation(grid),
            "shifts": [jnp.square],
        },
    )
    model = {"field": FIRST.model, "shifts": [0.25, 3.0]}
    params = problem.transform.inverse(model)
    assert_close(problem.model(params), model, 1e-12)
    field, shift = params["field"], params["shifts"][0]
    expected = np.sum(np.diff(field) ** 2) + ji.TotalVariation(grid)(field) + shift**2
    assert problem.regularizer(params) == pytest.approx(float(expected))

    frozen = ji.GaussNewton(
        preconditioner={"field": ji.Laplacian(grid), "shifts": [jnp.zeros_like]}
    )
    result = ji.invert(problem, params, frozen)
    assert (result.converged, result.params["shifts"][0]) == (True, shift)
    assert_close(result.model["field"] + 0.25, FIRST.model, 0.01)
