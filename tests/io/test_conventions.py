"""Signs, deviations and coordinates, each in every format that can hold them."""

import warnings

import numpy as np
import pytest

import jaxinv as ji
from jaxinv.io import FormatError

pytestmark = pytest.mark.filterwarnings("error")

X = 2.0 * np.arange(10)
WENNER = [(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2) for i in range(10 - 3 * a)]
DIPOLES = [(i, i + 1, i + n + 1, i + n + 2) for n in (1, 2, 3) for i in range(8 - n)]
READINGS = np.array(WENNER + DIPOLES)
IS_DIPOLE = np.arange(len(READINGS)) >= len(WENNER)
_A, _B, _M, _N = X[READINGS].T
RESISTANCE = (
    50 / np.pi * (1 / abs(_A - _M) - 1 / abs(_B - _M) - 1 / abs(_A - _N) + 1 / abs(_B - _N))
)
STRAIGHT = np.column_stack([X, 0 * X, 0 * X])
GENERAL = "Line\n2\n11\n0\nType of measurement\n{kind}\n29\n1\n0\n"
XYZ = "{ax},{ay},{az},{bx},{by},{bz},{mx},{my},{mz},{nx},{ny},{nz}"
ABEM_NAMES = "\t".join(f"{role}({axis})" for role in "ABMN" for axis in "xyz")
# A header and a row. All give resistances, unless their name says otherwise.
FORMATS = {
    "unified": ("10\n# x y z\n{points}29\n# a b m n r err/Ohm\n", "{A} {B} {M} {N} {r} {std}"),
    "unified rhoa": ("10\n# x y z\n{points}29\n# a b m n rhoa\n", "{A} {B} {M} {N} {rho}"),
    "Res2DInv": (
        GENERAL.format(kind=1) + "Error estimate\nType of error\n0\n",
        "4 {ax} 0 {bx} 0 {mx} 0 {nx} 0 {r} {std}",
    ),
    "Res2DInv rhoa": (GENERAL.format(kind=0), "4 {ax} 0 {bx} 0 {mx} 0 {nx} 0 {rho}"),
    "UBC": ("Line 1\n", "{ax} {bx} {mx} {nx} {r} {std}"),
    "UBC surface": ("COMMON_CURRENT\n", "{ax} {bx} 1\n{mx} {nx} {r} {std}"),
    "R2": ("29\n", "{i} {A} {B} {M} {N} {r} -3.5 {std} 0.2"),
    "Syscal": (
        "Spa.1,Spa.5,Spa.9,Spa.2,Spa.6,Spa.10,Spa.3,Spa.7,Spa.11,Spa.4,Spa.8,Spa.12,Rho,Vp,In\n",
        XYZ + ",{rho},{r},1",
    ),
    "AGI": ("Advanced Geosciences\n", "{i},USER,20240101,09:08:26,{r},0,300,{rho},L1," + XYZ),
    "ABEM": (f"MeasID\t{ABEM_NAMES}\tR(Ohm)\n", "{i}\t" + XYZ.replace(",", "\t") + "\t{r}"),
    "table": (XYZ.replace("{", "").replace("}", "") + ",r,err/Ohm\n", XYZ + ",{r},{std}"),
}
WITH_DEVIATIONS = [name for name, (_, row) in FORMATS.items() if "{std}" in row]
WITH_MAPS = ["unified", "Syscal", "AGI", "ABEM", "table"]


@pytest.fixture
def read_as(read):
    """The survey of a uniform earth of 100 Ωm with those signs, and the warnings."""

    def read_as(name, signs=1, rho_signs=None, errors=0.05, points=STRAIGHT, **options):
        header, row = FORMATS[name]
        text = header.replace("{points}", table(points))
        rho = np.broadcast_to(100.0 * (signs if rho_signs is None else rho_signs), 29)
        columns = READINGS, signs * RESISTANCE, rho, errors * abs(RESISTANCE)
        for i, (reading, r, rho, std) in enumerate(zip(*columns, strict=True), start=1):
            names = (role + axis for role in "abmn" for axis in "xyz")
            places = dict(zip(names, points[reading].ravel(), strict=True))
            numbers = dict(zip("ABMN", reading + 1, strict=True))
            text += row.format(i=i, r=r, rho=rho, std=std, **places, **numbers) + "\n"
        if name == "R2" and "electrodes" not in options:
            options["spacing"] = 2.0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return read(text, **options), " ".join(str(each.message) for each in caught)

    return read_as


