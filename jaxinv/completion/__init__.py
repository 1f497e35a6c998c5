"""Filling in missing data by low-rank matrix completion."""

from jaxinv.completion.diagnosis import Diagnosis, diagnose
from jaxinv.completion.low_rank import Factored, MidpointOffset, NuclearNorm
from jaxinv.completion.proximal import complete

__all__ = ["Diagnosis", "Factored", "MidpointOffset", "NuclearNorm", "complete", "diagnose"]
