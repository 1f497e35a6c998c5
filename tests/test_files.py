"""Files are written whole or not at all, and two runs never share one."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import Chain

import jaxinv as ji
from jaxinv.cli import ert, main
from jaxinv.files import staged


def survey(resistivity):
    electrodes = np.c_[2 * np.arange(10.0), np.zeros(10)]
    wenner = [(i, i + 3 * a, i + a, i + 2 * a) for a in (1, 2) for i in range(10 - 3 * a)]
    values = resistivity * np.array([1 + 0.15 * (m - a) for a, _, m, _ in wenner])
    return ji.ERTSurvey(electrodes, wenner, values, error=0.03)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def command(line):
    return main(["ert", "--quiet", *line.split()])


@pytest.fixture
def surveys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, resistivity in ("a", 100), ("later", 95), ("b", 1000):
        ji.io.write_ert(f"{name}.dat", survey(resistivity))


@pytest.mark.long
def test_overwrite_replaces_all_earlier_results_and_nothing_else(surveys):
    assert command("a.dat later.dat --out out") == command("b.dat --out fresh") == 0
    Path("out/notes.txt").write_text("mine")
    assert command("b.dat --out out --overwrite") == 0
    found, expected = contents(Path("out")), contents(Path("fresh"))
    assert found.keys() == {*expected, "notes.txt"}
    assert found["model.csv"] == expected["model.csv"]
    assert not Path("out/time_1").exists()


@pytest.mark.long
def test_a_failed_write_leaves_the_earlier_results_whole(surveys, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    assert command("a.dat later.dat --out out") == 0
    before = contents(Path("out"))
    monkeypatch.setattr(ert, "draw_all", full_disk)
    assert command("b.dat --out out --overwrite") == 1
    assert contents(Path("out")) == before


@pytest.mark.long
def test_a_second_command_is_kept_out_of_the_folder(surveys, monkeypatch, capsys):
    def meanwhile(*arguments, **options):
        assert command("b.dat --out out --overwrite") == 1
        return ji.invert_ert(*arguments, **options)

    monkeypatch.setattr(ert, "invert_ert", meanwhile)
    assert command("a.dat --out out") == 0
    assert "Another run is writing to out" in capsys.readouterr().err


def test_a_second_run_is_kept_from_the_checkpoint(tmp_path):
    chain, refusals = Chain(), []
    run = chain.problem(chain.forward()), chain.start, ji.GaussNewton()

    def meanwhile(*_):
        with pytest.raises(ValueError, match="Another run is writing") as caught:
            ji.invert(*run, checkpoint=tmp_path / "run.zip")
        refusals.append(caught)

    ji.invert(*run, max_steps=1, checkpoint=tmp_path / "run.zip", callback=meanwhile)
    assert refusals
    assert ji.invert(*run, max_steps=1, checkpoint=tmp_path / "run.zip").steps == 1
    assert [path.name for path in tmp_path.iterdir()] == ["run.zip"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_a_killed_writer_leaves_the_old_file_and_no_lock(tmp_path):
    (tmp_path / "file").write_text("old")
    program = """
import os, pathlib, signal
from jaxinv.files import locked, replacing
with locked(pathlib.Path("lock"), ""), replacing(pathlib.Path("file")) as partial:
    partial.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    for _ in range(2):
        ended = subprocess.run([sys.executable, "-c", program], cwd=tmp_path)
        assert ended.returncode == -signal.SIGKILL
    assert (tmp_path / "file").read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no fork")
def test_a_kill_at_any_point_leaves_all_the_old_files_or_all_the_new(tmp_path):
    old = {"a": b"old", "b": b"old", "gone/c": b"old", "mine": b"mine"}
    new = {"a": b"new", "b": b"new", "added/d": b"new"}
    program = f"""
import itertools, os, pathlib, sys
from jaxinv.files import staged
for fatal in itertools.count():
    folder = pathlib.Path(str(fatal))
    def write(into, files):
        for name, content in files.items():
            (into / name).parent.mkdir(parents=True, exist_ok=True)
            (into / name).write_bytes(content)
    write(folder, {old})
    if not os.fork():
        calls = itertools.count()
        sys.addaudithook(lambda *_: next(calls) == fatal and os._exit(1))
        with staged(folder, [folder / "gone/c"]) as partial:
            write(partial, {new})
        os._exit(0)
    if not os.wait()[1]:
        break
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=300)
    outcomes = set()
    for folder in tmp_path.iterdir():
        shown = {name: text for name, text in contents(folder).items() if name[0] != "."}
        assert shown in (old, new | {"mine": b"mine"})
        outcomes.add(shown["a"])
        with staged(folder):  # The next run clears up.
            pass
        assert contents(folder) == shown
        assert not any(path.is_symlink() for path in folder.rglob("*"))
    assert outcomes == {b"old", b"new"}


def test_a_folder_without_links_is_written_too(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("Operation not permitted")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    for name in "ab":
        (tmp_path / name).write_text("old")
    with staged(tmp_path, [tmp_path / "b"]) as partial:
        (partial / "a").write_text("new")
    assert contents(tmp_path) == {"a": b"new"}
