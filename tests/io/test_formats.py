import warnings

import numpy as np
import pytest

import jaxinv as ji
from jaxinv.io import FormatError

INF = np.inf
# Every sample holds these readings, as positions of A, B, M and N, and these resistivities.
POSITIONS = np.array([[0, 6, 2, 4], [2, 0, 6, 8], [0, INF, 4, 6], [8, INF, 2, INF]])
FACTORS = np.pi * np.array([4, 48, 24, 12])
RESISTIVITY = np.array([23.5, 61.25, 40.0, 102.125])
RESISTANCE = RESISTIVITY / FACTORS


def rows(template, remote="inf"):
    """The template once for each reading. `poles` writes a remote electrode on its partner."""
    lines = []
    for index, (places, rho, r) in enumerate(zip(POSITIONS, RESISTIVITY, RESISTANCE, strict=True)):
        far = np.repeat(places[::2], 2).astype(str) if remote == "poles" else remote
        a, b, m, n = np.where(np.isinf(places), far, places.astype(str))
        near = places[np.isfinite(places)]
        pairs = f"{len(near)} " + " ".join(f"{x} 0.0" for x in near)
        numbers = dict(
            zip("ABMN", np.nan_to_num(places / 2 + 1, posinf=0).astype(int), strict=True)
        )
        values = {"rho": rho, "r": f"{r:.9f}", "mv": f"{200 * r:.7f}", "std": f"{r / 20:.9f}"}
        lines.append(
            template.format(a=a, b=b, m=m, n=n, i=index + 1, pairs=pairs, **numbers, **values)
        )
    return "\n".join(lines) + "\n"


SYSCAL = ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Dev., M  ,Sp  ,Vp  ,In  ,Name,Date\n" + rows(
    ",Mixed / non conventional,{a},{b},{m},{n},{rho},0.1,0.0,7.6,{mv},200.0,L1,28/09/2017 11:53:41",
    "9999999.00",
)
GENERAL = "Line 1\n2.0\n11\n0\nType of measurement (0=app. resistivity,1=resistance)\n"
SAMPLES = {
    "unified": "5\n# x z\n0 0\n2 0\n4 0\n6 0\n8 0\n4\n# a b m n r\n" + rows("{A} {B} {M} {N} {r}"),
    "Res2DInv": GENERAL + "0\n4\n1\n0\n" + rows("{pairs} {rho}") + "0\n0\n0\n",
    "Res2DInv with IP and errors": GENERAL
    + "1\n4\n2\n1\nChargeability\nmV/V\n0.1 1.0\nError estimate for data present\n"
    + "Type of error estimate (0=same unit as data)\n0\n"
    + rows("{pairs} {r} {std} 3.5 0.2"),
    "UBC simple": "! a comment\n" + rows("{a} {b} {m} {n} {r} {std}", "poles"),
    "UBC surface": "COMMON_CURRENT\n! a comment\n4\n"
    + rows("{a} {b} 1\n{m} {n} {r} {std}", "poles"),
    "UBC general": "COMMON_CURRENT\n" + rows("{a} 0 {b} 0 1\n{m} 0 {n} 0 {r} {std}", "poles"),
    "UBC older": "Line 1 of 2\n4 1 1\n" + rows("{a} {b} 1\n{m} {n} {r} {std}", "poles"),
    "Syscal": SYSCAL,
    "Syscal with tabs": SYSCAL.replace(",", "\t"),
    "Syscal with blanks": SYSCAL.replace(",", " "),
    "Syscal newer": "El-array,xA(m),xB(m),xM(m),xN(m),Rho (Ohm.m),M (mV/V),VMN (mV),IAB (mA)\n"
    + rows("Dipole Dipole,{a},{b},{m},{n},{rho},0.0,{mv},200.0", "9999999"),
    "AGI": "Advanced Geosciences, Inc. SuperSting\nFirmware: 1 Records: 4\nUnit: meter\n"
    + rows(
        "{i},USER ,20240101,09:08:26,{r},0,300,{rho},L1,{a},0,0,{b},0,0,{m},0,0,{n},0,0,Cmd=1",
        "1.0E+10",
    ),
    "ABEM": "Task: 1\nN\tTime\tMeasID\tA(x)\tB(x)\tM(x)\tN(x)\tNote\tR(Ohm)\tVar(%)\tRho-a(Om)\n"
    + rows("{i}\t2024-01-01 09:08:26\t7\t{a}\t{b}\t{m}\t{n}\t\t{r}\t0.1\t{rho}", "1e38")
    + "----------\n",
    "table": "note,C1x,C2x,P1x,P2x,Apparent resistivity\n"
    + rows("wet soil,{a},{b},{m},{n},{rho}", ""),
    "table of voltages": "A [m]  B [m]  M [m]  N [m]  U/mV  I/A\n"
    + rows("{a} {b} {m} {n} {mv} 0.2"),
}
SAVED = {
    "clean": str.encode,
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "capitals and blank rows": lambda text: text.upper().replace("\n", "\r\r").encode("utf-8-sig"),
    "title": lambda text: f"Meßprofil 7, Süd\n{text}".encode("cp1252"),
    "semicolons": lambda text: (
        text.replace("," if "," in text[-40:] else "\t" if "\t" in text else " ", ";")
        .replace(".", ",")
        .replace("Spa,", "Spa.")
        .replace("Ohm,m", "Ohm.m")
        .encode()
    ),
}


