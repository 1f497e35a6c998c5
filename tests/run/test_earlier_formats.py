"""Checkpoints of earlier format versions go on, also where the numerics have been corrected."""

import shutil

import numpy as np
import pytest
import stored_runs
from helpers import ROOT

import jaxinv as ji


@pytest.mark.parametrize("name", stored_runs.OPTIONS)
@pytest.mark.long
def test_a_stored_profile_resumes(name, tmp_path):
    """Commit 6474ef1 left each file after one step."""
    path = shutil.copy(ROOT / f"tests/run/format_1/profile_{name}.zip", tmp_path)
    before, survey = ji.io.read_result(path).history, stored_runs.survey()
    for other in set(stored_runs.OPTIONS) - {name}:
        with pytest.raises(ji.io.FormatError, match=r"differs in its (loss|total variation)"):
            ji.invert_ert(survey, checkpoint=path, **stored_runs.OPTIONS[other])
    section = ji.invert_ert(survey, checkpoint=path, **stored_runs.OPTIONS[name])
    assert section.history[:2] == before
    assert section.converged
    unbroken = ji.invert_ert(survey, **stored_runs.OPTIONS[name])
    assert np.abs(np.log(section.resistivity / unbroken.resistivity)).mean() < 0.02
    if name == "smooth":  # The release's figures. The other two have another loss or solver now.
        found = section.steps, section.chi2, section.resistivity.min(), section.resistivity.max()
        np.testing.assert_allclose(found, (4, 0.889, 17.2, 316), rtol=0.02)


@pytest.mark.long
@pytest.mark.compute_bound
def test_a_stored_long_profile_goes_on_in_tiles(tmp_path):
    path = shutil.copy(ROOT / "tests/run/format_1/profile_long.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.warns(UserWarning, match="another discretization"):
        section = ji.invert_ert(stored_runs.other_survey("long"), checkpoint=path)
    assert section.history[:2] == before
    assert section.history[2].chi2 < np.sqrt(before[0].chi2 * before[1].chi2)
    assert section.converged


@pytest.mark.long
def test_a_stored_profile_whose_cells_no_longer_exist_is_refused_and_left_intact(tmp_path):
    stored = ROOT / "tests/run/format_1/profile_poles.zip"
    path = shutil.copy(stored, tmp_path / "run.zip")
    with pytest.raises(ji.io.FormatError, match="cells that no longer exist"):
        ji.invert_ert(stored_runs.other_survey("poles"), checkpoint=path)
    assert path.read_bytes() == stored.read_bytes()
    assert ji.io.read_result(path).steps == 1


@pytest.mark.long
def test_a_stored_run_with_total_variation_resumes(tmp_path):
    """Commit 6474ef1 left it after two steps, under a penalty that overcharged edges."""
    path = shutil.copy(ROOT / "tests/run/format_1/total_variation.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.warns(UserWarning, match="written with another regularizer"):
        result = ji.invert(*stored_runs.blocks(), checkpoint=path)
    assert result.history[:3] == before
    assert result.converged


@pytest.mark.long
def test_a_stored_run_with_waves_next_to_a_wall_resumes(tmp_path):
    """Commit 6474ef1 left it after one step, with a sample of data that have been corrected."""
    path = shutil.copy(ROOT / "tests/run/format_1/waves.zip", tmp_path)
    before = ji.io.read_result(path).history
    problem, start, method = stored_runs.waves()
    with pytest.raises(ji.io.FormatError, match="belongs to another run"):
        ji.invert(problem, start + 0.1, method, checkpoint=path)
    with pytest.warns(UserWarning, match="written with another discretization"):
        ji.invert(problem, start, method, checkpoint=path, max_steps=2)
    result = ji.invert(problem, start, method, checkpoint=path)
    assert result.history[:2] == before
    assert problem.chi2(result.params) < 2 < before[-1].chi2


@pytest.mark.long
def test_a_stored_run_on_a_generated_mesh_goes_on_from_its_model(tmp_path):
    """Commit 9bef843 left it after one step, on other cells."""
    path = shutil.copy(ROOT / "tests/run/format_2/tank.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.raises(ji.io.FormatError, match="belongs to another run"):
        ji.invert(*stored_runs.tank(inside=5.0), checkpoint=path)
    problem, *rest = stored_runs.tank()
    with pytest.warns(UserWarning, match="written with another mesh generator"):
        moved = ji.invert(problem, *rest, checkpoint=path, max_steps=1)
    assert moved.chi2 == pytest.approx(problem.chi2(moved.params))
    assert moved.chi2 < np.sqrt(before[0].chi2 * before[-1].chi2)
    result = ji.invert(problem, *rest, checkpoint=path)
    assert result.history[:2] == before
    assert result.converged


@pytest.mark.long
def test_a_stored_run_with_very_long_waves_resumes(tmp_path):
    """Commit 9bef843 left it after one step, with a layer that was too thin for them."""
    path = shutil.copy(ROOT / "tests/run/format_2/long_waves.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.warns(UserWarning, match="written with another discretization"):
        result = ji.invert(*stored_runs.long_waves(), checkpoint=path)
    assert result.history[:2] == before
    assert result.converged
