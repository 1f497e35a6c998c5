import json
import runpy
import sys

import pytest
from helpers import ROOT

SCRIPTS = [path for path in sorted(ROOT.glob("experiments/*.py")) if path.stem != "common"]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.long
def test_quick_mode(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    figures = (tmp_path / f"{script.stem}.json").read_text()
    assert json.loads(figures)
    assert "NaN" not in figures
    assert (tmp_path / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")