def positions(survey):
    return np.append(survey.electrodes[:, 0], INF)[survey.readings]


def assert_round_trip(survey, folder):
    ji.io.write_ert(folder / "again.dat", survey, overwrite=True)
    again = ji.io.read_ert(folder / "again.dat")
    for name in ("electrodes", "readings", "apparent_resistivity", "resistance", "error", "valid"):
        np.testing.assert_array_equal(getattr(again, name), getattr(survey, name), name)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_as_people_save_it(read, name, tmp_path):
    for form, save in SAVED.items():
        if form == "semicolons" and name in ("Syscal with blanks", "table of voltages"):
            continue
        survey = read(save(SAMPLES[name]))
        np.testing.assert_array_equal(positions(survey), POSITIONS, form)
        np.testing.assert_allclose(survey.apparent_resistivity, RESISTIVITY, 1e-7, err_msg=form)
        if "UBC" in name or "errors" in name:
            np.testing.assert_allclose(survey.error, 0.05, 1e-6)
        else:
            assert survey.error is None
    assert_round_trip(survey, tmp_path)


@pytest.mark.parametrize(
    ("array", "row", "middle", "expected"),
    [
        (1, "4", 16, [10, 22, 14, 18]),
        (2, "4", 12, [10, INF, 14, INF]),
        (3, "6,1.333", 20, [16, 10, 24, 30]),
        (4, "2", 13, [12, 10, 14, 16]),
        (5, "2", 13, [10, 14, 12, 16]),
        (6, "2,3", 14, [10, INF, 16, 18]),
        (6, "2,-3", 14, [18, INF, 12, 10]),
        (7, "2,3", 17, [10, 24, 16, 18]),
    ],
)
def test_res2dinv_arrays_by_their_first_electrode_or_their_middle(
    read, array, row, middle, expected
):
    remote = "Remote electrodes included\nC2 remote electrode X, Y and Z location\n-200,50,0\n"
    remote = remote + "Exact Geometric factor used\n" if array in (2, 6) else ""
    for flag, x in enumerate((10, middle - 0.001 * (array == 3))):
        ip = "1\nChargeability\nmsec\n0.1,1.0" if flag else "0"
        text = f"12\n2.0\n{array}\n{remote}1\n{flag}\n{ip}\n{x},{row},55.5{',3.1' * flag}\n0,0,0,0"
        survey = read("Profile " * flag + text if not remote else "Line " + text)
        np.testing.assert_allclose(positions(survey)[0], expected, atol=0.01)
        assert survey.apparent_resistivity.tolist() == [55.5]
        assert survey.geometric_factor[0] > 0


