"""Smooth randoms, from a footprint and n(z)."""
