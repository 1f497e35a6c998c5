import gc
import math
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
import typecheck
from jaxtyping import install_import_hook

# Compilation takes most of a run, so its workers and subprocesses share a cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    CACHE = tempfile.TemporaryDirectory()
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # Unoptimized code compiles twice as fast by the older emitters, which later JAX has dropped.
    if "optimization_level=0" in os.environ.get("XLA_FLAGS", "") and jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"  # No core is idle.
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
gc.set_threshold(50_000)  # Tracing makes many small objects.
install_import_hook("jaxinv", "typecheck.check")


def pytest_runtest_setup(item):
    from jaxinv.compilation import default_platform

    # Kernels that should be there but fail to load are no reason to skip.
    is_switched_off = os.environ.get("JAXINV_KERNELS") == "none"
    if item.get_closest_marker("kernels") and (is_switched_off or default_platform() != "cpu"):
        pytest.skip("the C++ kernels do not run here")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("JAXINV_DATA")
    if not folder:
        pytest.skip("JAXINV_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture(scope="session")
def small_dc():
    import jaxinv as ji

    return ji.examples.dc_square(jax.random.key(0), cells=12)


@pytest.fixture(scope="session")
def square():
    from helpers import Square

    return Square()


@pytest.fixture(autouse=True)
def limit_type_checks(request):
    """Long tests repeat their calls, and would spend up to half of their time in checks."""
    typecheck.allow(10_000 if request.node.get_closest_marker("long") else math.inf)
    yield
    typecheck.allow(math.inf)


@pytest.fixture(autouse=True)
def count_programs_anew():
    """Otherwise earlier tests would decide when the library drops its programs."""
    from jaxinv import compilation

    compilation._programs.count = 0


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every compiled kernel holds memory mappings, of which a process may have only so many."""
    from jaxinv import compilation

    yield
    compilation._programs.drop_all()
