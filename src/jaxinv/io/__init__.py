"""Reading field data."""

from jaxinv.io.text import FormatError
from jaxinv.io.unified import read_ert

__all__ = ["FormatError", "read_ert"]
