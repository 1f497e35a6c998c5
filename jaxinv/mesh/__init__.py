"""Grids, and interpolation and discretization on them."""
