import ast
import subprocess
import sys

from helpers import ROOT

import jaxinv as ji

BASE = {"validation", "trees", "status", "archive"}
MAY_IMPORT = {
    "linalg": BASE,
    "sketch": BASE,
    "trace": BASE | {"linalg", "sketch"},
    "krylov": BASE | {"linalg"},
    "sparse": BASE | {"linalg", "sketch"},
    "check": BASE | {"linalg"},
    "physics": BASE | {"linalg"},
    "completion": BASE | {"linalg"},
    "inversion": BASE | {"linalg", "completion", "sketch", "trace", "physics"},
    "examples": BASE | {"linalg", "physics", "inversion", "workflows"},
    "workflows": BASE | {"linalg", "sketch", "sparse", "physics", "inversion"},
    "io": BASE | {"linalg", "physics", "inversion", "workflows"},
    "plot": BASE | {"linalg", "completion", "trace", "physics", "inversion", "workflows"},
    "cli": BASE | {"physics", "inversion", "workflows", "examples", "io", "plot"},
}
GENERIC_PHYSICS = {"forward", "grid", "simulation", "acquisition"}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way_and_use_nothing_private():
    package = ROOT / "src/jaxinv"
    for path in package.glob("*/**/*.py"):
        layer = path.relative_to(package).parts[0]
        for root, *rest in imported_modules(path):
            assert not any(part.startswith("_") or part == "internal" for part in rest), path
            if root == "jaxinv":
                assert rest[0] in MAY_IMPORT[layer] | {layer}, path
                if (layer, rest[0]) == ("inversion", "physics"):
                    assert rest[1] in GENERIC_PHYSICS, path


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(ji, name).__doc__ for name in ji.__all__)


def test_importing_starts_no_jax_and_float32_works_untouched():
    program = """
import sys, jaxinv.cli, jaxinv as ji
assert "jax" not in sys.modules
import jax
example = ji.examples.dc_square(jax.random.key(0), cells=16)
result = ji.invert(example.problem, example.start, ji.GaussNewton(), target=1.5)
print(result.status, result.model.dtype)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.split() == ["target_reached", "float32"], run.stderr
