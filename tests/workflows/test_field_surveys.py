"""Whole inversions beyond the flat line."""

import json
import warnings

import jax
import meshio
import numpy as np
import pytest
import scipy.spatial
from earths import arrays, resistances, simulated, two_layers, wenner

import jaxinv as ji
from jaxinv.cli import main
from jaxinv.physics.ert import memory, tiles
from jaxinv.physics.ert.series import Series
from jaxinv.workflows import ert_problem

LINE = np.outer(np.arange(20), (1.0, 0))
DIPOLES = arrays(20, 5)[(arrays(20, 5) >= 0).all(axis=1)]


def value_at(section, point, values=None):
    distances = np.linalg.norm(section.centers - point, axis=-1)
    return (section.resistivity if values is None else values).ravel()[distances.argmin()]


def disc(centre, inside, outside=100.0):
    def resistivity(*axes):
        squares = sum((axis - own) ** 2 for axis, own in zip(axes, centre, strict=True))
        return np.where(squares < 1.2**2, inside, outside)

    return resistivity


def area(lines, count, apart):
    """Parallel lines on a gentle slope, each with its own readings."""
    plan = np.array([(x, apart * y) for y in range(lines) for x in range(count)], float)
    own = arrays(count, 3)[(arrays(count, 3) >= 0).all(axis=1)]
    return np.c_[plan, 0.1 * plan[:, 0]], np.vstack([own + count * n for n in range(lines)])


@pytest.mark.long
@pytest.mark.compute_bound
def test_a_ball_in_3d_by_the_command_and_by_every_route(tmp_path, monkeypatch):
    electrodes, readings = area(4, 10, 1.5)
    survey = simulated(electrodes, readings, disc(centre := (4.5, 2.2, -1), 10))
    ji.io.write_ert(tmp_path / "area.dat", survey)
    assert main(["ert", str(tmp_path / "area.dat"), "--out", str(tmp_path), "--quiet"]) == 0
    summary, section = (
        json.loads((tmp_path / "summary.json").read_text()),
        ji.io.read_result(tmp_path / "section.zip"),
    )
    assert (summary["status"], summary["dimensions"]) == ("target_reached", 3)
    assert value_at(section, centre) < 50
    assert value_at(section, (1, 0, -0.3)) == pytest.approx(100, rel=0.15)
    written = meshio.read(tmp_path / "model.vtk")
    centres = written.points[written.cells_dict["hexahedron"]].mean(axis=1)
    lowest = centres[written.cell_data["resistivity"][0].argmin()]
    assert value_at(section, lowest) == section.resistivity.min()
    *slices, _, cut = ji.plot.slices(section)
    cut.figure.canvas.draw()
    assert len(slices) >= 2
    assert cut.get_position().width > 0.15
    x = slices[0].lines[-1].get_xdata()
    assert cut.get_title() == f"cut at x = {x[0]:.2f} m" == f"cut at x = {x[1]:.2f} m"

    def agreement(other):
        seen = section.centers[section.coverage > 4]
        pair = [[value_at(each, point) for point in seen] for each in (section, other)]
        return np.corrcoef(np.log(pair))[0, 1]

    with monkeypatch.context() as patch:
        patch.setattr(ert_problem, "device_memory", lambda: 1)
        matrix_free = ji.invert_ert(survey)
    assert matrix_free.converged
    assert agreement(matrix_free) > 0.999
    rows = min(each.coverage.shape[-1] for each in (section, matrix_free))
    assert np.std(np.log(matrix_free.coverage[..., :rows] / section.coverage[..., :rows])) < 0.3

    monkeypatch.setattr(memory, "FIELD_VALUES", 2**20)
    by_lines = ji.invert_ert(survey)
    assert by_lines.converged
    assert by_lines.history[0].sample_size == 40
    assert agreement(by_lines) > 0.95


@pytest.mark.long
@pytest.mark.compute_bound
def test_tiles_give_the_section_of_one_mesh(monkeypatch):
    electrodes = np.outer(np.arange(160), (1.0, 0))
    readings = arrays(160, 4)

    def earth(x, z):
        return 100 * np.exp(np.sin(x / 4) * np.exp(z / 3) + 1.5 * (x > 70) * (z < -2))

    survey = simulated(electrodes, readings, earth)
    tiled = ji.invert_ert(survey)
    monkeypatch.setattr(tiles, "LEAST_TILES", 99)
    whole = ji.invert_ert(survey)
    assert tiled.converged
    assert tiled.history[0].sample_size > whole.history[0].sample_size  # They overlap.
    rows = min(each.coverage.shape[1] for each in (tiled, whole))
    ratios = tiled.resistivity[:, :rows] / whole.resistivity[:, :rows]
    assert np.abs(np.log(ratios[whole.coverage[:, :rows] > 4])).mean() < 0.02
    # The tiles' data are those of their model on the one mesh.
    forward = ji.ERT(electrodes, refinement=2)
    model, uniform = (
        survey.predict(forward(m)) for m in (tiled.result.model, 1 + 0 * tiled.result.model)
    )
    print(np.abs(tiled.predicted * uniform / model - 1).max())
    np.testing.assert_allclose(tiled.predicted, model / uniform, rtol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("depth", "ground"), [(0, -1.5), (1.5, None)])
