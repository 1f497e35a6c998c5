"""Sparse solutions of linear inverse problems."""

from jaxinv.sparse.curvelets import Curvelets
from jaxinv.sparse.frames import DCT, AbstractFrame, Identity
from jaxinv.sparse.linearized_bregman import Blocks, bregman

__all__ = ["DCT", "AbstractFrame", "Blocks", "Curvelets", "Identity", "bregman"]
