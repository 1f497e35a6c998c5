"""Reading and writing field data, meshes, velocity models and results."""

from jaxinv.io.ert.reader import read_ert, read_ert_series
from jaxinv.io.ert.results import write_section
from jaxinv.io.ert.unified import write_ert
from jaxinv.io.meshes import read_mesh, write_mesh
from jaxinv.io.results import read_result, write_result
from jaxinv.io.velocity import read_velocity
from jaxinv.validation import FormatError

__all__ = [
    "FormatError",
    "read_ert",
    "read_ert_series",
    "read_mesh",
    "read_result",
    "read_velocity",
    "write_ert",
    "write_mesh",
    "write_result",
    "write_section",
]
