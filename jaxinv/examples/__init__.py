"""Synthetic problems that the demo, the tests and the notebooks share."""

from jaxinv.examples.dc import DCExample, dc_cube, dc_square
from jaxinv.examples.linear import (
    LinearExample,
    baart,
    blurred_image,
    deriv2,
    gravity,
    phillips,
    random_cosines,
    shaw,
)
from jaxinv.examples.profile import hill_profile, hill_resistivity
from jaxinv.examples.waves import (
    WaveExample,
    faulted_layers,
    marine_survey,
    missing_at_random,
    wave_box,
)

__all__ = [
    "DCExample",
    "LinearExample",
    "WaveExample",
    "baart",
    "blurred_image",
    "dc_cube",
    "dc_square",
    "deriv2",
    "faulted_layers",
    "gravity",
    "hill_profile",
    "hill_resistivity",
    "marine_survey",
    "missing_at_random",
    "phillips",
    "random_cosines",
    "shaw",
    "wave_box",
]