def test_water_that_is_known_or_fitted(depth, ground):
    electrodes = LINE - (0, depth)
    values = resistances(two_layers(electrodes, 1.5, 20, 100), DIPOLES)
    site = {"resistance": values, "error": 0.01, "water_level": 0.0, "ground": ground}
    known = ji.invert_ert(ji.ERTSurvey(electrodes, DIPOLES, water_resistivity=20, **site))
    fitted = ji.invert_ert(ji.ERTSurvey(electrodes, DIPOLES, **site))
    print(fitted, value_at(known, (10, -2.5)), value_at(fitted, (10, -3.5)))
    assert known.converged
    assert fitted.converged
    assert value_at(known, (10, -2.5)) == pytest.approx(100, rel=0.2)
    assert fitted.water_resistivity == pytest.approx(20, rel=0.1 if ground else 0.5)


@pytest.mark.parametrize("kind", ["chargeability", pytest.param("phase", marks=pytest.mark.long)])
def test_a_polarizable_layer_is_found(kind, tmp_path):
    angle = 0.06 if kind == "phase" else 1e-7
    layers = two_layers(LINE, 1.5, 100 * np.exp(-0.1j * angle), 30 * np.exp(-1j * angle))
    values = resistances(layers, DIPOLES)
    data = {kind: -60 * np.arctan(values.imag / values.real) / angle, "ip_error": 0.5}
    data[kind][3] = np.nan
    section = ji.invert_ert(ji.ERTSurvey(LINE, DIPOLES, resistance=values.real, error=0.01, **data))
    assert section.ip.result.converged
    assert section.ip.chi2 == pytest.approx(section.ip.result.chi2)
    assert value_at(section, (10, -0.2), section.ip.values) == pytest.approx(6, abs=2)
    assert value_at(section, (10, -3), section.ip.values) == pytest.approx(60, rel=0.2)
    ji.io.write_section(tmp_path, section)
    stored = ji.io.read_result(tmp_path / "section.zip")
    np.testing.assert_array_equal(stored.ip.residuals, section.ip.residuals)
    assert kind in np.genfromtxt(tmp_path / "model.csv", delimiter=",", names=True).dtype.names
    assert kind in ji.plot.section(stored, ip=True).child_axes[0].get_ylabel()


@pytest.mark.long
def test_a_change_smaller_than_the_systematic_errors_is_followed(tmp_path):
    """Each time has other readings, and all share errors of 5% that the first cannot fit."""
    rng, paths = np.random.default_rng(1), []
    shared = np.exp(0.05 * rng.normal(size=len(DIPOLES)))
    for time, (x, inside) in enumerate([(0, 100), (6, 75), (13, 75)]):
        kept = rng.random(len(DIPOLES)) < 0.95
        values = simulated(LINE, DIPOLES, disc((x, -1.5), inside), time, 0.003).resistance * shared
        paths.append(str(tmp_path / f"{time}.dat"))
        ji.io.write_ert(
            paths[-1], ji.ERTSurvey(LINE, DIPOLES[kept], resistance=values[kept], error=0.05)
        )
    assert main(["ert", *paths, "--out", str(tmp_path), "--quiet"]) == 0
    times = json.loads((tmp_path / "summary.json").read_text())["times"]
    assert [each["status"] for each in times] == ["target_reached"] * 3
    for time, x in (1, 6), (2, 13):
        table = np.genfromtxt(
            tmp_path / times[time]["folder"] / "model.csv", delimiter=",", names=True
        )
        lowest = table[table["ratio"].argmin()]
        print(lowest, table["ratio"].max())
        assert np.hypot(lowest["x"] - x, lowest["z"] + 1.5) < 1.2
        assert 0.7 < lowest["ratio"] < 0.95
        assert table["ratio"].max() < 1.05
        assert (tmp_path / f"time_{time}/ratio.png").exists()


