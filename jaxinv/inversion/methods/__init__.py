"""Inversion methods, one a file."""
