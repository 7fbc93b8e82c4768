"""Grids, shells, harmonics and distances, in plain NumPy."""
