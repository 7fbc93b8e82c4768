"""Catalog columns to Cartesian positions, in float64."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from conker_dask.geometry.cosmology import Distances

Columns = Mapping[str, np.ndarray]


def cos_sin(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the half-angle tangent, which is several times faster than a sine and a cosine."""
    t = degrees * (np.pi / 360)
    np.tan(t, out=t)
    square = t * t
    scale = 1 / (1 + square)
    np.subtract(1, square, out=square)
    square *= scale
    t *= scale
    t += t
    return square, t


def from_sky(ra: np.ndarray, dec: np.ndarray, distance: np.ndarray) -> list[np.ndarray]:
    """X = r cos(dec) cos(ra), Y = r cos(dec) sin(ra), Z = r sin(dec); angles in degrees."""
    across, z = cos_sin(dec)
    x, y = cos_sin(ra)
    across *= distance
    x *= across
    y *= across
    z *= distance
    return [x, y, z]


def to_sky(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    """RA in [0, 360), Dec, and distance."""
    across = np.hypot(x, y)
    ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, across))
    return [ra, dec, np.hypot(across, z)]


def cartesian(columns: Columns, distances: Distances | None) -> list[np.ndarray]:
    """Positions from whichever columns the catalog has."""
    if "x" in columns:
        return [columns["x"], columns["y"], columns["z"]]
    if "distance" in columns:
        return from_sky(columns["ra"], columns["dec"], columns["distance"])
    assert distances is not None
    return from_sky(columns["ra"], columns["dec"], distances(columns["redshift"]))
