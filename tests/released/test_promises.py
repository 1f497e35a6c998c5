"""Programs that were written for a release keep working, and its files keep opening."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import interface
import numpy as np
import pytest
from helpers import ROOT
from released import stored_profile

import jaxinv as ji

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.txt"))
SAMPLES = {
    f"{release.name} {page}": code
    for release in RELEASES
    for page, code in re.findall(
        r"## (\S+)\n\n```python\n(.*?)```", (release / "samples.md").read_text("utf-8"), re.DOTALL
    )
}


def parameters(signature):
    """The positional ones in order, and the others as a set, each with its default."""
    node = ast.parse(f"def f{signature}: ...").body[0].args
    names = [each.arg for each in node.posonlyargs + node.args]
    defaults = [None] * (len(names) - len(node.defaults)) + list(map(ast.unparse, node.defaults))
    named = {
        (each.arg, default and ast.unparse(default))
        for each, default in zip(node.kwonlyargs, node.kw_defaults, strict=True)
    }
    rest = {("*", each.arg) for each in (node.vararg, node.kwarg) if each}
    return list(zip(names, defaults, strict=True)), named | rest


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_call_of_a_release_is_still_valid(release):
    def signatures(lines):
        return dict(line.partition("(")[::2] for line in lines)

    today = signatures(interface.lines())
    for name, then in signatures(
        (release / "interface.txt").read_text("utf-8").splitlines()
    ).items():
        if today[name] == then:
            continue
        (old, old_named), (new, new_named) = (parameters(f"({s}") for s in (then, today[name]))
        # A required argument may gain a default.
        kept = [(arg, was and now) for (arg, now), (_, was) in zip(new, old, strict=False)]
        assert kept == old, name
        assert old_named <= new_named, name
        assert all(default for _, default in [*new[len(old) :], *(new_named - old_named)]), name


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_of_a_release_run_unchanged(name, tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", SAMPLES[name]], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("name", stored_profile.OPTIONS)
@pytest.mark.long
def test_a_stored_profile_resumes(name, tmp_path):
    """Commit 6474ef1 left each file after one step."""
    path = shutil.copy(ROOT / f"tests/run/format_1/profile_{name}.zip", tmp_path)
    before, survey = ji.io.read_result(path).history, stored_profile.survey()
    for other in set(stored_profile.OPTIONS) - {name}:
        with pytest.raises(ji.io.FormatError, match=r"differs in its (loss|total variation)"):
            ji.invert_ert(survey, checkpoint=path, **stored_profile.OPTIONS[other])
    section = ji.invert_ert(survey, checkpoint=path, **stored_profile.OPTIONS[name])
    assert section.history[:2] == before
    assert section.converged
    unbroken = ji.invert_ert(survey, **stored_profile.OPTIONS[name])
    assert np.abs(np.log(section.resistivity / unbroken.resistivity)).mean() < 0.02
    if name == "smooth":  # The release's figures. The other two have another loss or solver now.
        found = section.steps, section.chi2, section.resistivity.min(), section.resistivity.max()
        np.testing.assert_allclose(found, (4, 0.889, 17.2, 316), rtol=0.02)


@pytest.mark.parametrize("name", ["long", "poles"])
@pytest.mark.long
@pytest.mark.compute_bound
def test_a_stored_profile_keeps_its_cells_when_it_resumes(name, tmp_path):
    path = shutil.copy(ROOT / f"tests/run/format_1/profile_{name}.zip", tmp_path)
    before, survey = ji.io.read_result(path), stored_profile.other_survey(name)
    ji.invert_ert(survey, checkpoint=path, max_steps=2)  # It is then in today's format.
    section = ji.invert_ert(survey, checkpoint=path)
    assert section.history[:2] == before.history
    assert section.converged
    assert section.result.params.shape == before.params.shape


@pytest.mark.long
def test_a_stored_run_with_total_variation_resumes(tmp_path):
    """Commit 6474ef1 left it after two steps, under a penalty that overcharged edges."""
    path = shutil.copy(ROOT / "tests/run/format_1/total_variation.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.warns(UserWarning, match="written with another regularizer"):
        result = ji.invert(*stored_profile.blocks(), checkpoint=path)
    assert result.history[:3] == before
    assert result.converged


@pytest.mark.long
def test_a_stored_run_with_waves_next_to_a_wall_resumes(tmp_path):
    """Commit 6474ef1 left it after one step, with a sample of data that have been corrected."""
    path = shutil.copy(ROOT / "tests/run/format_1/waves.zip", tmp_path)
    before = ji.io.read_result(path).history
    with pytest.raises(ji.io.FormatError, match="belongs to another run"):
        ji.invert(*stored_profile.waves(shift=0.1), checkpoint=path)
    problem, start, method = stored_profile.waves()
    with pytest.warns(UserWarning, match="written with another interpolation at the walls"):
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
        ji.invert(*stored_profile.tank(inside=5.0), checkpoint=path)
    problem, *rest = stored_profile.tank()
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
    with pytest.warns(UserWarning, match="written with another absorbing layer"):
        result = ji.invert(*stored_profile.long_waves(), checkpoint=path)
    assert result.history[:2] == before
    assert result.converged
