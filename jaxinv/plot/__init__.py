"""Pictures. Each function draws on the Matplotlib axes given, or on new ones, and returns them."""

from jaxinv.plot.convergence import history
from jaxinv.plot.diagnostics import normality, singular_values
from jaxinv.plot.images import model
from jaxinv.plot.readings import fit, pseudosection
from jaxinv.plot.sections import section, slices

__all__ = [
    "fit",
    "history",
    "model",
    "normality",
    "pseudosection",
    "section",
    "singular_values",
    "slices",
]
