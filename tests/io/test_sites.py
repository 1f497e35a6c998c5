"""Files of 3-D surveys, boreholes, water, IP and series."""

from pathlib import Path

import numpy as np
import pytest
from earths import resistances, two_layers, wenner

import jaxinv as ji
from jaxinv.io import FormatError

FAULTS = Path(__file__).parent / "faults"
AREA = np.array([(x, y, 0.0) for x in range(0, 12, 2) for y in (0, 3)])
ALONG = np.vstack([2 * wenner(6, 1), 2 * wenner(6, 1) + 1, [(0, 1, 2, 3)]])
HOLES = np.array([(x, 0, z) for x in (0, 3.0) for z in range(-6, 0)])
ACROSS = np.vstack([wenner(6, 1), 6 + wenner(6, 1), [(0, 6, 1, 7)]])


def rows(points, readings, row):
    """A line for each reading on a uniform earth of 100 Ωm."""
    lines = []
    for i, (reading, r) in enumerate(
        zip(readings, resistances(two_layers(points, 9, 100, 100), readings), strict=True), 1
    ):
        places = points[reading]
        forms = {
            "xyz": places,
            "xy": places[:, :2],
            "xz": places[:, ::2],
            "depth": places[:, ::2] * (1, -1),
        }
        fields = {name: " ".join(map(str, each.ravel())) for name, each in forms.items()}
        fields |= {
            name + end: " ".join(map(str, each[part].ravel()))
            for name, each in forms.items()
            for end, part in (("_ab", slice(2)), ("_mn", slice(2, 4)))
        }
        fields |= {"csv": fields["xyz"].replace(" ", ","), "abmn": " ".join(map(str, reading + 1))}
        lines.append(row.format(i=i, r=r, **fields) + "\n")
    return "".join(lines)


def listed(points):
    return "".join(" ".join(map(str, point)) + "\n" for point in points)


SYSCAL = "Spa.1,Spa.5,Spa.9,Spa.2,Spa.6,Spa.10,Spa.3,Spa.7,Spa.11,Spa.4,Spa.8,Spa.12,Vp,In"
AGI = "Advanced Geosciences, Inc. SuperSting R8\nRecords: 7\nUnit: meter\n"
RES3DINV = "area\n6\n2\n2\n3\n11\n0\nType of measurement\n1\n7\n"
IN_SPACE = {
    "unified": ("12\n# x y z\n{points}7\n# a b m n r\n", "{abmn} {r}"),
    "UBC": ("! DCIP3D\n", "{xyz_ab} 1\n{xyz_mn} {r} 0.01"),
    "Syscal": (SYSCAL + "\n", "{csv},{r},1"),
    "AGI": (AGI, "{i},USER,20260101,10:00:00,{r},0,100,100,L1,{csv}"),
    "R2": ("7\n", "{i} {abmn} {r}"),
}


def in_space(read, name, points, readings, **options):
    head, row = IN_SPACE[name]
    listing = "x y z\n" + listed(points) if name == "R2" else None
    return read(
        head.format(points=listed(points)) + rows(points, readings, row), listing, **options
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IN_SPACE)
def test_areas_and_boreholes_in_every_format(read, name):
    survey = in_space(read, name, AREA, ALONG)
    np.testing.assert_array_equal(survey.electrodes, AREA)
    np.testing.assert_allclose(survey.observed, 100)
    with pytest.warns(UserWarning, match="buried below level ground at 0"):
        survey = in_space(read, name, HOLES, ACROSS)
    np.testing.assert_array_equal(survey.electrodes, HOLES[:, ::2])
    np.testing.assert_allclose(survey.observed, 100)
    np.testing.assert_allclose(in_space(read, name, HOLES, ACROSS, ground=0).observed, 100)
    with pytest.raises(FormatError, match=r"electrode at \(0, -2\) lies 1 m above the ground"):
        in_space(read, name, HOLES, ACROSS, ground=-3)


def test_forms_that_give_two_coordinates(read):
    uneven = RES3DINV.replace("2\n3\n", "Nonuniform grid\nx lines\n0 2 4\n6 8 10\ny lines\n0 3\n")
    for head in (RES3DINV, uneven):
        survey = read(head + rows(AREA, ALONG, "4 {xy} {r}") + "0\n0\n")
        np.testing.assert_array_equal(survey.electrodes, AREA)
        np.testing.assert_allclose(survey.observed, 100)
    assert ji.io.read_ert(FAULTS / "res3dinv.dat").readings.tolist()[2] == [0, -1, 1, -1]
    with pytest.warns(UserWarning, match="as in DCIP3D"):
        survey = read("! surface\n" + rows(AREA, ALONG, "{xy_ab} 1\n{xy_mn} {r} 0.01"))
    np.testing.assert_array_equal(survey.electrodes, AREA)

    holes = "holes\n1\n13\n7\n2\n0\nSurface electrodes\n0\nNumber of boreholes\n2\nMeasured data\n"
    np.testing.assert_allclose(read(holes + rows(HOLES, ACROSS, "4 {depth} {r}")).observed, 100)
    pygimli = f"12\n# x y\n{listed(HOLES[:, ::2])}7\n# a b m n r\n"
    with pytest.warns(UserWarning, match="buried|y is taken as the elevation"):
        np.testing.assert_allclose(read(pygimli + rows(HOLES, ACROSS, "{abmn} {r}")).observed, 100)