def test_a_series_on_a_map_is_matched_by_place(tmp_path):
    """Each file's distances count from its own first electrode."""
    surveys = []
    for first, north in (0, 6e6), (1, 6e6), (0, 6.002e6):
        places = np.outer(np.arange(first, 20), (0.6, 0.8, 0)) + np.array([5e5, north, 0])
        survey = ji.ERTSurvey(places, wenner(20 - first, 1), 100.0)
        ji.io.write_ert(tmp_path / "line.dat", survey, overwrite=True)
        surveys.append(ji.io.read_ert(tmp_path / "line.dat"))
    assert Series(surveys[:2]).places[1].tolist() == list(range(1, 17))
    with pytest.raises(ValueError, match="in 20 of 20 electrodes"):
        Series(surveys)


def test_a_series_whose_layouts_differ_is_named():
    first = ji.ERTSurvey(LINE, DIPOLES, 100.0)
    moved = LINE + np.outer(np.arange(20) == 7, (0.3, 0))
    with pytest.raises(ValueError, match=r"time 1 .* 1 of 20 electrodes, the first at \(7.3, 0\)"):
        ji.invert_time_lapse([first, ji.ERTSurvey(moved, DIPOLES, 90.0)])
    with pytest.raises(ValueError, match="is 3-D, and the baseline's 2-D"):
        ji.invert_time_lapse([first, ji.ERTSurvey(np.c_[LINE, 0 * LINE[:, 0]], DIPOLES, 90.0)])
    with pytest.raises(TypeError, match="list of two or more"):
        ji.invert_time_lapse([first])


@pytest.mark.long
def test_a_pole_pole_section_holds_its_body_and_a_stall_is_shown():
    poles = np.array([(i, -1, i + n, -1) for n in range(1, 7) for i in range(20 - n)])
    survey = simulated(LINE, poles, disc((10, -3.5), 3), noise=0.005)
    section = ji.invert_ert(survey)
    deepest = -section.centers[section.coverage >= 4, 1].min()
    assert 4.7 < deepest < 12
    assert not ji.plot.section(section).get_title("right")

    spoilt = survey.resistance * np.where(np.arange(len(poles)) % 40 == 5, 1.5, 1)
    stalled = ji.invert_ert(ji.ERTSurvey(LINE, poles, resistance=spoilt, error=0.03))
    assert "are outliers" in stalled.message
    assert "--robust" in stalled.message
    assert "stalled" in ji.plot.section(stalled).get_title("right")


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    ("name", "their_chi2"),
    [("gallery3d", 2.01), ("crosshole3d", 2.85), ("alert_00", 1.99), ("schleizTDIP", 1.77)],
)
def test_public_surveys_agree_with_pygimli(public_data, name, their_chi2):
    """Over the better-covered half of its cells."""
    with warnings.catch_warnings(action="ignore"):
        survey = ji.io.read_ert(public_data / f"ert-more/{name}.dat")
    section = ji.invert_ert(survey, error=0.03, ip=False)
    theirs = np.loadtxt(public_data / f"ert-reference/{name}_model.csv", delimiter=",", skiprows=1)
    theirs = theirs[theirs[:, -1] >= np.median(theirs[:, -1])]
    centres = section.centers.reshape(section.resistivity.size, -1)
    ours = section.resistivity.ravel()[scipy.spatial.KDTree(centres).query(theirs[:, :-2])[1]]
    correlation = np.corrcoef(np.log([ours, theirs[:, -2]]))[0, 1]
    print(f"{name}: chi² {section.chi2:.2f}, {section.status}, correlation {correlation:.2f}")
    assert section.chi2 <= their_chi2
    assert correlation >= 0.8


