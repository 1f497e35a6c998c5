"""Stencils, sparse matrices, linear maps and devices."""