@pytest.mark.long
@pytest.mark.parametrize(("flag", "length"), [(1, 10), (2, 8)])
def test_res3dinv_topography(read, flag, length):
    heights = f"Topography\n{flag}\n" + 2 * "0 1.2 2.4 3.6 4.8 6\n"
    survey = read(RES3DINV + rows(AREA, ALONG, "4 {xy} {r}") + heights + "0\n")
    np.testing.assert_allclose(survey.electrodes[-1], (length, 3, 6))


def test_the_ground_among_boreholes_and_marked_electrodes(read, tmp_path):
    points = np.vstack([HOLES, [(1, 0, 0), (2, 0, 0), (4, 0, 0)]])
    numbered = "7\n" + rows(points, ACROSS, "{i} {abmn} {r}")
    marks = np.c_[points + np.array([0, 0, 50]), points[:, 2] < 0]
    with pytest.warns(UserWarning, match="12 electrodes are marked as buried"):
        np.testing.assert_allclose(read(numbered, "x y z buried\n" + listed(marks)).observed, 100)
    with pytest.warns(UserWarning, match="z is taken as the depth"):
        survey = read(numbered, "x y z\n" + listed(np.abs(points)))
    np.testing.assert_allclose(survey.observed, 100)
    (tmp_path / "ground.txt").write_text("-5 50\n9 50\n")
    survey = read(numbered, "x y z\n" + listed(marks[:, :3]), ground=tmp_path / "ground.txt")
    np.testing.assert_allclose(survey.observed, 100)

    # A line below 0 may be dry, buried or under water, and only an option tells.
    line = np.c_[np.arange(12.0), np.zeros(12), np.full(12, -2.0)]
    with pytest.warns(UserWarning, match="all elevations are below 0"):
        assert in_space(read, "unified", line, ACROSS).observed.max() < 70
    for options in ({"ground": 0.0}, {"water_level": 0.0}):
        np.testing.assert_allclose(in_space(read, "unified", line, ACROSS, **options).observed, 100)


def test_layouts_that_could_be_mistaken(read):
    staggered = np.c_[np.arange(60.0), np.arange(60) % 2, np.full(60, 5)]
    content = f"60\n# x y z\n{listed(staggered)}1\n# a b m n r\n1 7 3 5 2.0\n"
    assert read(content).electrodes.shape == (60, 3)
    with pytest.warns(UserWarning, match="y is taken as a place on flat ground"):
        grid = in_space(read, "unified", AREA * (2, -1, 1), ALONG)
    np.testing.assert_allclose(grid.observed, 100)
    with pytest.warns(UserWarning, match="For inclined boreholes"):
        in_space(read, "unified", HOLES + np.outer(HOLES[:, 2], (0.3, 0, 0)), ACROSS)
    with pytest.warns(UserWarning, match="Check its datum"):
        in_space(read, "unified", HOLES, ACROSS, ground=120)


def test_res2dinv_under_water_has_the_resistances_of_a_dry_surface():
    survey = ji.io.read_ert(FAULTS / "r2d_underwater.dat")
    assert (survey.water_level, survey.water_resistivity) == (0, 0.3)
    np.testing.assert_allclose(survey.resistance[:7], 100 / (4 * np.pi))
    assert "10 under water" in repr(survey)


WENNER = "line\n2\n1\n2\n0\n1\n{}\n{}\n0.1 1\n0 2 100 {}\n2 2 100 {}\n"


@pytest.mark.filterwarnings("ignore:.*(negative|mean of)")
@pytest.mark.parametrize(
    ("content", "kind", "unit"),
    [
        ("ax bx mx nx rhoa ip/mV/V\n0 6 2 4 100 12\n2 8 4 6 100 30\n", "chargeability", "mV/V"),
        ("ax;bx;mx;nx;rhoa;Phase (mrad)\n0;6;2;4;100;-12\n2;8;4;6;100;-30\n", "phase", "mrad"),
        ("ax bx mx nx rhoa phi/rad\n0 6 2 4 100 0.012\n2 8 4 6 100 0.03\n", "phase", "mrad"),
        (
            "5\n0\n2\n4\n6\n8\n2\n#a b m n rhoa ip\n1 4 2 3 9 -12\n2 5 3 4 9 -30\n",
            "chargeability",
            "",
        ),
        (
            "Spa.1,Spa.2,Spa.3,Spa.4,Rho, M \n0,6,2,4,100,12\n2,8,4,6,100,30\n",
            "chargeability",
            "mV/V",
        ),
        (
            "ax,bx,mx,nx,r,IP #1(ms),IP #2(ms)\n0,6,2,4,1,14,10\n2,8,4,6,1,35,25\n",
            "chargeability",
            "ms",
        ),
        (WENNER.format("Chargeability", "msec", 12, 30), "chargeability", "ms"),
        (WENNER.format("Phase Angle", "mrad", 12, 30), "phase", "mrad"),
        (
            AGI.replace("7", "2")
            + "1,U,20260101,10:00:00,1,0,9,9,L,0,6,2,4,IP:,1,2,0,0,0,0,0,0,0.012\n"
            + "2,U,20260101,10:00:00,1,0,9,9,L,2,8,4,6,IP:,1,2,0,0,0,0,0,0,0.03\n",
            "chargeability",
            "ms",
        ),
    ],
)
def test_ip_in_every_format(read, content, kind, unit):
    survey = read(content)
    np.testing.assert_allclose(getattr(survey, kind), (12, 30))
    assert survey.ip_unit == unit


