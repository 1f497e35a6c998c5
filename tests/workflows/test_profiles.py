import dataclasses

import jax
import numpy as np
import pytest
from scipy.interpolate import griddata

import jaxinv as ji
from jaxinv.physics.ert.errors import reading_errors
from jaxinv.solvers.dissection import NestedDissection


@pytest.fixture(scope="module")
def hill():
    return ji.examples.hill_profile(jax.random.key(0))


def error_against_truth(section, power=1):
    x, z = np.moveaxis(section.centers, -1, 0)
    depth = np.interp(x, *section.survey.electrodes.T) - z
    errors = np.log(section.resistivity / ji.examples.hill_resistivity(x, depth))
    return np.mean(np.abs(errors[depth < 7]) ** power)


@pytest.mark.long
def test_smooth_and_blocky_sections_fit_to_the_noise(hill):
    smooth, blocky = ji.invert_ert(hill), ji.invert_ert(hill, blocky=True)
    for section in (smooth, blocky):
        assert section.result.converged
        assert 0.8 < section.chi2 == pytest.approx(section.result.chi2)
    uniform = dataclasses.replace(smooth, resistivity=0 * smooth.resistivity + 100)
    assert error_against_truth(smooth, power=2) < 0.5 * error_against_truth(uniform, power=2)
    assert error_against_truth(blocky) < 0.8 * error_against_truth(smooth)
    assert 10 * smooth.coverage[0, -1] < smooth.coverage[len(smooth.coverage) // 2, 2]


@pytest.mark.long
def test_outliers_stall_a_plain_fit_and_spare_a_robust_one(hill):
    spoiled = hill.resistance * np.where(np.arange(len(hill.readings)) % 20 == 7, 2.5, 1)
    survey = ji.ERTSurvey(hill.electrodes, hill.readings, resistance=spoiled, error=0.02)
    plain, robust = ji.invert_ert(survey), ji.invert_ert(survey, robust=True)
    assert plain.result.status == "stalled"
    assert "robust" in repr(plain)
    assert robust.result.converged
    np.testing.assert_array_equal(np.abs(robust.residuals) > 10, spoiled != hill.resistance)
    assert error_against_truth(robust) < 1.2 * error_against_truth(ji.invert_ert(hill))


def test_a_uniform_earth_under_terrain_needs_no_step(hill):
    section = ji.invert_ert(ji.ERTSurvey(hill.electrodes, hill.readings, 80.0))
    np.testing.assert_allclose(section.resistivity, 80)
    assert len(section.result.history) == 1
    assert len(ji.plot.fit(section)) == 3
    assert ji.plot.section(section).get_ylabel() == "elevation (m)"


def test_errors_from_reciprocal_pairs_and_from_a_rule():
    rng, electrodes = np.random.default_rng(0), np.column_stack([np.arange(60.0), np.zeros(60)])
    normal = np.array([(i + 1, i, i + n, i + n + 1) for n in range(2, 12) for i in range(48)])
    readings = np.concatenate([normal, normal[:, ::-1]])
    clean = 100 / ji.ERTSurvey(electrodes, readings).geometric_factor
    deviation = 0.03 + 0.002 / clean
    noisy = clean * np.exp(deviation * rng.normal(size=len(clean)))
    survey = ji.ERTSurvey(electrodes, readings, resistance=noisy)
    ratios = reading_errors(survey, "reciprocal", 0.0) / np.hypot(deviation, 0.02)
    np.testing.assert_allclose(np.median(ratios.reshape(20, -1), axis=1), 1, atol=0.2)
    np.testing.assert_allclose(reading_errors(survey, 0.03, 0.002), 0.03 + 0.002 / noisy)
    with pytest.raises(ValueError, match="but the survey has 0"):
        ji.invert_ert(ji.ERTSurvey(electrodes, normal, 100.0), error="reciprocal")


@pytest.mark.parametrize(
    ("name", "file", "chi2"),
    [
        ("bedrock", "bedrock.dat", 1.1),
        ("century46800", "46800POT.OBS", 1.90),
        ("slagdump", "slagdump.ohm", 1.51),
        ("syscal_topo", "syscal_topo.csv", 6.27),
    ],
)
@pytest.mark.long
def test_reference_profiles_agree_with_pygimli(public_data, name, file, chi2):
    listing = public_data / "ert/syscal_topo_elec.csv" if name == "syscal_topo" else None
    survey = ji.io.read_ert(public_data / "ert" / file, electrodes=listing)
    fit = np.genfromtxt(public_data / f"ert-reference/{name}_fit.csv", delimiter=",", names=True)
    assert np.median(np.abs(survey.geometric_factor / fit["k"] - 1)) <= 0.02
    section = ji.invert_ert(survey, error=fit["relerr"])
    assert survey.valid.all()
    assert section.chi2 <= chi2

    peer = np.loadtxt(public_data / f"ert-reference/{name}_model.csv", delimiter=",", skiprows=1)
    x, z = survey.electrodes.T
    depth, longest = np.interp(peer[:, 0], x, z) - peer[:, 1], np.ptp(x[survey.readings], 1).max()
    peer = peer[(peer[:, 0] > x.min()) & (peer[:, 0] < x.max()) & (depth < longest / 6)]
    ours = griddata(
        section.centers.reshape(-1, 2), section.resistivity.ravel(), peer[:, :2], "nearest"
    )
    correlation = np.corrcoef(np.log(ours), np.log(peer[:, 2]))[0, 1]
    print(f"{name}: {section.status}, chi² {section.chi2:.2f}, correlation {correlation:.2f}")
    assert correlation >= 0.85


def test_an_independent_counter_confirms_the_solves(monkeypatch):
    columns, solve = [], NestedDissection.solve

    def counted(self, operator, inverse, b):
        jax.debug.callback(lambda count: columns.append(int(count)), b.any(axis=0).sum())
        return solve(self, operator, inverse, b)

    monkeypatch.setattr(NestedDissection, "solve", counted)
    jax.clear_caches()
    readings = [[i, i + 3 * n, i + n, i + 2 * n] for n in (1, 2) for i in range(9 - 3 * n)]
    line = np.column_stack([np.arange(9.0), np.zeros(9)])
    rough = 10.0 ** (np.arange(len(readings)) % 2)  # Some steps have to be shortened.
    counts = []

    def watch(record, params):
        jax.effects_barrier()
        counts.append(sum(columns))

    section = ji.invert_ert(ji.ERTSurvey(line, readings, rough), callback=watch)
    jax.clear_caches()
    assert [record.solves for record in section.history] == counts
    assert len(set(np.diff(counts))) > 1
