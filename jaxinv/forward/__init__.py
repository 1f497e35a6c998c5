"""The forward model of any linear PDE, and its derivatives."""
