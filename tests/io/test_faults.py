"""Files that were once misread, and others of their kinds."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest

import jaxinv as ji
from jaxinv.io import FormatError

pytestmark = pytest.mark.filterwarnings("error")
FAULTS = Path(__file__).parent / "faults"
LINE = np.outer(np.arange(10), (2, 0))


def text(name):
    return (FAULTS / name).read_text()


def says(message):
    return pytest.warns(UserWarning, match=message) if message else contextlib.nullcontext()


@pytest.fixture
def flat_factors(monkeypatch):
    """Those for terrain take long, and tests of positions need none."""
    monkeypatch.setattr(ji.ERTSurvey, "has_terrain", False)


@pytest.mark.parametrize(
    ("name", "readings", "message"),
    [
        ("uni_map_xy_only.dat", 11, None),
        ("syscal_pole_dipole_negative_rho.csv", 21, "taken from the resistances"),
        ("r2d_prosys_swapped_current.dat", 18, "reversed throughout"),
        ("r2d_unsigned_resistance.dat", 29, "magnitudes"),
        ("ubc_zero_deviation.obs", 21, "no errors"),
        ("r2d_geometric_factor_header.dat", 11, None),
        ("r2_protocol.dat", 11, None),
        ("abem_ls.txt", 11, None),
        ("r2d_pole_dipole_midpoint_both.dat", 42, "midway between A and M"),
    ],
)
def test_flat_lines_of_100_ohm_metres(name, readings, message):
    with says(message):
        survey = ji.io.read_ert(FAULTS / name, spacing=2.0 if "protocol" in name else None)
    np.testing.assert_allclose(survey.electrodes, LINE, atol=1e-6)
    np.testing.assert_allclose(survey.observed, np.full(readings, 100), 2e-5)
    assert survey.valid.all()
    assert survey.error is None


def test_degrees():
    with says("degrees"):
        survey = ji.io.read_ert(FAULTS / "uni_lonlat.dat")
    # At 49°, a degree of longitude is 73,172 m, and one of latitude 111,210 m.
    step = np.hypot(274e-7 * 73_172, 2e-7 * 111_210)
    np.testing.assert_allclose(survey.electrodes, LINE * step / 2 + (0, 100), atol=2e-3)
    np.testing.assert_allclose(survey.observed, 50 * step, 1e-4)


@pytest.mark.parametrize(
    ("name", "counts", "first", "last", "message"),
    [
        ("uni_utm_bent.dat", (10, 11), (0, 100), (10 + 4 * np.hypot(2, 0.42), 100.9), "bent"),
        ("r2d_comma_topography.dat", (40, 196), (0, 50), (77.59, 50), None),
        ("r2d_general_horizontal_tape_topo.dat", (10, 11), (0, 0), (15.59, 9), "as horizontal"),
        ("r2d_first_electrode_point.dat", (10, 11), (0, 101.2), (17.636, 104.8), "point 4"),
    ],
)
def test_lines_on_terrain(flat_factors, name, counts, first, last, message):
    with says(message):
        survey = ji.io.read_ert(FAULTS / name)
    assert (len(survey.electrodes), survey.valid.sum()) == counts
    np.testing.assert_allclose(survey.electrodes[[0, -1]], [first, last], atol=2e-3)
    assert survey.electrodes[:, 1].max() == pytest.approx(54 if "comma" in name else last[1], 1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("electrodes_only.csv", "electrodes.*and no readings"),
        ("ubc_chargeability_no_iptype.obs", r"IP data \(chargeabilities\)"),
        ("r2d_time_lapse.dat", "time-lapse series of 2 times"),
        ("r2_protocol.dat", "Give the spacing or a file of electrodes"),
    ],
)
def test_refusals_name_the_true_cause(name, message):
    with pytest.raises(FormatError, match=message):
        ji.io.read_ert(FAULTS / name)


WENNER = "Line\n2\n1\n2\n0\n0\n0 2 100\n2 2 100\n"
GENERAL = "Line\n2\n11\n0\nType of measurement\n0\n1\n1\n0\n4 0 -3 6 -3 2 -3 4 -3 100\n"
TOPOGRAPHY = "2\n2\n0 20\n8 20\n1\n"
REGION = "1\nR\n2 0.5\n4 1.5\n20\n2\n"
PLACES = "Global Coordinates present\nNumber of coordinate points\n2\nLocal x y\n0 5 5\n8 9 9\n"


@pytest.mark.parametrize("readings", [WENNER, GENERAL, "Line\n2\n3\n1\n0\n0\n0 2 1 100\n"])
def test_water_is_never_dry_land(read, readings):
    for before in (
        "",
        "0\n",
        "0\n0\n",
        TOPOGRAPHY + "0\n",
        TOPOGRAPHY + PLACES + "0\n",
        "Topography in separate list\n" + TOPOGRAPHY + REGION,
    ):
        for water in (
            "1\n0.3\n-100,200\n0\n1\n0\n",
            "2\n0.3 50\n-100 200\n0\n1\n",
            "Underwater survey\n1\nWater resistivity\n0.3\nLimits\n-100 200\nSurface\n0\n1\n",
        ):
            if water.startswith("2"):
                with pytest.raises(FormatError, match=r"water of 0\.3 Ωm"):
                    read(readings + before + water)
            elif readings == GENERAL:
                with says("fixed resistivity are ignored" * (REGION in before)):
                    survey = read(readings + before + water)
                assert (survey.water_level, survey.water_resistivity) == (0, 0.3)
            else:
                with pytest.raises(FormatError, match="water level of 0 m is nowhere above"):
                    read(readings + before + water)
        with says("fixed resistivity are ignored" * (REGION in before)):
            assert read(readings + before + "Water layer\n0\n0\n", ground="electrodes").valid.all()
    with says("line .* is not known, and is ignored"):
        read(readings + "0\n0\n0\n7\n", ground="electrodes")


def test_res2dinv_where_exporters_differ(read, flat_factors):
    head, rows = text("r2d_pole_dipole_midpoint_both.dat").split("0\n", 2)[::2]
    rows = np.loadtxt(rows.splitlines()[:42])
    rows[:, 0] += np.sign(rows[:, 2])
    with says("midway between A and N"):
        survey = read(f"{head}0\n6\n42\n1\n0\n" + "".join("%g %g %g %g\n" % tuple(r) for r in rows))  # noqa: UP031
    np.testing.assert_array_equal(survey.electrodes, LINE)

    # The readings are along a slope of 3 in 4, and the topography is horizontal.
    general = "Line\n5\n11\n0\nType of measurement\n0\n{}1\n2\n0\n4 0 0 15 0 5 0 10 0 100\n"
    terrain = "1\n2\n-4 17\n20 35\n1\n"
    for factors, spacing in [("", 5), ("Type of geometric factor\n0\n", 4)]:
        with says("readings' distances are taken as along the ground"):
            survey = read(general.format(factors) + terrain)
        np.testing.assert_allclose(survey.electrodes, [[0, 20], [4, 23], [8, 26], [12, 29]])
        np.testing.assert_allclose(survey.resistance, 100 / (2 * np.pi * spacing))

    head = "Line\n2\n1\n3\n0\n1\nChargeability\nmV/V\n0.1 1\nError estimate\nType\n0\n"
    with says("column after the IP value"):
        survey = read(head + "0 2 100 12 2 1\n2 2 50 -3 1 1\n4 2 200 7 4 1\n")
    np.testing.assert_allclose(survey.error, 0.02)


def test_chargeabilities_without_a_telling_title(read):
    _, rows = text("ubc_chargeability_no_iptype.obs").split("\n", 1)
    rng = np.random.default_rng(0)
    scattered = re.sub("2.00000E-02", lambda _: f"{rng.lognormal(2, 0.3):.3f}", rows)
    for content in (f"Line 7\n{rows}", f"! DC/IP\n{scattered}"):
        with pytest.raises(FormatError, match=r"do not fall with distance.*chargeabilities"):
            read(content)
    with pytest.raises(FormatError, match="its title marks"):
        read(f"Apparent chargeability along our seventh line\n{rows}")
    assert read(f"Line 7\nIPTYPE=0\n{rows}").valid.all()
    # Over a resistive basement, Wenner's potentials are as level as chargeabilities.
    wenner = "".join(
        f"{x} {x + 3 * a} {x + a} {x + 2 * a} 5.5\n" for a in (1, 2, 4) for x in range(5)
    )
    with says("may be IP data"):
        assert read(f"Line 7\n{wenner}").valid.all()
    with pytest.raises(FormatError, match="chargeabilities"):
        read(f"IP line 7\n{wenner}")
    sheet = "".join(
        f"{x + 1} {x} {x + 1 + n} {x + 2 + n} {np.log((n + 1) ** 2 / (n * (n + 2)))}\n"
        for n in range(1, 7)
        for x in range(5)
    )
    assert read(f"IP line 7\n{sheet}").valid.all()
    with pytest.raises(FormatError, match=r"IP data \(chargeabilities or phases\) alone"):
        read("ax bx mx nx chargeability\n0 6 2 4 12.5\n")


def lines(template, count=12):
    return "".join(
        template.format(i=i, j=i + 1, k=i + 13, m=i + 14, x=1.5 * i, z=100 + np.sin(i)) + "\n"
        for i in range(1, count + 1)
    )


@pytest.mark.parametrize(
    "content",
    [
        lines("{x} {z}"),
        "12\n" + lines("{x} 0 {z}"),
        "Line 3\n" + lines("{i} {x} 0 {z} 1"),
        "! string, electrode, position\n" + lines("1 {i} {x} 0 {z}"),
        "Electrode,Easting,Northing,Elevation,Fix\n" + lines("{i},50{x},540{x},{z},4"),
        "name;lat;lon\n" + lines("E{i};49.0000{i};8.5"),
        "12\n# x z\n" + lines("{x} {z}"),
        "12\n# x z\n" + lines("{x} {z}") + "0\n# a b m n\n0\n",
    ],
)
def test_a_list_of_electrodes_is_no_survey(read, content):
    with pytest.raises(FormatError, match=r"electrodes.*and no readings"):
        read(content)


UNKNOWN = {
    "E4D": "12\n" + lines("{i} {x} 0 {z} 1") + "\n12\n" + lines("{i} {i} {j} {k} {m} {z} 0.1"),
    "CRTomo": "12\n" + lines("{i}000{j} {k}00{m} {z} -2.5"),
    "traveltimes": "12\n# x y\n" + lines("{x} {z}") + "12\n# s g t\n" + lines("1 {i} 0.0{j}"),
    "cells": "12\n" + lines("{i} {i} {j} {k} {m} 1"),
    "Gmsh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n12\n" + lines("{i} {x} {z} 0"),
    "UBC mesh": "3\n-300 -180 1\n-130 1\n100 40\n\n2\n0 10 5\n60 10\n",
    "UBC model": "! conductivities\n6 12\n" + lines("{z} 0.01 {x} 0.02 {z} 0.1"),
    "one column": lines("{i}"),
    "settings": "Job\n1 4 3.0 0 1 << type\n1.0 << scale\n1 << regions\n1 500 100.0\n",
    "log": "Inversion log\n" + lines("{i} {z} 0.{k} {x} 1.{m} 7"),
    "sounding": "AB/2 MN/2 rhoa\n" + lines("{x} 0.5 {z}"),
    "cut short": lines("{z:.3f} 5 1.250", 14)[:-3],
    "ARES": "Device: ARES II\nC1[el]\tC2[el]\tP1[el]\tP2[el]\tU[mV]\n"
    + lines("{i}\t{j}\t{k}\t{m}\t5"),
    "ERTLab": "! ERTLab\n#elec_start\n" + lines("001,{i} {x} 0 0 0 {i}"),
    "source code": "def factor(\n    a, b, m, n\n):\n    return 1\n",
    "binary": "PK\3\4\0\0\1 and more of an archive",
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_other_formats_are_refused_as_that(read, name):
    with pytest.raises(FormatError, match=r"none of the formats.*Res2DInv.*R2.*ABEM") as error:
        read(UNKNOWN[name], spacing=2.0)
    assert not re.search(r"line \d", str(error.value))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("r2_protocol.dat", "11\n1 1", "12\n1 1", "line 12: line 1 announces 12 readings"),
        ("r2_protocol.dat", "11\n1 1", "9\n1 1", "line 11: .*but more follow"),
        ("r2_protocol.dat", "1 1 4 2 3 7.9", "1 1 4 2 3 7.g", "line 2: value 6 must be a number"),
        ("r2_protocol.dat", "3 3 6 4 5", "3 3 6 4", "line 4: expected 6 values but found 5"),
        (
            "r2_protocol.dat",
            "6 8 3.97887\n",
            "6 8 3.9\n2\n1 1 4 2 3 8\n2 2 5 3 4 8\n",
            "time-lapse",
        ),
        ("abem_ls.txt", "\t4\t4\t1\t6\t", "\t4\t4\t1\t6o\t", "line 8: ax must be a number"),
        ("r2d_underwater.dat", "2.0\n1\n", "2.0\n19\n", "line 3: .*array type"),
        ("r2d_underwater.dat", "11\n1\n0\n", "11\n5\n0\n", "line 5: .*x-location"),
        ("ubc_zero_deviation.obs", "0 0 2 4 3.9", "0 0 2 4 3.g", "line 2: value 5"),
        ("r2d_underwater.dat", "2.0\n1\n", "2.0\nl\n", "line 3: .*array type"),
        ("r2d_underwater.dat", "\n11\n", "\nl1\n", "line 4: the number of readings"),
        ("ubc_zero_deviation.obs", "E+00 0.0", "E+00", "line 2: expected 6 values but found 5"),
        ("uni_lonlat.dat", "10#", "1o#", "line 2: the number of electrodes"),
        ("uni_lonlat.dat", "8.5000548 49.0000004", "8.5000548", "line 5: expected 3 values"),
    ],
)
def test_damage_in_a_known_format_keeps_its_line(read, name, old, new, message):
    assert old in text(name)
    with pytest.raises(FormatError, match=message):
        read(text(name).replace(old, new, 1), spacing=2.0 if "protocol" in name else None)


def test_protocols_of_the_whole_family(read):
    table = np.loadtxt(FAULTS / "r2_protocol.dat", skiprows=1)

    def protocol(values="", string=None):
        rows = []
        for i, *numbers, r in table:
            names = [f"{n:.0f}" if string is None else string(int(n)) for n in numbers]
            rows.append(f"{i:.0f} {' '.join(names)} {r} {values.format(r=r, std=r / 50)}\n")
        return "11\n" + "".join(rows)

    for values, error, message in [
        ("100.0", None, None),
        ("-4.5", None, "taken as phases"),
        ("2.5 0.1000E+03", None, None),
        ("{r}", None, None),
        ("{std}", 0.02, "last column is taken as deviations"),
        ("-4.5 {std} 0.3", 0.02, None),
    ]:
        for string in (None, "1 {}".format):
            with says(message):
                survey = read(protocol(values, string), spacing=2.0)
            np.testing.assert_allclose(survey.observed, 100, 1e-5)
            phase = {"-4.5": 4.5, "2.5": 2.5}.get(values.split()[0])
            assert survey.phase is None if phase is None else np.allclose(survey.phase, phase)
            assert survey.error is None if error is None else np.allclose(survey.error, error)

    def label(number):
        return f"{1 + (number - 1) // 5} {1 + (number - 1) % 5}"

    labelled = "label,x,z\n" + "".join(
        f"{label(n)},{2 * n},0\n" for n in (7, *range(1, 7), 8, 9, 10)
    )
    for listing in (labelled, "".join(f"{2 * n} 0\n" for n in range(10))):
        np.testing.assert_allclose(read(protocol("", label), listing).observed, 100, 1e-5)
    with pytest.raises(FormatError, match="2 strings, as in a 3-D layout"):
        read(protocol("", label), spacing=2.0)
    pole = read("1\n1 1 4 2 3 3.97887\n", "x,y,z\n0,0,0\n2,0,0\n4,0,0\n-99999,-99999,0\n")
    assert pole.readings.tolist() == [[0, -1, 1, 2]]
    np.testing.assert_allclose(pole.observed, 100, 1e-5)


def test_abem_with_settings_and_a_log(read):
    plain = text("abem_ls.txt")
    settings, log = (
        lines("Setting {i}: {x}, {z}", 300),
        lines("2020-01-01, 10:00:{k}, event {i}", 40),
    )
    for content in (
        settings + plain + log,
        plain.replace("\t", " "),
        plain.replace("\tI(mA)", "\t\tI(mA)"),
        plain.replace("R(Ohm)", "R(Ω)").replace("App.R(Ohmm)", "Rho-a(Ω-m)").replace(".", ","),
    ):
        survey = read(content)
        np.testing.assert_array_equal(survey.electrodes, LINE)
        assert survey.observed.tolist() == [100] * 11
        np.testing.assert_allclose(survey.resistance * survey.geometric_factor, 100, 1e-5)
    with says("another table begins on line 20"):
        assert len(read(plain + plain).readings) == 11


def test_an_empty_cell_of_an_instrument_is_no_silent_pole(read):
    head = "El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho,Vp,In\nWenner,0,6,2,4,100,7.958,1\n"
    with says("empty in 1 readings, from line 3 on.*left out"):
        assert read(head + "Wenner,0,,2,4,100,7.958,1\n").valid.tolist() == [True, False]
    with says("empty in 1 readings.*taken as remote"):
        assert read(head + "Pole Dipole,0,,2,4,100,3.979,1\n").valid.all()
