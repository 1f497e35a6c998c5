from pathlib import Path

import numpy as np
import pytest
import segyio

from jaxinv.io import FormatError, read_velocity

pytestmark = pytest.mark.filterwarnings("error")
FAULTS = Path(__file__).parent / "faults"
CUBE = np.fromfunction(lambda i, j, k: 1500 + 100 * i + 10 * j + k, (3, 4, 20))
LINE = np.fromfunction(lambda i, k: 1500 + i + 40 * k, (6, 20))
BY_INLINE = [(i, j) for i in range(3) for j in range(4)]
BY_CROSSLINE = sorted(BY_INLINE, key=lambda place: place[::-1])


@pytest.fixture
def write(tmp_path):
    def write(traces, headers=(), code=5, endian="big", texts=0, patches=None):
        path, spec = tmp_path / "model.sgy", segyio.spec()
        spec.format, spec.endian, spec.ext_headers = code, endian, texts
        spec.tracecount, spec.samples = len(traces), range(20)
        with segyio.create(path, spec) as file:
            file.trace = np.array(traces, file.dtype)
            for index in range(len(traces)):
                file.header[index] = {115: 20} | (headers[index] if headers else {})
        content = bytearray(path.read_bytes())
        for byte, value in (patches or {}).items():
            content[byte - 1 : byte + 1] = value.to_bytes(2, endian, signed=True)
        path.write_bytes(content)
        return path

    return write


def cube(places, first=189, second=193):
    headers = [{first: 100 + 2 * i, second: 7 + j} for i, j in places]
    return [CUBE[place] for place in places], headers


def test_the_faulty_files():
    model = read_velocity(FAULTS / "crossline_sorted.sgy", shape=(3, 4, 20))
    np.testing.assert_array_equal(model, CUBE)
    for name in ("samples_only_in_trace_headers.sgy", "junk_revision.sgy"):
        np.testing.assert_array_equal(read_velocity(FAULTS / name), LINE)
    with pytest.warns(UserWarning, match="read as IEEE floats"):
        np.testing.assert_array_equal(read_velocity(FAULTS / "ieee_flagged_ibm.sgy"), LINE)


def test_traces_are_placed_by_their_headers(write):
    shuffled = [BY_INLINE[i] for i in np.random.default_rng(0).permutation(12)]
    for places in (BY_INLINE, BY_CROSSLINE, BY_INLINE[::-1], shuffled):
        for options in ({"code": 1}, {"code": 1, "endian": "little"}, {"texts": 2}):
            path = write(*cube(places), **options)
            np.testing.assert_array_equal(read_velocity(path, shape=CUBE.shape), CUBE)
    for pair in [(9, 21), (189, 21), (189, 1), (1, 193), (181, 185), (185, 181), (73, 77)]:
        for places in (BY_INLINE, BY_CROSSLINE):
            path = write(*cube(places, *pair))
            np.testing.assert_array_equal(read_velocity(path, shape=CUBE.shape), CUBE)


def test_a_doubtful_order_is_pointed_out(write):
    traces, headers = cube(BY_CROSSLINE)
    lines = [{21: 10 + i} for i in range(6)]
    mixed = [3, 0, 5, 1, 2, 4]
    for arguments, shape, expected, message in [
        ((traces, headers), None, traces, r"3-D model.*shape=\(3, 4, samples\)"),
        ((traces, headers), (4, 3, 20), CUBE.swapaxes(0, 1), "crosslines first"),
        ((CUBE.reshape(12, 20),), CUBE.shape, CUBE, "inline by inline"),
        ((LINE[mixed], [lines[i] for i in mixed]), None, LINE, "order of their numbers"),
        ((LINE, [*lines[:5], {21: 19}]), None, LINE, "missing between the numbers 14 and 19"),
    ]:
        with pytest.warns(UserWarning, match=message):
            np.testing.assert_array_equal(read_velocity(write(*arguments), shape=shape), expected)
    oblique = [{189: 20 - i // 2, 193: 30 - i} for i in range(6)]
    np.testing.assert_array_equal(read_velocity(write(LINE, oblique)), LINE)


@pytest.mark.parametrize(
    ("places", "shape", "message"),
    [
        (BY_INLINE[:6] + BY_INLINE[7:], (3, 4, 20), "inline 102, crossline 9 is missing"),
        ([*BY_INLINE[:-1], (0, 1)], (3, 4, 20), "inline 100, crossline 8 is duplicated"),
        (BY_INLINE, (2, 6, 20), "3 inlines and 4 crosslines, not 2 and 6"),
        (BY_INLINE, (3, 4, 21), "12 traces of 20 samples"),
    ],
)
def test_a_broken_grid_is_named(write, places, shape, message):
    with pytest.raises(FormatError, match=message):
        read_velocity(write(*cube(places)), shape=shape)


def test_sample_formats(write):
    for code in (2, 3, 6, 9, 10, 11, 12):
        np.testing.assert_array_equal(read_velocity(write(LINE, code=code)), LINE)
    for code in (4, 7, 13, 14, 15):
        with pytest.raises(FormatError, match=f"format {code} "):
            read_velocity(write(LINE, patches={3225: code}))
    for model in (3 * LINE, LINE / 1024):
        with pytest.warns(UserWarning, match="read as IEEE"):
            np.testing.assert_array_equal(read_velocity(write(model, patches={3225: 1})), model)
    with pytest.warns(UserWarning, match="read as IBM"):
        model = read_velocity(write(LINE / 512, code=1, patches={3225: 5}))
    np.testing.assert_array_equal(model, LINE / 512)
    for model, code, label in [(LINE, 1, 5), (LINE / 512, 5, 1)]:
        with pytest.warns(UserWarning, match="too slow, .* floats that the header labels as"):
            read_velocity(write(model, code=code, patches={3225: label}))
    spike = np.where(LINE == 1500, 1e5, LINE)
    with pytest.warns(UserWarning, match="implausible in"):
        np.testing.assert_array_equal(read_velocity(write(spike, code=1)), spike)


def test_counts_come_from_what_fits_the_file(write):
    for texts, patches in [(0, {3221: 100}), (0, {3505: 16448}), (2, {3505: -1})]:
        np.testing.assert_array_equal(
            read_velocity(write(LINE, texts=texts, patches=patches)), LINE
        )
    with pytest.raises(FormatError, match="sample count"):
        read_velocity(write(LINE, patches={3221: 0, 3715: 0}))


def test_implausible_velocities_warn_in_every_format(write, tmp_path):
    def read_each(model):
        np.save(tmp_path / "model.npy", model)
        model.astype("f4").tofile(tmp_path / "model.raw")
        for path in (tmp_path / "model.npy", tmp_path / "model.raw", write(model, code=6)):
            yield lambda path=path: read_velocity(path, shape=model.shape)

    for scale in (1, 1e-3, 10):
        for read in read_each(scale * LINE):
            np.testing.assert_allclose(read(), scale * LINE, 1e-6)
    for model in (100 * LINE, 1 / LINE, np.where(LINE > 2000, LINE / 1000, LINE)):
        for read in read_each(model):
            with pytest.warns(UserWarning, match="implausible in m/s, km/s and ft/s"):
                np.testing.assert_allclose(read(), model, 1e-6)
