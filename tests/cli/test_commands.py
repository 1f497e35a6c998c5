import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import griddata

from jaxinv.cli import main


def read_results(folder):
    model = np.genfromtxt(folder / "model.csv", delimiter=",", names=True)
    assert model.dtype.names == ("x", "z", "resistivity")
    assert (folder / "section.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / "summary.json").read_text()), model


def test_demo(tmp_path):
    command = [sys.executable, "-m", "jaxinv", "demo", "--out", "new/folder"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    summary = json.loads((tmp_path / "new/folder/summary.json").read_text())
    assert (summary["status"], summary["sources"]) == ("target_reached", 3969)
    assert 1 < summary["misfit_ratio"] <= 1.2
    assert f"{summary['solves']:,} solves" in run.stderr
    assert (tmp_path / "new/folder/demo.png").read_bytes().startswith(b"\x89PNG")


def test_ert_recovers_two_layers_from_analytic_data(tmp_path, capsys):
    def potential(distance):  # 2 m of 20 Ωm over 180 Ωm
        image = np.arange(1, 200)
        return (
            20
            / (2 * np.pi)
            * (1 / distance + 2 * np.sum(0.8**image / np.hypot(distance, 4 * image)))
        )

    rows = [
        f"{i} {i + 3 * a} {i + a} {i + 2 * a} {2 * (potential(2 * a) - potential(4 * a))}"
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
    assert "line 55 is left out" in capsys.readouterr().err
    assert np.median(model["resistivity"][model["z"] > 49]) == pytest.approx(20, rel=0.25)
    assert np.median(model["resistivity"][model["z"] < 43]) > 100
    assert 100 < model["x"].min() < model["x"].max() < 130

    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_ert_finds_the_bedrock(public_data, tmp_path):
    assert main(["ert", str(public_data / "ert/bedrock.dat"), "--out", str(tmp_path)]) == 0
    summary, model = read_results(tmp_path)
    assert (summary["electrodes"], summary["readings"]) == (64, 1223)
    assert 0.7 <= summary["chi2"] <= 1.1

    def log_resistivity(points):
        return griddata((model["x"], model["z"]), np.log(model["resistivity"]), points, "nearest")

    # The borehole at x = 155 m meets the bedrock 32 m down.
    cover, bedrock = np.exp(log_resistivity(np.array([(155, -10), (155, -45)])))
    assert bedrock > 4 * cover
    peer = np.loadtxt(public_data / "ert-reference/bedrock_model.csv", delimiter=",", skiprows=1)
    peer = peer[(peer[:, 0] > 0) & (peer[:, 0] < 315) & (peer[:, 1] > -50)]
    assert np.corrcoef(log_resistivity(peer[:, :2]), np.log(peer[:, 2]))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ert", "missing.dat"], "missing.dat: No such file"),
        (["ert", "."], "Is a directory"),
        (["ert", "note.txt"], "electrode count"),
        (["ert", "note.txt", "--error", "3"], "0.03 or 3%"),
        (["demo", "--out", "note.txt"], "is a file"),
        (["demo", "--seed", "x"], "whole number"),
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
