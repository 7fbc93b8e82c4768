"""The sampled rows of data and randoms, as seen from the observer or along an axis."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.geometry.coordinates import to_sky
from conker_dask.geometry.cosmology import MAX_REDSHIFT, Cosmology
from conker_dask.outputs.conventions import cosmology_in

PIXELS = 1200
DEPTH_BINS = 40


@dataclass(frozen=True)
class View:
    """Each role's share of weight, in two coordinates across the view and one along it."""

    on_sky: bool
    labels: tuple[str, str, str]
    edges: tuple[np.ndarray, ...]
    across: dict[str, np.ndarray]  # per unit area, with a mean of 1 where anything lies
    along: dict[str, np.ndarray]  # per unit of the coordinate

    @classmethod
    def of(
        cls, samples: Mapping[str, np.ndarray], attrs: Mapping[str, Any], unit: str, model: Any
    ) -> View:
        """`samples` are rows (x, y, z, weight), and `model` the astropy cosmology if any."""
        points = np.hstack(list(samples.values()), dtype=np.float32)
        coords, labels = list(points[:3]), (f"X [{unit}]", f"Y [{unit}]", f"Z [{unit}]")
        if on_sky := _kind(attrs) != "cartesian":  # angles put the observer at the origin
            ra, dec, distance = to_sky(*points[:3])
            z = redshifts(distance, attrs, model) if _kind(attrs) == "redshift" else None
            coords = [unwrapped(ra), dec, distance if z is None else z]
            labels = ("RA [deg]", "Dec [deg]", f"distance [{unit}]" if z is None else "redshift")
        elif "box_size" in attrs:
            coords = list(points[:3] % np.reshape(attrs["box_size"], (-1, 1)))
        ranges = [_range(values) for values in coords]
        aspect = np.clip(np.ptp(ranges[0]) / np.ptp(ranges[1]), 0.25, 4)
        pixels = np.clip(min(s.shape[1] for s in samples.values()) / 20, 16, PIXELS)
        bins = round((pixels * aspect) ** 0.5), round((pixels / aspect) ** 0.5), DEPTH_BINS
        edges = tuple(np.linspace(*ends, n + 1) for ends, n in zip(ranges, bins, strict=True))
        area = np.diff(np.sin(np.radians(edges[1])))[:, None] if on_sky else 1.0
        across, along, start = {}, {}, 0
        for role, sample in samples.items():
            own = slice(start, start := start + sample.shape[1])
            share = sample[3] / (sample[3].sum() or 1.0)
            x, y, depth = (values[own] for values in coords)
            across[role] = np.histogram2d(y, x, edges[1::-1], weights=share)[0] / area
            along[role] = np.histogram(depth, edges[2], weights=share)[0] / np.diff(edges[2])
        covered = np.any([image != 0 for image in across.values()], axis=0)
        mean = float(next(iter(across.values())).sum()) / max(covered.sum(), 1) or 1.0
        across = {role: np.where(covered, image / mean, np.nan) for role, image in across.items()}
        return cls(on_sky, labels, edges, across, along)


def _kind(attrs: Mapping[str, Any]) -> str:
    described = attrs.get("data_catalog") or attrs.get("randoms_catalog") or "{}"
    return json.loads(described).get("kind", "cartesian")


def unwrapped(ra: np.ndarray) -> np.ndarray:
    """RA with its cut in the widest gap, so that a survey across RA = 0 stays in one piece."""
    degrees = np.flatnonzero(np.bincount(ra.astype(int) % 360))
    gaps = np.diff(degrees, prepend=degrees[-1] - 360)
    start = degrees[gaps.argmax()]
    return np.where(ra >= start, ra - 360, ra) if gaps.argmax() else ra


def redshifts(distance: np.ndarray, attrs: Mapping[str, Any], model: Any) -> np.ndarray | None:
    """The inverse of the run's distances; None if it used an astropy cosmology that is not here."""
    name, parameters = cosmology_in(attrs)
    if model is None and (name or not parameters):
        return None
    cosmology = Cosmology(**parameters) if model is None else Cosmology(model=model)
    z = np.geomspace(1, 1 + MAX_REDSHIFT, 1024) - 1
    return np.interp(distance, cosmology.distances()(z), z)


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    flat = high - low <= 1e-5 * abs(high)
    return (low - 1e-3 * abs(low) - 1e-3, high + 1e-3) if flat else (low, high)