def test_ip_from_its_own_file(read, tmp_path):
    potentials, path = (
        "IPTYPE=0\n0 6 2 4 2.0 0.1\n2 8 4 6 4.0 0.1\n4 10 6 8 4.0 0.1\n",
        tmp_path / "ip",
    )
    path.write_text("IP\n8 2 4 6 30 3\n2 4 0 6 12 1\n")  # in another order, and reciprocal
    with pytest.warns(UserWarning, match="no IP value for 1 of 3"):
        survey = read(potentials, ip=path)
    np.testing.assert_array_equal([survey.chargeability, survey.ip_error][0], (12, 30, np.nan))
    np.testing.assert_array_equal(survey.ip_error[:2], (1, 3))
    path.write_text("IPTYPE=2\n0 6 2 4 0.2 0.1\n8 2 4 6 -0.2 0.1\n4 10 6 8 0.4 0.1\n")
    np.testing.assert_allclose(read(potentials, ip=path).chargeability, (0.1, 0.05, 0.1))
    path.write_text("IPTYPE=1\n0 6 2 4 12 1\n2 8 4 7 30 3\n")
    with pytest.raises(
        FormatError, match="ip, line 3: 1 of 2 IP readings, from this one on, match no"
    ):
        read(potentials, ip=path)
    path.write_text("ax bx mx nx r\n0 6 2 4 1\n")
    with pytest.raises(FormatError, match="holds no chargeabilities"):
        read(potentials, ip=path)


def test_series_in_one_file(tmp_path):
    first, second = ji.io.read_ert_series(FAULTS / "r2d_time_lapse.dat")
    np.testing.assert_allclose([first.observed, second.observed], np.outer((100, 90), np.ones(11)))
    (path := tmp_path / "protocol.dat").write_text(
        "2\n1 1 4 2 3 8.0\n2 2 5 3 4 8.0\n1\n1 1 4 2 3 7.0\n"
    )
    surveys = ji.io.read_ert_series([path, path], spacing=2.0)
    assert [each.resistance.tolist() for each in surveys] == [[8, 8], [7]] * 2


@pytest.mark.filterwarnings("error")
def test_sites_survive_the_round_trip(tmp_path):
    line = np.c_[np.arange(12.0), np.zeros(12)]
    for electrodes, site in [
        (AREA * (1, -1, 1), {"phase": 3.0, "ip_error": 0.5}),
        (HOLES[:, ::2], {"ground": 0.0, "chargeability": 2.0, "ip_unit": "mV/V"}),
        (AREA, {"ground": 0.2}),
        (line, {"ground": [(0, -1), (11, -3)], "water_level": 0.0, "water_resistivity": 0.3}),
    ]:
        survey = ji.ERTSurvey(electrodes, ACROSS, 100.0, **site)
        ji.io.write_ert(tmp_path / "site.dat", survey, overwrite=True)
        again = ji.io.read_ert(tmp_path / "site.dat")
        for name in ("electrodes", "geometric_factor", *site):
            np.testing.assert_array_equal(getattr(again, name), getattr(survey, name))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shape", "count", "median"),
    [
        ("gallery3d.dat", (126, 3), 753, 257.3),
        ("crosshole3d.dat", (36, 3), 753, 242.66),
        ("schleizTDIP.dat", (42, 2), 835, 105.54),
        ("alert_00.dat", (144, 2), 1256, None),
        ("ert4_an_wen.dat", (24, 2), 83, None),
        ("river_protocol.dat", (32, 2), 424, None),
    ],
)
def test_public_files(public_data, name, shape, count, median):
    folder = public_data / "ert-more"
    survey = ji.io.read_ert(
        folder / name, electrodes=folder / "river_elec.csv" if "river" in name else None
    )
    assert (survey.electrodes.shape, len(survey.readings)) == (shape, count)
    assert survey.valid.sum() >= count - 1
    assert median is None or np.median(survey.observed) == pytest.approx(median, rel=1e-3)
