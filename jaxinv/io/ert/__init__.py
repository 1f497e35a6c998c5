"""Resistivity profiles. docs/ert-formats.md describes the formats."""
