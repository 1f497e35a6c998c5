"""Files whose meaning is not plain: each gives a clean file's result, or names the ambiguity."""

import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from earths import resistances, wenner

import jaxinv as ji
from jaxinv.io import FormatError
from jaxinv.physics.ert import geometric_factor

pytestmark = pytest.mark.filterwarnings("error")
FAULTS = Path(__file__).parent / "faults"
PROTOCOL = (FAULTS / "r2_good.dat").read_text()


def assert_uniform(survey, readings):
    np.testing.assert_allclose(survey.observed, np.full(readings, 100), 3e-4)
    assert survey.valid.all()


def unified(electrodes, readings, values, axes="x y z"):
    rows = [
        [len(electrodes)],
        ["#", axes],
        *electrodes.tolist(),
        [len(readings)],
        ["# a b m n r"],
        *([*(row + 1), value] for row, value in zip(readings, values, strict=True)),
    ]
    return "\n".join(" ".join(map(str, row)) for row in rows)


def ring(radius, law, count=16):
    """Adjacent dipoles on an oval, with the potential law(distance) between electrodes."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    points = radius * np.c_[np.cos(angles), 0.8 * np.sin(angles)]
    readings = np.array(
        [(i, i + 1, j, j + 1) for i in range(count) for j in range(i + 2, count - 1)]
    )
    distances = np.linalg.norm(points[:, None] - points, axis=-1) + np.eye(count)
    return points, readings, resistances(law(distances), readings)


@pytest.mark.parametrize(("radius", "axes"), [(0.3, "x y"), (0.3, "x z"), (20, "x y"), (5, "x z")])
def test_a_closed_body_is_refused_by_that_name(read, radius, axes):
    with pytest.raises(FormatError, match="closed body"):
        read(unified(*ring(radius, lambda r: -100 / np.pi * np.log(r)), axes))
    with pytest.raises(FormatError, match="closed body"):
        ji.io.read_ert(FAULTS / "ring_on_trunk.ohm")


def test_a_ring_on_open_ground_is_read(read, tmp_path):
    def half_space(radius):
        return unified(*ring(radius, lambda r: 100 / (2 * np.pi * r)), "x y")

    with pytest.warns(UserWarning, match="open ground"):
        assert_uniform(read(half_space(20)), 91)
    assert_uniform(small := read(half_space(0.5), ground="electrodes"), 91)
    ji.io.write_ert(tmp_path / "ring.dat", small)
    assert_uniform(ji.io.read_ert(tmp_path / "ring.dat"), 91)


def test_a_lake_bed_is_not_taken_for_land_in_silence():
    with pytest.warns(UserWarning, match="--water-level"):
        ji.io.read_ert(FAULTS / "lake_shores_at_zero.ohm")
    assert ji.io.read_ert(FAULTS / "lake_shores_at_zero.ohm", water_level=0).water_level == 0


def test_half_a_turn_of_phase_is_a_sign(read):
    with pytest.warns(UserWarning, match="phases in mrad"):
        survey = ji.io.read_ert(FAULTS / "cr2_phase_near_pi.dat", spacing=2)
    assert_uniform(survey, 54)
    np.testing.assert_allclose(survey.phase, 10, atol=1e-3)
    table = "ax bx mx nx rhoa phase/deg\n0 3 1 2 9 179.5\n1 4 2 3 9 -180.5\n2 5 3 4 9 -0.5"
    np.testing.assert_allclose(read(table).phase, 1e3 * np.radians(0.5))


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#REF!", "#NAME?", "#WERT!", "#NV", "####"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_spreadsheets_error_is_no_comment(read, cell, separator):
    listing = (FAULTS / "elec_error_cell.csv").read_text().replace("#N/A", cell)
    with pytest.raises(FormatError, match="line 5"):
        read(PROTOCOL, listing.replace(",", separator))


def test_an_empty_column_of_elevations_is_level_ground():
    with pytest.warns(UserWarning, match="level"):
        survey = ji.io.read_ert(FAULTS / "r2_good.dat", electrodes=FAULTS / "elec_blank_z.csv")
    assert_uniform(survey, 18)


def test_res_is_a_resistance_only_if_it_falls_with_distance(read):
    table = (FAULTS / "table_res_is_resistivity.csv").read_text()
    with pytest.raises(FormatError, match="resistances or apparent resistivities"):
        read(table)
    with pytest.warns(UserWarning, match="remote"):
        survey = read(table.replace("RES", "RHOA"))
    assert set(survey.observed) == {100}
    assert set(survey.chargeability) == {8}
    rows = [f"0,{3 * a},{a},{2 * a},{100 / (2 * np.pi * a)}" for a in range(1, 6)]
    with pytest.warns(UserWarning, match="taken as resistances"):
        assert_uniform(read("\n".join(["ax,bx,mx,nx,res", *rows])), 5)


@pytest.mark.parametrize("name", ["r2_remark_after_count", "r2_no_count", "r3t_touching_columns"])
def test_protocols_as_their_programs_write_them(read, name):
    text = (FAULTS / f"{name}.dat").read_text()
    for each in text, text.replace("123456789.12345", 15 * "*"), f"Line 3 of 2019\n{text}":
        assert_uniform(read(each, spacing=2), 18)


def test_dcip3d_with_a_line_of_counts():
    survey = ji.io.read_ert(FAULTS / "dcip3d_counts.dat")
    assert survey.electrodes.shape == (24, 3)
    assert_uniform(survey, 27)


@pytest.mark.parametrize("title", ["! surface FORMAT", "! three lines"])
@pytest.mark.parametrize("first", [0, -40, -60])
@pytest.mark.parametrize("is_predicted", [False, True])
def test_dcip3d_surface_files_on_any_side_of_the_origin(read, title, first, is_predicted):
    warnings.filterwarnings("ignore", ".*(x and y on flat ground|gives no errors)")
    rows = [title]
    for y in range(first, first + 60, 20):
        for x in range(0, 100, 10):
            rows.append(f"{x} {y} {x + 10} {y} 3")
            for n in range(1, 4):
                value = -100 / (10 * np.pi * n * (n + 1) * (n + 2))
                last = 100 if is_predicted else -0.05 * value
                rows.append(f"{x + 10 + 10 * n} {y} {x + 20 + 10 * n} {y} {value:e} {last:e}")
    assert_uniform(survey := read("\n".join(rows)), 90)
    assert survey.error is None if is_predicted else np.allclose(survey.error, 0.05)


def test_a_shared_stake_is_one_electrode():
    with pytest.warns(UserWarning, match="18 and 19"):
        survey = ji.io.read_ert(FAULTS / "shared_stake_3d.ohm")
    assert len(survey.electrodes) == 18
    assert_uniform(survey, 11)


def test_a_remote_electrode_off_the_line_is_named_by_its_place():
    with pytest.warns(UserWarning, match=r"at \(0, 300\) are"):
        survey = ji.io.read_ert(FAULTS / "agi_remote_off_line.stg")
    assert ((survey.readings < 0) == [False, True, False, False]).all()


@pytest.mark.parametrize("unit", ["mV/V", "ms", "µs", ""])
def test_written_files_suit_pygimli_and_come_back_whole(tmp_path, unit):
    """pyGIMLi knows the column ip by that bare name, and drops just the rows that hold a NaN."""
    line, values = np.c_[np.arange(6.0), np.zeros(6)], [5, 6, np.nan]
    given = {"chargeability": values, "ip_unit": unit, "valid": [True, False, True]}
    ji.io.write_ert(path := tmp_path / "a.dat", ji.ERTSurvey(line, wenner(6, 1), 100, **given))
    header, *rows = path.read_text().splitlines()[9:13]
    assert "ip" in header.split()
    assert ["nan" in row for row in rows] == [False, True, False]
    survey = ji.io.read_ert(path)
    np.testing.assert_array_equal(survey.chargeability, values)
    assert (survey.ip_unit, survey.valid.tolist()) == (unit, given["valid"])


def test_reading_under_terrain_solves_nothing_until_a_factor_is_used(read, monkeypatch):
    calls = []

    def potentials(site, readings):
        calls.append(float(jax.numpy.ones(())))  # This would fail inside a trace.
        return 1 / (2 * np.pi * site.distances)

    monkeypatch.setattr(geometric_factor, "terrain_potentials", potentials)
    x, y = np.indices((8, 3)).reshape(2, -1)
    readings = 3 * wenner(8, 2)
    survey = read(unified(np.c_[x, y, 5.123 + x * y / 20], readings, np.ones(len(readings))))
    assert "7 readings" in repr(survey)
    survey = pickle.loads(pickle.dumps(survey))
    assert not calls
    ones = np.ones((24, 24))
    assert not jax.jit(survey.predict)(ones).any()
    assert not jax.jit(ji.ERTSurvey.predict)(survey, ones).any()
    assert survey.valid.all()
    assert len(calls) == 1


@pytest.mark.parametrize("header", ["id,x,z", "electrode,x_ft,elevation_ft"])
@pytest.mark.parametrize("table", [False, True])
def test_listed_electrodes_go_by_their_numbers_and_units(read, header, table):
    step = 2 / 0.3048 if "ft" in header else 2
    rows = sorted(f"{n},{step * (n - 1)},0" for n in range(1, 11))
    readings = ["a b m n r", *(" ".join(row.split()[1:]) for row in PROTOCOL.splitlines()[1:])]
    survey = read("\n".join(readings) if table else PROTOCOL, "\n".join([header, *rows]))
    assert_uniform(survey, 18)
    np.testing.assert_allclose(survey.electrodes[:, 0], 2 * np.arange(10))


def test_phases_are_never_dropped_in_silence(read):
    def protocol(*more):
        return "\n".join(" ".join([row, *more]) for row in PROTOCOL.splitlines()[1:])

    # Beside 100 Ωm, these phases could pass for apparent resistivities.
    for more in ("90.0", "0.01", "1.0"), ("90.0", "100.0"):
        assert set(read(protocol(*more), spacing=2).phase) == {90}
    with pytest.warns(UserWarning, match="not taken as phases"):
        read(protocol("10.0"), spacing=2)


def test_a_spacing_is_never_ignored():
    for name in "agi_remote_off_line.stg", "syscal_pole_dipole_negative_rho.csv":
        with pytest.raises(FormatError, match="only for files that number"):
            ji.io.read_ert(FAULTS / name, spacing=2)


def test_distant_return_electrodes_bias_no_pole_pole_reading(read):
    x = np.r_[2.0 * np.arange(16), -160, 190]
    readings = np.array([(i, 16, j, 17) for i in range(16) for j in range(i + 1, 16)])
    values = resistances(100 / (2 * np.pi * np.abs(x[:, None] - x + np.eye(18))), readings)
    with pytest.warns(UserWarning, match="remote"):
        assert_uniform(read(unified(x[:, None], readings, values, "x")), 120)


def test_deviations_in_ohms_are_told_from_relative_ones(read):
    rows = [f"0,{3 * a},{a},{2 * a},{1 / a},{0.02 / a}" for a in range(1, 13)]
    with pytest.warns(UserWarning, match="in ohms"):
        np.testing.assert_allclose(read("\n".join(["ax,bx,mx,nx,r,std", *rows])).error, 0.02)


def test_nothing_is_guessed_about_a_written_survey(tmp_path):
    line = np.c_[100 + 1e-3 * np.arange(6), np.zeros(6)]
    ji.io.write_ert(path := tmp_path / "a.dat", ji.ERTSurvey(line, wenner(6, 1), 100, phase=-5))
    np.testing.assert_array_equal(ji.io.read_ert(path).electrodes, line)
    assert set(ji.io.read_ert(path).phase) == {-5}
