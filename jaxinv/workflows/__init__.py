"""Whole tasks that join a physics to an inversion."""
