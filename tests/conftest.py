import os
from pathlib import Path

import jax
import matplotlib
import pytest
from jaxtyping import install_import_hook

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
# The package's annotations, axis names included, are checked on every call that a test makes.
install_import_hook("jaxinv", "typecheck.check")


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


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every compiled kernel holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
