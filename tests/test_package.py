import ast
import subprocess
import sys

import interface
import pytest
from helpers import ROOT

BASE = {"validation", "trees", "status", "archive", "compilation", "user_code", "files"}
# A folder may import those on the lines below its own.
LAYERS = [
    "cli",
    "io plot",
    "examples",
    "workflows",
    "posterior",
    "run",
    "stochastic",
    "optimizers",
    "problem",
    "physics",
    "forward",
    "mesh",
    "krylov sparse completion check trace",
    "solvers sketch",
    "linalg",
]
MAY_IMPORT = {
    folder: BASE | set(" ".join(LAYERS[place + 1 :]).split())
    for place, line in enumerate(LAYERS)
    for folder in line.split()
}
# The inversion core serves any physics.
for folder in ("posterior", "run", "stochastic", "optimizers", "problem"):
    MAY_IMPORT[folder].remove("physics")


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way_and_use_nothing_private():
    package = ROOT / "jaxinv"
    for path in package.glob("*/**/*.py"):
        layer = path.relative_to(package).parts[0]
        for root, *rest in imported_modules(path):
            assert not any(part.startswith("_") or part == "internal" for part in rest), path
            if root == "jaxinv":
                assert rest[0] in MAY_IMPORT[layer] | {layer}, path


def test_the_reference_lists_every_public_name():
    assert sorted(interface.documented()) == sorted(interface.exported())


def test_the_public_interface_is_the_recorded_one():
    """After a change, run tests/interface.py, and put any upgrade step in CHANGELOG.md."""
    assert list(interface.lines()) == interface.RECORD.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("words", [["--help"], ["ert", "--help"], ["--version"]])
def test_help_starts_no_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "jaxinv", *words]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "jaxinv" in run.stdout
    assert not {"jax", "numpy"} & set(run.stderr.split())


def test_float32_works_untouched():
    program = """
import jax, jaxinv as ji
example = ji.examples.dc_square(jax.random.key(0), cells=16)
result = ji.invert(example.problem, example.start, ji.GaussNewton(), target=1.5)
print(result.status, result.model.dtype)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.split() == ["target_reached", "float32"], run.stderr
