"""The radial factor of smooth randoms, from a catalog's distances or from an n(z) table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conker_dask.digests import digest
from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import Distances
from conker_dask.selection.cuts import Cut

STEPS_PER_CELL = 16
STEPS_PER_BIN = 8


def shell_volumes(steps: int) -> np.ndarray:
    """Per steradian, of the shells from 0 outwards that are one step thick."""
    return np.diff(np.arange(steps + 1.0) ** 3) / 3


def binned_density(counts: np.ndarray) -> np.ndarray:
    """Weight per volume on (region, step), in bins that end where each region's objects do."""
    volumes, density = shell_volumes(counts.shape[1]), np.zeros(counts.shape)
    for target, row in zip(density, counts, strict=True):
        if len(filled := np.flatnonzero(row)):
            start, stop = filled[0], filled[-1] + 1
            bins = max(1, round((stop - start) / STEPS_PER_BIN))
            edges = np.linspace(start, stop, bins + 1).round().astype(int)
            weight, volume = (np.add.reduceat(v[:stop], edges[:-1]) for v in (row, volumes))
            target[start:stop] = np.repeat(weight / volume, np.diff(edges))
    return density


@dataclass(frozen=True, eq=False)
class RedshiftTable:
    """n(z) for each region: constant in bins if there are edges, else linear between rows."""

    label: str
    redshift: np.ndarray  # of each row, or its bin's lower edge
    upper: np.ndarray | None
    values: np.ndarray  # on (column, row)
    per_redshift: bool  # dN/dz, as against a comoving density
    cut: Cut

    def fingerprint(self) -> str:
        return digest(
            self.redshift, self.upper, self.values, self.per_redshift, self.cut.identity()
        )

    def density(self, distances: Distances, step: float) -> np.ndarray:
        """Weight per volume on (column, step)."""
        last = (self.redshift if self.upper is None else self.upper)[-1]
        nodes = np.linspace(0, last, 2**14)
        reach = distances(nodes)
        edges = np.arange(int(reach[-1] / step) + 2) * step
        z = np.interp(edges[:-1] + step / 2, reach, nodes, right=np.inf)
        if self.upper is None:
            values = np.array([np.interp(z, self.redshift, v, 0, 0) for v in self.values])
        else:
            row = np.searchsorted(self.redshift, z, side="right") - 1
            values = self.values[:, row] * ((row >= 0) & (z < self.upper[row]))
        if self.per_redshift:
            values *= np.diff(np.interp(edges, reach, nodes)) / shell_volumes(len(z))
        values *= self.cut(redshift=z)
        if not values.any():
            within = "".join(f" where {text}" for text in self.cut.identity())
            raise ConkerError(f"{self.label}: n(z) is nowhere above zero{within}. Check the table.")
        return values