@pytest.mark.long
def test_century_ip_fits(public_data, tmp_path):
    files = [public_data / "ert/46800POT.OBS", "--ip", public_data / "ert-more/46800IP.OBS"]
    assert main(["ert", *map(str, files), "--out", str(tmp_path), "--quiet"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["ip_chi2"] <= 1.5
    assert (tmp_path / "ip.png").exists()


@pytest.mark.long
@pytest.mark.compute_bound
def test_the_alert_tracer_moves(public_data):
    with pytest.warns(UserWarning, match="buried below level ground"):
        surveys = ji.io.read_ert_series(
            [public_data / f"ert-more/alert_{n}0.dat" for n in range(3)]
        )
    first, *later = ji.invert_time_lapse(surveys, max_steps=4)
    plumes = [
        first.centers[each.resistivity < first.resistivity / 3].mean(axis=0) for each in later
    ]
    print(plumes)
    assert plumes[1][0] < plumes[0][0] - 1


@pytest.mark.long
@pytest.mark.compute_bound
def test_deviations_cover_random_earths_and_do_not_depend_on_tiles(monkeypatch):
    field = ji.MaternPrior(ji.Grid((400, 60), 0.5), std=0.7, length=6.0)
    logs = np.asarray(field.sample(jax.random.key(0), 1)[0])

    def earth(x, z):
        places = (2 * x + 40).astype(int).clip(0, 399), (-2 * z).astype(int).clip(0, 59)
        return 100 * np.exp(logs[places])

    readings = arrays(150, 4)
    survey = simulated(np.outer(np.arange(150), (1.0, 0)), readings[(readings >= 0).all(1)], earth)
    tiled = ji.invert_ert(survey, uncertainty=True)
    errors = np.log(tiled.resistivity / earth(*np.moveaxis(tiled.centers, -1, 0)))
    print(covered := np.mean(np.abs(errors) < 1.645 * tiled.uncertainty.std))
    assert covered > 0.85
    assert np.mean(np.abs(errors) < 0.3 * tiled.uncertainty.std) < 0.5
    monkeypatch.setattr(tiles, "LEAST_TILES", 99)
    whole = ji.invert_ert(survey, uncertainty=True)
    assert tiled.history[0].sample_size > whole.history[0].sample_size
    np.testing.assert_allclose(tiled.uncertainty.std, whole.uncertainty.std, rtol=0.1)


@pytest.mark.long
def test_a_series_over_an_unchanged_earth_does_not_stall_on_its_noise():
    rng, electrodes = np.random.default_rng(0), np.c_[np.arange(16.0), np.zeros(16)]
    wenner = [(i, i + 3 * a, i + a, i + 2 * a) for a in range(1, 5) for i in range(16 - 3 * a)]
    surveys = [
        ji.ERTSurvey(electrodes, wenner, 100 * np.exp(0.02 * noise), error=0.02)
        for noise in rng.normal(size=(13, len(wenner)))
    ]
    assert all(section.converged for section in ji.invert_time_lapse(surveys)[1:])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["chargeability", "phase"])
def test_a_series_keeps_its_ip_and_goes_on_from_its_checkpoints(kind, tmp_path):
    readings = wenner(12, 3)
    layered = 1 + 0.2 * (readings[:, 2] - readings[:, 0])
    surveys = [
        ji.ERTSurvey(LINE[:12], readings[order], top * layered[order], **{kind: ip})
        for top, ip, order in [(100, 10, np.s_[:]), (80, 20, np.s_[:1:-1]), (90, None, np.s_[:])]
    ]
    path = tmp_path / "run.zip"
    cut = ji.invert_time_lapse(surveys[:2], checkpoint=path)
    stored = {file.name: ji.io.read_result(file).history for file in tmp_path.iterdir()}
    assert stored == {"run.zip": cut[0].history, "run.time_1.zip": cut[1].history}
    resumed, unbroken = (ji.invert_time_lapse(surveys, checkpoint=file) for file in (path, None))
    for section, other, ip in zip(resumed, unbroken, (10, 20, None), strict=True):
        np.testing.assert_allclose(section.resistivity, other.resistivity, 1e-6)
        # An earth that polarizes uniformly has that apparent value, whatever its resistivities.
        assert section.ip is None if ip is None else np.allclose(section.ip.values, ip, 0.02)
    with pytest.raises(ji.io.FormatError, match="another run"):
        ji.invert_time_lapse([surveys[0], surveys[2]], checkpoint=path)


def blocky_earth(rng, length):
    """Up to four blocks with contrasts of 2 to 12, and mostly a layer beneath them."""
    count = rng.integers(1, 5)
    x, depth, width, height = (
        length * rng.uniform((0.15, 0.02, 0.04, 0.015), (0.85, 0.12, 0.14, 0.05), (count, 4)).T
    )
    logs = rng.choice([-1, 1], count) * rng.uniform(0.7, 2.5, count)
    top, layer = length * rng.uniform(0.04, 0.2), rng.uniform(-2, 2) * (rng.random() < 0.7)

    def earth(along, z):
        inside = (abs(along[..., None] - x) < width) & (abs(z[..., None] + depth) < height)
        return 100 * np.exp(np.select([*np.moveaxis(inside, -1, 0), -z > top], [*logs, layer]))

    return earth


@pytest.mark.long
def test_deviations_cover_blocky_earths():
    line, readings, scores = np.outer(np.arange(28), (2.0, 0)), arrays(28), []
    for seed in range(10):
        earth = blocky_earth(np.random.default_rng(seed), 54)
        survey = simulated(line, readings[(readings >= 0).all(axis=1)], earth, seed)
        section = ji.invert_ert(survey, uncertainty=True)
        errors = np.log(section.resistivity / earth(*np.moveaxis(section.centers, -1, 0)))
        scores.append(np.abs(errors / section.uncertainty.std)[section.coverage >= 4])
    print(covered := [np.mean(each < 1.645) for each in scores], np.mean(covered))
    assert 0.85 < np.mean(np.concatenate(scores) < 1.645) < 0.97