def test_res2dinv_terrain_along_the_ground_or_horizontal(read):
    wenner = "Slope\n5\n1\n1\n0\n0\n0 5 100\n"
    general = GENERAL + "0\n1\n2\n0\n4 0 20 15 29 5 23 10 26 100\n0\n0"
    for text in (
        wenner + "2\n2\n0 20\n15 29\n1\n0",
        wenner + "1\n3\n-4 17\n0 20\n12 29\n2\n0",
        general,
    ):
        survey = read(text)
        np.testing.assert_allclose(survey.electrodes, [[0, 20], [4, 23], [8, 26], [12, 29]])
        assert survey.apparent_resistivity.tolist() == [100]
        np.testing.assert_allclose(survey.resistance, 100 / (10 * np.pi))


def test_a_file_of_electrodes(read):
    x, z = np.arange(0.0, 10, 2), np.array([50, 50.5, 51, 51.5, 52])
    numbered = "a,b,m,n,rhoa\n" + rows("{A},{B},{M},{N},{rho}")
    named = "label;x;y;z\n" + "".join(f"E{i};{i * 2};0;{50 + i / 2}\n" for i in range(5))
    for text, listing in [
        (SYSCAL, named),
        (SYSCAL, "50\n50.5\n51\n51.5\n52\n"),
        (SYSCAL, "10 52.5\n-2 49.5\n"),
        (numbered, named),
    ]:
        survey = read(text, listing)
        np.testing.assert_allclose(survey.electrodes, np.column_stack([x, z]))
        np.testing.assert_allclose(survey.apparent_resistivity, RESISTIVITY)
        np.testing.assert_allclose(survey.resistance, RESISTANCE, 1e-7)
    np.testing.assert_array_equal(positions(read(numbered, spacing=2.0)), POSITIONS)
    for arguments, message in [
        ((numbered,), "may be electrode numbers or positions"),
        ((SYSCAL, "50\n51\n"), "2 elevations for 5 electrodes"),
        ((SYSCAL, "0 50\n2 51\n"), "reach from x = 0 to 2"),
        ((SYSCAL, "x,z,buried\n0,0,False\n2,-3,True\n"), "marks buried electrodes, but lists 2"),
    ]:
        with pytest.raises(FormatError, match=message):
            read(*arguments)


