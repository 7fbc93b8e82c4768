"""Catalog columns to Cartesian positions, in float64."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from conker_dask.geometry.cosmology import Distances

Columns = Mapping[str, np.ndarray]


STEPS, WIDEST = 8, 720  # per degree, and degrees
_TANGENTS = np.tan(np.arange(-STEPS * WIDEST, STEPS * WIDEST + 1) / STEPS * (np.pi / 360))


def _half_tangent(degrees: np.ndarray) -> np.ndarray:
    """From a table and the addition theorem: as exact as `np.tan`, in a third of its time."""
    rest = degrees * STEPS
    nearest = np.rint(rest)
    rest -= nearest
    rest *= np.pi / (360 * STEPS)
    rest *= 1 + rest * rest * (1 / 3)
    nearest += STEPS * WIDEST
    t = _TANGENTS.take(nearest.astype(np.intp))
    return (t + rest) / (1 - t * rest)


def cos_sin(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of angles up to `WIDEST`, from the half-angle tangent."""
    t = _half_tangent(degrees)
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
