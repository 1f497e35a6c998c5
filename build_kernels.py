"""Compiles the C++ kernels: Hatchling's build hook, and a script for developers.

There is one library for each instruction set, and the package loads the best that the processor
runs. They use no Python API, so one wheel serves every Python.
"""

import argparse
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

SOURCES = Path(__file__).parent / "jaxinv/solvers/native"
# These are compiled for each instruction set, and the others once.
VECTORIZED = "dense", "factorize", "substitute", "refine", "hierarchy", "cycle", "cg"
AVX2 = ["-mavx2", "-mfma"]
X86_SETS = {
    "baseline": [],
    "avx2": AVX2,
    "avx512": [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"],
}
FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fPIC", "-fvisibility=hidden", "-pthread"]
STRICT = ["-Wall", "-Wextra", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-DJAXINV_SANITIZE"]
ZIG = "ziglang>=0.15,<0.18"
PROBE = """
#include <optional>
#include <vector>
typedef float Vector __attribute__((vector_size(16)));
std::vector<std::optional<Vector>> probe(int size) { return decltype(probe(0))(size); }
"""


def system_compiler() -> list[str] | None:
    """The first that can make a library from C++17 with vector types."""
    for command in filter(None, [os.environ.get("CXX"), "c++", "g++", "clang++"]):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "probe.cc").write_text(PROBE)
            words = [*shlex.split(command), *FLAGS, "-shared", "probe.cc", "-o", "probe.so"]
            try:
                subprocess.run(words, cwd=folder, capture_output=True, check=True)
            except (OSError, subprocess.CalledProcessError):
                continue
            return shlex.split(command)
    return None


def zig_compiler() -> list[str]:
    # Left alone, Zig would compile for this very processor.
    return [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline", "-g0", "-w"]


def build(
    compiler: list[str], out: Path | None, sets: dict[str, list[str]], flags: Sequence[str] = ()
) -> None:
    """Writes kernels_<name>.so into `out`, if any, for each instruction set and its flags."""
    # A handler that is built with XLA's oldest headers runs on newer ones, but not the reverse.
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds XLA's headers, is not installed.")
    command = [*compiler, *FLAGS, *flags, "-isystem", str(Path(jaxlib.origin).parent / "include")]
    common = sorted({path.stem for path in SOURCES.glob("*.cc")} - set(VECTORIZED))

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:

        def compiled(stem: str, name: str = "baseline") -> str:
            target = f"{folder}/{stem}_{name}.o"
            source = str(SOURCES / f"{stem}.cc")
            subprocess.run([*command, *sets[name], "-c", source, "-o", target], check=True)
            return target

        shared = [pool.submit(compiled, stem) for stem in common]
        own = {name: [pool.submit(compiled, stem, name) for stem in VECTORIZED] for name in sets}
        for name, jobs in own.items():
            # The baseline's objects come first, so the linker takes their copies of inline code.
            objects, library = [job.result() for job in shared + jobs], f"kernels_{name}.so"
            if out is None:
                continue
            out.mkdir(parents=True, exist_ok=True)
            link = [*compiler, *flags, "-pthread", "-shared", *objects, "-o", library]
            subprocess.run(link, cwd=folder, check=True)
            (out / library).unlink(missing_ok=True)  # A running process may have it mapped.
            shutil.move(Path(folder, library), out / library)


def _is_current() -> bool:
    """Whether the last build in this tree is newer than its sources. Each extra installs anew."""
    sources = [Path(__file__), *SOURCES.glob("*.cc"), *SOURCES.glob("*.h")]
    built = [SOURCES / f"kernels_{name}.so" for name in _instruction_sets(platform.machine())]
    newest = max(path.stat().st_mtime for path in sources)
    return all(path.exists() and path.stat().st_mtime > newest for path in built)


def _instruction_sets(machine: str) -> dict[str, list[str]]:
    return X86_SETS if machine.lower() in ("x86_64", "amd64") else {"baseline": []}


class KernelHook(BuildHookInterface):
    """Builds in the source tree, so that Python finds the kernels when it runs in a clone too."""

    def dependencies(self) -> list[str]:
        return [] if sys.platform == "win32" or system_compiler() else [ZIG]

    def initialize(self, version: str, build_data: dict) -> None:
        if sys.platform == "win32":
            self.app.display_warning("jaxinv has no kernels for Windows, and will use pure JAX.")
            return
        if version != "editable" or not _is_current():
            sets = _instruction_sets(platform.machine())
            build(system_compiler() or zig_compiler(), SOURCES, sets)
        # Of the tags that pip accepts here, this takes the first that promises no other Linux.
        systems = (tag for tag in platform_tags() if not tag.startswith(("many", "musl")))
        build_data["tag"] = f"py3-none-{next(systems)}"
        build_data["pure_python"] = False
        build_data["artifacts"].append("jaxinv/solvers/native/*.so")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile the kernels, with warnings as errors.")
    parser.add_argument("--out", type=Path, default=SOURCES, help="the folder for the libraries")
    parser.add_argument("--check", action="store_true", help="compile, but make no library")
    parser.add_argument("--sanitize", action="store_true", help="check memory and arithmetic")
    parser.add_argument("--machine", default=platform.machine(), help="if CXX is a cross-compiler")
    parser.add_argument("--skip", nargs="*", default=[], help="instruction sets to leave out")
    options = parser.parse_args()
    sets = _instruction_sets(options.machine)
    sets = {name: flags for name, flags in sets.items() if name not in options.skip}
    compiler = shlex.split(os.environ.get("CXX", "")) or system_compiler() or zig_compiler()
    flags = STRICT + (["-O1", "-g1", *SANITIZERS] if options.sanitize else [])
    build(compiler, None if options.check else options.out, sets, flags)


if __name__ == "__main__":
    main()