def test_unusable_readings_are_listed_by_line(read):
    survey = read(
        "ax,bx,mx,nx,u,i\n0,6,2,4,1,0\n0,6,2,2,1,1\n0,6,2,4,-1,1\n0,6,2,4,,1\n0,6,2,4,1,1\n"
    )
    assert survey.lines[~survey.valid].tolist() == [2, 3, 4, 5]
    for index, reason in enumerate(["current is zero", "coincide", "not a positive", "missing"]):
        assert reason in survey.rejected[index]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("Res2DInv", "\n4\n1", "\n5\n1", r"line 14: .*announces 5 readings"),
        ("Res2DInv", "\n4\n1", "\n3\n1", r"line 13: .*but more follow"),
        ("Res2DInv", "\n4\n1", "\n4000000000\n1", r"line 7: .*limit"),
        ("Res2DInv", "\n11\n", "\n8\n", r"line 3: .*equatorial"),
        ("Res2DInv", "61.25", "61,2x", r"line 11"),
        ("Res2DInv", "2 8.0 0.0", "2 8.0 -3.0", r"line 1\d: .*[Bb]uried"),
        ("UBC older", "4 1 1", "5 1 1", r"announces 5 sources, and the file holds 4"),
        ("UBC surface", "8.0 8.0 1", "8.0 8.0 2", r"line 11: .*announces 2 readings"),
        ("UBC surface", "! a", "IPTYPE=1\n!", r"chargeabilities"),
        ("AGI", "Records: 4", "Records: 5", r"announces 5 records"),
        ("Syscal", "61.25", "6l.25", r"line 3: rho must be a number"),
        ("Syscal", "61.25", "61,25", r"line 3: expected 14 values but found 15"),
    ],
)
def test_damage_is_named(read, name, old, new, message):
    assert old in SAMPLES[name]
    with pytest.raises(FormatError, match=message):
        read(SAMPLES[name].replace(old, new))


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLES)
def test_random_damage_gives_only_the_readers_own_error(read, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        content = bytearray(SAMPLES[name].encode())
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            content[place] = rng.choice(list(b'0159.,;-e#!" \t\n\0\xff'))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                warnings.simplefilter("error", RuntimeWarning)
                read(bytes(content[: rng.integers(len(content) // 8, 3 * len(content))]))
        except FormatError:
            refused += 1
    assert 30 < refused < 150


def test_random_surveys_survive_the_round_trip(tmp_path):
    rng = np.random.default_rng(0)
    for trial in range(40):
        count = rng.integers(4, 12)
        x = rng.permutation(np.cumsum(rng.uniform(1, 3, count))) * 10.0 ** rng.integers(-2, 3)
        readings = np.array([rng.permutation(count)[:4] for _ in range(rng.integers(1, 20))])
        readings[:, 1::2][rng.uniform(size=(len(readings), 2)) < 0.2] = -1
        values = rng.normal(size=(3, len(readings))) * 10.0 ** rng.integers(-8, 8)
        values[0, 1:2] = np.nan
        survey = ji.ERTSurvey(
            np.column_stack([x, 7 + 0.3 * x * (trial % 10 == 0)]),
            readings,
            values[0] if trial % 2 else None,
            resistance=values[1],
            error=np.abs(values[2]) if trial % 3 else None,
            valid=rng.uniform(size=len(readings)) < 0.9,
        )
        assert_round_trip(survey, tmp_path)
    with pytest.raises(FileExistsError):
        ji.io.write_ert(tmp_path / "again.dat", survey)


@pytest.mark.parametrize(
    ("name", "electrodes", "readings", "first", "value", "median"),
    [
        ("bedrock.dat", 64, 1223, [0, 15, 5, 10], 23.21, 48.34),
        ("slagdump.ohm", 38, 222, [0, 4.7076, 1.5692, 3.1384], 1.18411, 10.65),
        ("res2dinv-dd.dat", 61, 591, None, 1264.927, 669.488),
        ("res2dinv-multigradient.dat", 61, 742, [-80, 64, -64, -48], 107.2949, 243.859),
        ("res2dinv-wenner32.dat", 101, 1648, [0, 3, 1, 2], 9.8, 10.08),
        ("res2dinv_PoleDipole.DAT", 19, 162, [0, INF, 63, 126], 0.8277, 14.455),
        ("46800POT.OBS", 33, 151, [26000, 26100, 26700, 26800], -0.00127, 135.905),
        ("syscal_flat.csv", 24, 344, [0, 0.5, 0.75, 1.25], -15.50928, 52.51),
        ("syscal-new-format.csv", 24, 142, [0.75, 1.25, 0, 0.5], -19.54255, 59.605),
        ("syscal_topo.csv", 24, 636, [0, 0.25, 0.5, 0.75], -44.63326, 169.09),
        ("sting_2D_noIP.stg", 32, 712, [3, 0, 6, 9], 1.96439, 56.5247),
    ],
)
def test_public_files(public_data, tmp_path, name, electrodes, readings, first, value, median):
    survey = ji.io.read_ert(public_data / "ert" / name)
    assert (len(survey.electrodes), len(survey.readings)) == (electrodes, readings)
    if first is not None:
        np.testing.assert_allclose(positions(survey)[0], first, atol=1e-4)
    is_resistivity = name.startswith(("bedrock", "res2dinv"))
    values = survey.apparent_resistivity if is_resistivity else survey.resistance
    assert values[0] == pytest.approx(value, rel=1e-6)
    # slagdump's median rests on numerical geometric factors, which may differ by 2%.
    tolerance = 0.02 if name == "slagdump.ohm" else 1e-5
    assert np.median(survey.apparent_resistivity) == pytest.approx(median, rel=tolerance)
    assert_round_trip(survey, tmp_path)


TWO_ROWS = "0 30 10 20 100 0.03\n10 40 20 30 110 0.03\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PosA PosB PosM PosN Rhoa Err\n" + TWO_ROWS, "none of the formats"),
        ("ax bx mx nx rhoa\n" + TWO_ROWS, "line 2: expected 5 values but found 6"),
        ("ax bx mx nx Widerstand err\n" + TWO_ROWS, "line 1: .*not known.*widerstand"),
        ('ax,bx,mx,nx,rhoa\n0,30,10,20,"1,234"\n10,40,20,30,987', "line 2: rhoa must be a number"),
        ("ax bx mx nx rhoa\n" + "0 3 1 2 112.50\n" * 12 + "0 3 1 2 11", "line 14: .*middle of a"),
        ("id,ax,bx,mx,nx,rhoa\n1,0,3,1,2,9.5\nTotal,0,3,1,2,9.5", "line 3: this row sums up"),
        ("ax,bx,mx,nx,rhoa\n,30,10,20,12.5\n10,40,20,30,9.5", "line 2: ax is empty"),
        ("! UBC\n" + TWO_ROWS.replace("100", "1o0") + TWO_ROWS, "line 2: value 5"),
        ("Wenner\n1\n1\n2\n0\n0\n0 1 1 100\n1 1 1 100\n0", "line 7: expected 3 values"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(FormatError, match=message):
        read(text)


def test_too_many_electrodes_are_refused_before_any_work(read):
    readings = "".join(f"{x} 1 100\n" for x in range(2500))
    with pytest.raises(FormatError, match="2503 electrodes are more than the limit"):
        read(f"Line\n1\n1\n2500\n0\n0\n{readings}2\n2\n0 0\n2502 9\n1\n")


def test_a_far_electrode_off_the_line_is_remote(read):
    readings = "".join(f"{x},0,-20,400,{x + 1},0,{x + 2},0,50.5\n" for x in range(9))
    with pytest.warns(UserWarning, match=r"\(-20, 400\) are taken as remote"):
        survey = read("ax,ay,bx,by,mx,my,nx,ny,rhoa\n" + readings)
    assert positions(survey)[3].tolist() == [3, INF, 4, 5]


def test_a_column_that_is_missing_is_pointed_out(read):
    with pytest.warns(UserWarning, match="no column gives B"):
        assert positions(read("b_pos ax mx nx r\n9 0 2 4 1.5\n")).tolist() == [[0, INF, 2, 4]]


def test_titles_and_remarks_are_no_headers(read):
    indexed = "3\n3\n1\n0\n0\n0 3 1 55.5\n0\n"
    for title in ("Dipole-dipole a = 3 m, n = 1 to 6", "2019 05 12", "# x line"):
        assert read(f"{title}\n{indexed}").apparent_resistivity.tolist() == [55.5]
    for text in (
        "# Profile A, 5 m spacing, N to S\n" + SAMPLES["unified"],
        SAMPLES["unified"].replace("m n r\n", "m n r\n# a b m n are numbers\n"),
        SAMPLES["UBC simple"].replace("a comment", "XA XB XM XN V/I std"),
        SAMPLES["AGI"].replace("L1", "L1#2"),
        "! exported today\n" + SAMPLES["table of voltages"],
    ):
        survey = read(text)
        np.testing.assert_array_equal(positions(survey), POSITIONS)
        np.testing.assert_allclose(survey.apparent_resistivity, RESISTIVITY, 1e-7)
    for listing in ("Topo\n0 7\n8 7\n", "3 99\n-4 7\n4 7\n12 7\n"):
        assert (read(SYSCAL, listing).electrodes[:, 1] == 7).all()
    assert read("4\n0 0\n1 0\n2 0\n3 0\n1\n# a b m n rhoa err %\n1 4 2 3 9 3").error == 0.03
    assert positions(read("a,b,m,n,rhoa\n1,0,3,5,100\n", spacing=2.0)).tolist() == [[0, INF, 4, 8]]


def test_res2dinv_with_blanks_in_its_readings_and_commas_in_its_terrain(read):
    readings = "".join(f"{x}.0 1.0 100.5\n" for x in range(60))
    survey = read(f"Line\n1.0\n1\n60\n0\n0\n{readings}2\n2\n0,100\n62,100\n1\n")
    assert (survey.electrodes[:, 1] == 100).all()