def table(points):
    return "".join(" ".join(map(str, point)) + "\n" for point in points)


def but(*indices):
    return np.where(np.isin(np.arange(29), indices), -1, 1)


@pytest.mark.parametrize("name", FORMATS)
def test_the_convention_is_inferred_and_strays_stay_out(read_as, name):
    assert not read_as(name, but(3, 12, 20))[1]
    magnitudes = np.where(IS_DIPOLE, -1, 1)
    by_order = np.where(READINGS[:, 1] - READINGS[:, 0] == 1, 1, -1)
    for convention, message in [
        (-1, "reversed throughout"),
        (magnitudes, "are magnitudes, so 18"),
        (by_order, "negated magnitudes, so 11"),
    ]:
        survey, said = read_as(name, convention * but(3, 12, 20))
        assert np.flatnonzero(~survey.valid).tolist() == [3, 12, 20]
        np.testing.assert_allclose(survey.observed, 100 * but(3, 12, 20))
        assert message in said


def test_one_kind_of_array_may_be_reversed_among_others(read):
    rows = [(x, x + 6, x + 2, x + 4, 100) for x in range(0, 14, 2)]
    rows += [(x + 2, x, x + 4, x + 6, -100) for x in range(0, 12, 2)]
    rows += [(x, x + 2, x + 4, x + 6, 100) for x in range(0, 12, 2)]
    rows += [(x, "inf", x + 2, x + 4, -100) for x in range(0, 4, 2)]
    with pytest.warns(UserWarning, match="in the order BAMN, so 6 readings"):
        survey = read("ax bx mx nx rhoa\n" + table(rows))
    assert survey.apparent_resistivity.tolist() == [100] * 19 + [-100] * 2


@pytest.mark.parametrize("name", ["Syscal", "AGI"])
def test_the_column_with_the_right_sign_wins(read_as, name):
    survey, said = read_as(name, but(5), rho_signs=np.where(IS_DIPOLE, -1, 1))
    assert "18 readings have the wrong sign" in said
    np.testing.assert_allclose(survey.apparent_resistivity, 100)
    # Only terrain makes the resistances count.
    survey, said = read_as(name, -1, rho_signs=1)
    assert survey.valid.all()
    assert not said
    survey, said = read_as(name, -1, rho_signs=1, electrodes="0 50\n18 50.01\n")
    assert "reversed throughout" in said
    np.testing.assert_allclose(survey.observed, 100, rtol=0.01)


def test_the_option_sets_the_convention(read_as, tmp_path):
    signs = -but(3, 20)
    for sign, expected in [("written", signs), ("reversed", -signs), ("magnitude", 1)]:
        for name in ("UBC", "Syscal", "Res2DInv rhoa"):
            survey, said = read_as(name, signs, sign=sign)
            np.testing.assert_allclose(survey.observed, 100 * expected)
            assert not said
    survey = read_as("UBC", signs, sign="written")[0]
    ji.io.write_ert(tmp_path / "again.dat", survey)
    again = ji.io.read_ert(tmp_path / "again.dat")
    np.testing.assert_array_equal(again.resistance, survey.resistance)
    survey, said = read_as("UBC", but(*range(0, 29, 2)))
    assert survey.valid.sum() == 14
    assert "15 of 29 apparent resistivities are negative, and no convention" in said
    with pytest.raises(ValueError, match="sign must be 'auto' or"):
        read_as("UBC", sign="minus")


@pytest.mark.parametrize("name", WITH_DEVIATIONS)
def test_deviations_of_zero_or_with_a_sign(read_as, name):
    for zeros, expected, used in [(29, None, 29), (8, 0.05, 29), (1, 0.05, 28)]:
        survey, said = read_as(name, errors=0.05 * (np.arange(29) >= zeros))
        assert survey.valid.sum() == used
        if expected is None:
            assert survey.error is None
        else:
            np.testing.assert_allclose(survey.error[survey.valid], expected)
        assert zeros == 29 or ("deviations are zero" in said) == (used == 29)
    survey, said = read_as(name, errors=0.05 * np.sign(RESISTANCE))
    np.testing.assert_allclose(survey.error, 0.05)
    assert "magnitudes are taken" in said


def test_deviations_that_are_mostly_zero_are_no_errors(read_as):
    survey, said = read_as("table", errors=0.05 * (np.arange(29) >= 20))
    assert (survey.error, survey.valid.sum()) == (None, 29)
    assert "20 of 29 deviations are zero" in said


