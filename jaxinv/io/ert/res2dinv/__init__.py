"""Res2DInv's data files: a header, the readings, and blocks on the ground."""

from jaxinv.io.ert.res2dinv.header import matches
from jaxinv.io.ert.res2dinv.readings import read

__all__ = ["matches", "read"]
