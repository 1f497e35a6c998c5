"""Resistivity along a profile, in 2.5-D."""
