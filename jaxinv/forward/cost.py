"""What a forward model tells the methods about the price of its simulations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

# Reciprocity is not chosen unasked if the receivers' fields would hold more values than this.
RECIPROCITY_VALUES = 2**27
# Fields that are only measured are held this many values at a time.
STREAMED_VALUES = 2**24


class Cost(NamedTuple):
    """The sizes by which methods count solves, and choose how to take derivatives.

    The defaults describe a black box that takes one solve for each source column.
    """

    sources: int
    receivers: int
    channels: int = 1  # the solves of one column: one for each frequency or wavenumber
    unknowns: int | None = None  # of one solve, if the forward model hands out its fields
    reciprocity: bool | None = False  # Use the receivers' fields always, never, or where it pays.
    is_reciprocal: bool = False  # The sources' fields are the receivers' fields too.
    device_mesh: Mesh | None = None
    column_shares: int = 1  # the number of devices that share out the columns

    @property
    def is_black_box(self) -> bool:
        """Whether it hides its fields. It then has no receivers' fields, and bounds its memory."""
        return self.unknowns is None

    def solves(self, columns: int, mix: Array | None) -> int:
        """Those that simulate so many columns of this mix."""
        # A black box takes real weights, so a complex column has two parts to simulate.
        return columns * self.channels * (1 + (self.is_black_box and jnp.iscomplexobj(mix)))

    def fits(self, columns: int, values: float) -> bool:
        """Whether the fields of so many columns are known to hold at most so many values."""
        return self.unknowns is not None and columns * self.channels * self.unknowns <= values

    def shares_fields(self, mix: Array | None) -> bool:
        """Whether the fields of this mix are the receivers' fields too."""
        return self.is_reciprocal and mix is None

    def takes_reciprocity(self, columns: int, is_shared: bool, products: int) -> bool:
        """Whether the receivers' fields are the better way to so many tangents and adjoints."""
        if self.reciprocity is not None:
            return self.reciprocity
        is_cheaper = self.receivers < products * columns
        return is_shared or (is_cheaper and self.fits(self.receivers, RECIPROCITY_VALUES))

    def receiver_solves(self, mix: Array | None) -> int:
        """What the receivers' fields cost, beside the fields of this mix."""
        return 0 if self.shares_fields(mix) else self.receivers * self.channels
