import json
import runpy
import sys

import numpy as np
import pytest
import scipy.io
from helpers import ROOT, by_name

SHARED = "common", "surveys", "ktc2023", "gallery"
SCRIPTS = [path for path in sorted(ROOT.glob("experiments/*.py")) if path.stem not in SHARED]
COMPUTE_BOUND = {"eit_3d", "optical", "survey_design"}


def gains_half_as_much_as_the_first(error):
    """The first row is the exact route, which must fit the data to their noise."""
    return lambda rows: (
        rows[0]["chi2"] <= 1.2
        and all(1 - row[error] > (1 - rows[0][error]) / 2 > 0 for row in rows)
    )


# What even the tiny version must show. A model error of 1 is the starting model's.
FINDINGS = {
    "all_methods": gains_half_as_much_as_the_first("model_error"),
    "bregman": lambda errors: errors["5 blocks: weighted"] < 0.8 * errors["5 blocks: plain"],
    "bregman_large": lambda rows: rows[1]["error"] < 0.8 * rows[0]["error"],
    "buried_conductor": lambda rows: all(
        row["chi2"] < 0.2 * row["first chi2"] and row["in the block"] > 2 * row["outside it"]
        for row in rows
    ),
    "check_rates": lambda rows: all(
        row["wrong"]["passed"] == row["right"]["failed"] == 0
        and not (name.endswith("float64") and row["right"]["inconclusive"])
        for name, row in rows.items()
    ),
    "dc_3d": lambda rows: rows[0]["model_error"] < 0.9,
    "default_route": lambda rows: rows[0]["default"]["solves"] == rows[0]["GaussNewton"]["solves"],
    "eit_3d": lambda found: found["status"] == "target_reached" and found["model error"] < 0.9,
    "ktc_scores": lambda rows: rows[0]["level set"] > rows[0]["threshold"] > 0.5,
    "large_survey": lambda rows: all(row["at the target"] for row in rows),
    "marmousi_frequencies": lambda rows: gains_half_as_much_as_the_first("model error")(rows[::-1]),
    "migration": lambda rows: rows[0]["plain Bregman"] < rows[0]["plain migration"],
    "misfit_intervals": lambda found: (
        found["fitted"]["exact misfit"] < 0.7 * found["start"]["exact misfit"]
    ),
    # Completing the scattered data helps, and completing the raw data does harm.
    "missing_box": lambda rows: rows[2]["model error"] < 1 < rows[-1]["model error"],
    "missing_marmousi": lambda rows: all(row["share of the reduction"] > 0.5 for row in rows),
    "optical": lambda rows: all(max(row["errors"].values()) < 0.8 for row in rows),
    "posterior_growth": lambda rows: (
        rows[-1]["rank"] <= 1.5 * rows[0]["rank"] and rows[-1]["cells"] == 16 * rows[0]["cells"]
    ),
    "r3gmres": lambda errors: errors["E3"]["R³GMRES"] < errors["E3"]["RRGMRES"] / 2,
    # A constant diagonal takes one unit vector, and a diagonal matrix one vector of signs.
    "rank_one_trace": lambda found: (
        found["subset"]["needed"][0] == found["rademacher"]["needed"][-1] == 1
    ),
    "reference_dc": lambda rows: all(row["model_error"] < 0.8 for row in rows),
    "robust_joint": lambda rows: (
        all(
            (row["converged"] == 1 and row["error"] < 1) != name.endswith("least squares")
            for name, row in rows.items()
        )
        and rows["DC: outliers, Student's t"]["error"] < 2 * rows["DC: Gauss-Newton"]["error"]
        and rows["halves: joint"]["error"] < rows["halves: waves"]["error"]
    ),
    "time_stepping": lambda rows: (
        all(row["exact chi2"] <= 1.2 for row in rows) and rows[0]["solves"] < rows[1]["solves"] / 3
    ),
    "survey_design": lambda rows: all(
        row["optimized"] < min(0.8 * row["poor"], row["best random"]) for row in rows
    ),
    "survey_growth": lambda rows: all(row["at the target"] for row in rows),
    "work_tables": lambda tables: all(
        adaptive["solves"] < exact["solves"] / 10 and adaptive["model_error"] < 0.95
        for exact, adaptive in tables.values()
    ),
}


@pytest.mark.parametrize("script", by_name(SCRIPTS, COMPUTE_BOUND))
@pytest.mark.long
def test_quick_mode(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    figures = (tmp_path / f"{script.stem}.json").read_text()
    assert FINDINGS[script.stem](json.loads(figures)), figures
    assert "NaN" not in figures
    assert (tmp_path / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_the_tank_script_labels_each_file_and_names_those_that_it_cannot(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from ktc import tank, targets

    truth, reference, target = next(targets.simulated(0, 1, size=0.005))
    files = {"ref": (reference, "ref"), "data2": (target.at_level(3), "")}
    for name, ((currents, measurements, voltages), end) in files.items():
        arrays = {f"Inj{end}": currents, "Mpat": measurements, f"Uel{end}": voltages.T.ravel()}
        scipy.io.savemat(tmp_path / f"{name}.mat", arrays)
    (tmp_path / "data1.mat").write_text("damaged")
    monkeypatch.setattr(sys, "argv", ["", "--data", str(tmp_path), "--out", str(tmp_path / "out")])
    with pytest.raises(SystemExit, match=r"data1\.mat cannot be read"):
        runpy.run_path(str(ROOT / "experiments/ktc2023.py"), run_name="__main__")
    labels = np.load(tmp_path / "out/data2.npy")
    for material in tank.WATER, tank.PLASTIC, tank.METAL:
        assert np.mean(labels[truth == material] == material) > 0.5
