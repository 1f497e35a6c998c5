"""Mixes of sources."""
