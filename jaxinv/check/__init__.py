"""Checks of derivatives, for any function of any pytree, and of sketches."""

from jaxinv.check.bias import unbiased
from jaxinv.check.pairing import adjoint, symmetry
from jaxinv.check.report import CheckReport
from jaxinv.check.taylor import gradient

__all__ = ["CheckReport", "adjoint", "gradient", "symmetry", "unbiased"]
