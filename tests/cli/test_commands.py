import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import griddata

import jaxinv as ji
from jaxinv.cli import main
from jaxinv.examples.profile import hill_resistivity


def read_results(folder):
    model = np.genfromtxt(folder / "model.csv", delimiter=",", names=True)
    assert model.dtype.names == ("x", "z", "resistivity")
    assert (folder / "section.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / "summary.json").read_text()), model


@pytest.mark.long
@pytest.mark.compute_bound
def test_demo(tmp_path):
    command = [sys.executable, "-m", "jaxinv", "demo", "--out", "new/folder"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    run = subprocess.run(command, check=True, **options)
    summary = json.loads((tmp_path / "new/folder/summary.json").read_text())
    assert (summary["status"], summary["sources"]) == ("target_reached", 3969)
    assert 1 < summary["misfit_ratio"] <= 1.2
    assert f"{summary['solves']:,} solves" in run.stderr
    assert (tmp_path / "new/folder/demo.png").read_bytes().startswith(b"\x89PNG")

    compiled = set((tmp_path / "cache/jaxinv").iterdir())
    options["env"] |= {"JAX_LOG_COMPILES": "1"}
    log = subprocess.run(command, check=True, **options).stderr
    assert log.count("cache hit") == log.count("Finished XLA compilation") > 10
    assert set((tmp_path / "cache/jaxinv").iterdir()) == compiled


def test_ert_recovers_two_layers_from_analytic_data(tmp_path, capsys):
    def potential(distance):  # 2 m of 20 Ωm over 180 Ωm
        image = np.arange(1, 200)
        return (
            20
            / (2 * np.pi)
            * (1 / distance + 2 * np.sum(0.8**image / np.hypot(distance, 4 * image)))
        )

    rows = [
        f"{i} {i + 3 * a} {i + a} {i + 2 * a} {2 * (potential(4 * a) - potential(2 * a))}"
        for a in range(1, 6)
        for i in range(1, 17 - 3 * a)
    ]
    positions = [f"{100 + 2 * i} 50" for i in range(16)]
    path, out = tmp_path / "$line_1$.dat", tmp_path / "out"
    path.write_text("\n".join(["16", *positions, "36", "# a b m n r", *rows, "1 2 2 3 1.0"]))
    arguments = ["ert", str(path), "--out", str(out), "--error", "2%", "--quiet"]

    assert main(arguments) == 0
    summary, model = read_results(out)
    assert (summary["status"], summary["electrodes"], summary["readings"]) == (
        "target_reached",
        16,
        36,
    )
    assert [entry["line"] for entry in summary["rejected"]] == [55]
    (assumption,) = summary["assumptions"]
    assert "signs are reversed" in assumption
    printed = capsys.readouterr().err
    assert "line 55 is left out" in printed
    assert f"jaxinv: warning: {assumption}" in printed
    assert np.median(model["resistivity"][model["z"] > 49]) == pytest.approx(20, rel=0.25)
    assert np.median(model["resistivity"][model["z"] < 43]) > 100
    assert 100 < model["x"].min() < model["x"].max() < 130

    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*arguments, "--overwrite", "--sign", "written"]) == 1
    assert "is not a positive number" in capsys.readouterr().err


def test_the_example_needs_no_data_and_writes_every_result(tmp_path):
    assert main(["ert", "--example", "--out", str(tmp_path), "--quiet"]) == 0
    summary, model = read_results(tmp_path)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    fit = np.genfromtxt(tmp_path / "fit.csv", delimiter=",", names=True)
    chi2 = np.mean((np.log(fit["observed"] / fit["predicted"]) / fit["error"]) ** 2)
    assert 0.7 < chi2 == pytest.approx(summary["chi2"])
    assert len(fit) == summary["readings"]

    words = (tmp_path / "model.vtk").read_text().split()
    width, height = map(int, words[words.index("DIMENSIONS") + 1 :][:2])
    points = np.array(words[words.index("POINTS") + 3 :][: 3 * width * height], float)
    points = points.reshape(height, width, 3)
    centers = (points[1:, 1:] + points[:-1, 1:] + points[1:, :-1] + points[:-1, :-1]) / 4
    values = np.array(words[words.index("SCALARS") + 6 :][: len(model)], float)
    in_table = griddata(
        (model["x"], model["z"]), model["resistivity"], centers[..., ::2], "nearest"
    )
    np.testing.assert_allclose(values, in_table.ravel())


@pytest.mark.long
def test_uncertainty_adds_a_picture_and_a_column(tmp_path):
    assert main(["ert", "--example", "--uncertainty", "--out", str(tmp_path), "--quiet"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    model = np.genfromtxt(tmp_path / "model.csv", delimiter=",", names=True)
    assert (tmp_path / "uncertainty.png").read_bytes().startswith(b"\x89PNG")
    section = ji.io.read_result(tmp_path / "section.zip")
    std, prior = section.uncertainty.std, summary["uncertainty"]["prior_std"]
    np.testing.assert_allclose(model["log_std"], std.ravel())
    assert np.median(std[:, 0]) < 0.3 * prior < std[:, -1].min()
    x, z = np.moveaxis(section.centers, -1, 0)
    truth = hill_resistivity(x, np.interp(x, *section.survey.electrodes.T) - z)
    print(covered := np.mean(np.abs(np.log(section.resistivity / truth)) < 1.645 * std))
    assert covered > 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ert", "missing.dat"], "missing.dat: No such file"),
        (["ert", "."], "Is a directory"),
        (["ert", "note.txt"], "none of the formats"),
        (["ert", "note.txt", "--error", "3"], "0.03 or 3%"),
        (["ert", "note.txt", "--sign", "minus"], "invalid choice"),
        (["demo", "--out", "note.txt"], "is a file"),
        (["demo", "--seed", "x"], "whole number"),
        (["ert"], "FILE --example is required"),
        ([], "required"),
    ],
)
def test_bad_input_gives_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "note.txt").write_text("no data here")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code
    assert message in line
