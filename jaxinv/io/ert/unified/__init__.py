"""The unified data format of BERT and pyGIMLi."""

from jaxinv.io.ert.unified.outline import matches
from jaxinv.io.ert.unified.reading import read
from jaxinv.io.ert.unified.writing import write_ert

__all__ = ["matches", "read", "write_ert"]
