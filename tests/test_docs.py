import re
import subprocess
import sys

import nbformat
import pytest
from helpers import ROOT, by_name
from nbclient import NotebookClient

import jaxinv as ji

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
COMPUTE_BOUND = {
    "4_sample_sizes",
    "9_impedance_tomography",
    "11_learning_and_design",
    "12_electromagnetics",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.parent == ROOT else pytest.mark.long, id=page.stem)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_examples_run(page, tmp_path):
    command = [sys.executable, "-c", "\n".join(blocks(page, "python"))]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert page.name != "README.md" or "target_reached" in run.stdout


@pytest.mark.parametrize("path", by_name(NOTEBOOKS, COMPUTE_BOUND))
@pytest.mark.long
def test_notebooks_run(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    shown = str([cell.get("outputs") for cell in notebook.cells])
    assert "image/png" in shown
    assert "FAILED" not in shown
    assert "stderr" not in shown
    assert "100%|" in shown or path.stem != "1_first_inversion"


def test_notebooks_are_stored_with_their_pictures():
    for path in NOTEBOOKS:
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
        assert "image/png" in str([cell.outputs for cell in cells])


def test_the_sample_profile_reads(tmp_path):
    (tmp_path / "profile.dat").write_text(blocks(ROOT / "docs/reference/ert-formats.md", "text")[0])
    assert ji.io.read_ert(tmp_path / "profile.dat").apparent_resistivity.tolist() == [23.2, 25.1]


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
