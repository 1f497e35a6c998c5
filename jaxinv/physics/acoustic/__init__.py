"""Acoustic waves in the frequency domain."""
