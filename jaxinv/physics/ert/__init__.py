"""Field resistivity and induced polarization, in 2.5-D and 3-D."""