def on_map(bend=0, bearing=35):
    angles = np.radians(bearing + bend * (np.arange(9) >= 5))
    steps = 2 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return np.cumsum(np.vstack([[500_000, 5_400_000, 0], steps]), axis=0)


def in_degrees(points):
    """Near 120.5° W and 45° N, where a degree has these lengths."""
    return (points - points[0]) / (78_846.8, 111_131.7, 1) + (-120.5, 45, 0)


@pytest.mark.parametrize("name", WITH_MAPS)
def test_maps_degrees_and_bends(read_as, name):
    for points, message in [
        (on_map(), ""),
        (on_map(bend=30), "the line is bent"),
        (in_degrees(on_map()), "degrees, near longitude -120.4999 and latitude 45.0000"),
        (in_degrees(on_map(bend=-20))[:, [1, 0, 2]], "longitude -120.4999"),
    ]:
        survey, said = read_as(name, points=points)
        x, z = survey.electrodes[np.argsort(survey.electrodes[:, 0])].T
        np.testing.assert_allclose(x - x[0], X, atol=1e-3)
        np.testing.assert_allclose(survey.resistance * survey.geometric_factor, 100, 1e-4)
        assert not z.any()
        assert message in said
        assert bool(said) == bool(message)
    two_lines = STRAIGHT // 4 * 4 + np.outer(np.arange(10) % 2, (0, 0.3, 0))
    for points in (on_map(bend=90), two_lines):
        assert read_as(name, points=points)[0].electrodes.shape == (10, 3)


def test_two_columns_on_a_map_are_no_slope(read):
    numbers = "1\n# a b m n r\n1 4 2 3 7.95775\n"
    for plan in (on_map()[:, :2], in_degrees(on_map())[:, :2]):
        pairs = " ".join(map(str, plan[[0, 3, 1, 2]].ravel()))
        others = " ".join(map(str, plan[[6, 9, 7, 8]].ravel()))
        for text in (
            f"10\n{table(plan)}{numbers}",
            f"10\n# lat lon\n{table(plan[:, ::-1])}{numbers}",
            GENERAL.format(kind=1).replace("29", "2") + f"4 {pairs} 7.95775\n4 {others} 7.95775\n",
        ):
            with warnings.catch_warnings(action="ignore"):
                survey = read(text)
            assert np.ptp(survey.electrodes, axis=0) == pytest.approx([18, 0], abs=1e-3)
            np.testing.assert_allclose(survey.observed, 100, 1e-4)
    with pytest.raises(FormatError, match="x seems to be in degrees"):
        read(f"10\n# x z\n{table(in_degrees(on_map())[:, ::2] + (0, 300))}{numbers}")
    tank = read(f"10\n# x y z\n{table(STRAIGHT / 2000 + (0.02, 0.05, 0))}{numbers}")
    np.testing.assert_allclose(tank.observed, 0.05, 1e-5)


def test_files_of_electrodes_on_a_map(read_as):
    wide = on_map() * 1.5  # The instrument was told 2 m, but the electrodes are 3 m apart.
    for listing in (
        table(wide),
        table(wide[:, :2]),
        "x y\n" + table(wide[:, :2]),
        "id Easting Northing\n" + table(np.column_stack([range(10), (wide - wide[0])[:, :2]])),
        "Latitude Longitude Alt\n" + table(in_degrees(wide)[:, [1, 0, 2]]),
        table(1.5 * on_map(bend=25)),
    ):
        for name in ("Syscal", "R2") if "Easting" in listing else ("Syscal",):
            survey, _ = read_as(name, electrodes=listing)
            np.testing.assert_allclose(survey.electrodes, np.outer(X, (1.5, 0)), atol=1e-3)
            np.testing.assert_allclose(survey.observed, 150, 1e-4)


def test_terrain_on_a_map_lies_under_the_right_electrodes(read_as, monkeypatch):
    monkeypatch.setattr(ji.ERTSurvey, "has_terrain", False)  # Its factors take long.
    start, end = on_map()[[0, -1]]
    terrain = table(np.add([2 * start - end, end], [[0, 0, 82], [0, 0, 118]]))
    survey, said = read_as("table", points=on_map(), electrodes=terrain)
    np.testing.assert_allclose(survey.electrodes[:, 1], 100 + X)
    assert not said
    survey, said = read_as("table", electrodes=terrain)
    np.testing.assert_allclose(survey.electrodes[:, 1], 82 + X)
    assert "first point on the map is taken to be at the first electrode" in said
