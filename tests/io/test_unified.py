import numpy as np
import pytest

import jaxinv as ji

PROFILE = """5# Number of electrodes
# x z
0 10
2.5 10
5 10
7.5 10
10 10
3# Number of data
# a b m n rhoa err
1 4 2 3 23.5 0.03
2 1 4 5 61.25 0.05
1 0 3 0 40 0.02
"""
FACTORS = np.pi * 2.5 * np.array([2, 24, 4])


SAVED = {
    "clean": PROFILE,
    "byte-order mark": PROFILE.encode("utf-8-sig"),
    "UTF-8 of mostly symbols": ("# − − − − − − − −\n" + PROFILE.replace(" ", "\xa0")).encode(),
    "UTF-16": PROFILE.encode("utf-16"),
    "UTF-16 without a mark": PROFILE.encode("utf-16-be"),
    "code page": ("# Meßgerät…\n" + PROFILE).encode("cp1252"),
    "old line ends": PROFILE.replace("\n", "\r"),
    "blank rows": PROFILE.replace("\n", "\r\n\r\n"),
    "capitals": PROFILE.upper(),
    "title": "Line 7, 2024\n" + PROFILE,
    "commas": PROFILE.replace(" ", ","),
    "decimal commas": PROFILE.replace(".", ","),
    "spreadsheet": PROFILE.replace(" ", ";").replace(".", ",").replace("\n", ";;\n"),
    "no position header": PROFILE.replace("# x z\n", "# the x axis points north\n"),
    "other names": PROFILE.replace("a b m n rhoa", "C1 C2 P1 P2 Ra/Ohmm"),
    "no reading header": PROFILE.replace("# a b m n rhoa err\n", ""),
    "empty topography": PROFILE + "0\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_profile_as_people_save_it(read, form):
    survey = read(SAVED[form])
    assert survey.electrodes.tolist() == [[2.5 * i, 10] for i in range(5)]
    assert survey.readings.tolist() == [[0, 3, 1, 2], [1, 0, 3, 4], [0, -1, 2, -1]]
    assert survey.apparent_resistivity.tolist() == [23.5, 61.25, 40]
    assert survey.error.tolist() == [0.03, 0.05, 0.02]
    assert survey.valid.all()


def test_resistances_voltages_and_units(read):
    values, second = np.array([23.5, 61.25, 40]), np.array([0.03, 0.05, 0.02])
    survey = read(PROFILE.replace("rhoa err", "R err/%"))
    np.testing.assert_allclose(survey.apparent_resistivity, FACTORS * values)
    np.testing.assert_allclose(survey.error, second / 100)
    survey = read(PROFILE.replace("rhoa err", "U[mV] I/A"))
    np.testing.assert_allclose(survey.apparent_resistivity, FACTORS * values / 1000 / second)
    assert survey.error is None


def test_columns_of_zeros_count_as_absent(read):
    header = PROFILE.partition("3#")[0]
    survey = read(
        header + "2\n# a b m n err k r rhoa valid\n1 4 2 3 0 0 2 0 1\n1 4 2 3 0 0 2 0 0\n0"
    )
    np.testing.assert_allclose(survey.apparent_resistivity, 2 * FACTORS[0])
    assert survey.error is None
    assert survey.valid.tolist() == [True, False]


def test_unusable_readings_keep_their_place(read):
    survey = read(PROFILE.replace("23.5", "-23.5").replace("2 1 4 5", "2 1 2 5"))
    assert survey.apparent_resistivity.tolist() == [-23.5, 61.25, 40]
    assert survey.lines[~survey.valid].tolist() == [10, 11]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("61.25", "6l.25", r"line 11: rhoa must be a number, but is '6l.25'"),
        ("61.25", "1,261", r"line 11: .*mixes commas and points"),
        ("61.25 ", "", r"line 11: expected 6 values but found 5"),
        ("3#", "4#", r"line 8 announces 4 readings, and the file holds 3"),
        ("3#", "2#", r"line 12: .*too small"),
        ("5#", "4#", r"line 7: .*too small"),
        ("5#", "999999999999#", r"line 1: .*more than the limit"),
        ("2 1 4 5", "2 1 4 6", r"line 11: n is 6"),
        ("7.5 10", "5 7", r"line 6: .*If one is buried"),
        ("7.5 10", "5 10", r"both at x = 5"),
        ("# a b m n rhoa err\n1", "7 1", r"need a header"),
        ("rhoa", "ip", r"IP data .* alone"),
        ("err", "err/dB", r"line 9: the column err has the unknown unit"),
        (PROFILE, "", r"none of the formats"),
    ],
)
def test_damage_is_named(read, old, new, message):
    with pytest.raises(ji.io.FormatError, match=message):
        read(PROFILE.replace(old, new))


def test_terrain_from_the_electrodes_or_from_a_list(read):
    level = PROFILE.replace(" 10\n", " 0\n")
    listed = read(level + "2\n# x z\n0 100\n10 106\n")
    np.testing.assert_allclose(listed.electrodes[:, 1], 100 + 1.5 * np.arange(5))
    along_the_ground = read(level + "2\n# x h\n0 100\n10 106\n")
    np.testing.assert_allclose(along_the_ground.electrodes[:, 0], 2.0 * np.arange(5))
    with pytest.warns(UserWarning, match="taken as buried"):
        assert "5 buried" in repr(read(PROFILE + "2\n0 14\n10 14\n"))


def test_an_oblique_line_is_a_profile_and_two_lines_are_not(read):
    readings = PROFILE[PROFILE.index("3#") :]
    positions = "".join(f"{500000 + 1.5 * i} {6000000 - 2 * i} 10\n" for i in range(5))
    survey = read(f"5\n# x y z\n{positions}{readings}")
    np.testing.assert_allclose(survey.geometric_factor, FACTORS)
    two_lines = read(f"5\n# x y z\n0 0 0\n1 0 0\n2 0 0\n0 1 0\n1 1 0\n{readings}")
    assert two_lines.electrodes.shape == (5, 3)
