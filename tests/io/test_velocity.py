import sys

import numpy as np
import pytest
import segyio

import jaxinv as ji
from jaxinv.io import FormatError, read_velocity

MODEL = ji.examples.faulted_layers((40, 25)).round()


def write_segy(path, code=1, endian="big"):
    spec = segyio.spec()
    spec.format, spec.endian, spec.tracecount, spec.samples = code, endian, 40, range(25)
    with segyio.create(path, spec) as file:
        file.trace = MODEL.astype(file.dtype)
    return path


def test_every_format_gives_the_same_model(tmp_path):
    path = tmp_path / "model.bin"
    for stored, options in [(MODEL, {}), (MODEL.T, {"depth_axis": "first"})]:
        for dtype in ("<f4", ">f4"):
            stored.astype(dtype).tofile(path)
            np.testing.assert_array_equal(read_velocity(path, shape=stored.shape, **options), MODEL)
        with path.open("wb") as file:
            np.save(file, stored.astype(np.int16))
        np.testing.assert_array_equal(read_velocity(path, **options), MODEL)
    for code, endian in [(1, "big"), (5, "little"), (3, "big")]:
        np.testing.assert_array_equal(read_velocity(write_segy(path, code, endian)), MODEL)
    with pytest.warns(UserWarning, match="inline by inline"):
        assert read_velocity(path, shape=(8, 5, 25)).shape == (8, 5, 25)
    with pytest.raises(FormatError, match="40 traces of 25 samples"):
        read_velocity(path, shape=(25, 40))


def test_damage_is_named(tmp_path):
    path = tmp_path / "model.npy"
    np.save(path, np.where(MODEL > 4000, 0, MODEL))
    with pytest.raises(FormatError, match=r"velocity must be positive.*velocity\[\d+, \d+\] is 0"):
        read_velocity(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(FormatError, match=r"no readable \.npy"):
        read_velocity(path)
    MODEL.astype("f4").tofile(path)
    with pytest.raises(FormatError, match="pass the shape of its 1000 values"):
        read_velocity(path)
    with pytest.raises(FormatError, match="has 4000 bytes"):
        read_velocity(path, shape=(40, 26))
    path.write_bytes(write_segy(path).read_bytes()[:-50])
    with pytest.raises(FormatError, match="cut short"):
        read_velocity(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write_segy(tmp_path / "model.sgy")
    monkeypatch.setitem(sys.modules, "segyio", None)
    with pytest.raises(ImportError, match=r"\[segy\]"):
        read_velocity(path)


def test_marmousi(public_data):
    velocity = read_velocity(public_data / "velocity/marmousi2_vp_20m.npy", depth_axis="first")
    assert velocity.shape == (500, 174)
    assert (velocity[:, :22] == 1500).all()
