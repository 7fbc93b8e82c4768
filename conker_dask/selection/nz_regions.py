"""The parts of the sky that each have their own n(z)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import to_sky
from conker_dask.inputs.maps.healpix import SkyMap


@dataclass(frozen=True, eq=False)
class NzRegions:
    """Parts of the sky, numbered from 0 in the order of their labels. No map: one region."""

    map: SkyMap | None
    labels: np.ndarray

    @classmethod
    def of(cls, labelled: SkyMap | None) -> NzRegions:
        if labelled is None:
            return cls(None, np.zeros(1))
        labels = np.unique(labelled.values[labelled.values >= 0])
        if not 1 <= len(labels) <= 255 or (labels % 1).any():
            raise ConkerError(
                f"{labelled.label} has {len(labels):,} different labels; --nz-regions takes up to "
                "255 whole numbers, with -1 where there is no region."
            )
        return cls(labelled, labels)

    def __len__(self) -> int:
        return len(self.labels)

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """The region of each vector, or -1."""
        if self.map is None:
            return np.zeros(len(vectors), np.intp)
        values = self.map.at(*vectors.T)
        return np.where(values >= 0, np.searchsorted(self.labels, values), -1)

    def require(self, vectors: np.ndarray, whose: str) -> np.ndarray:
        found = self.at(vectors)
        if self.map and (found < 0).any():
            ra, dec, _ = to_sky(*vectors[found.argmin()])
            raise ConkerError(
                f"{self.map.label} has no region at RA {ra:.3f}, Dec {dec:.3f}, which {whose} "
                "covers.\nExtend the regions of --nz-regions over the whole survey."
            )
        return found
