"""Synthetic problems that the demo, the tests and the notebooks share."""

from jaxinv.examples.dc import Example, dc_cube, dc_square

__all__ = ["Example", "dc_cube", "dc_square"]
