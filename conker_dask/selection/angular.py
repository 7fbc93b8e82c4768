"""The angular factor of smooth randoms, in the form that is quick to look up."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.selection.nz_regions import NzRegions
from conker_dask.selection.sky_pixels import PATCH_ORDER, Counts, centres, neighbours, pixelisation

EMPTY, FLAT, MIXED = range(3)


@dataclass(frozen=True, eq=False)
class Angular:
    """The weight and the region in every direction."""

    order: int
    patches: np.ndarray
    rows: np.ndarray  # of each patch of the sky in the tables; the last row is empty
    weight: np.ndarray
    region: np.ndarray
    texture: np.ndarray  # EMPTY, FLAT or MIXED around each pixel of every order up to the patches'

    @classmethod
    def of(cls, counts: Counts, regions: NzRegions, check: Callable[[np.ndarray], Any]) -> Angular:
        """`check` sees the directions that have weight and no region, which are left out."""
        order, patches, size = counts.order, counts.patches, counts.weights.shape[1]
        weight = np.zeros((len(patches) + 1, size), np.float32)
        weight[:-1] = counts.weights / np.abs(counts.weights).max()
        region = np.zeros(weight.shape, np.uint8)
        for part, vectors in centres(patches, size, order) if regions.map else ():
            found, values = regions.at(vectors).reshape(-1, size), weight[:-1][part]
            check(vectors[((found < 0) & (values != 0)).ravel()])
            values[found < 0] = 0
            region[:-1][part] = np.where(values != 0, found, 0)
        rows = np.full(12 * 4**order // size, len(patches), np.int32)
        rows[patches] = np.arange(len(patches))
        texture = _texture(_shared(weight)[rows] + 1j * _shared(region)[rows])
        return cls(order, patches, rows, weight, region, texture)

    def at(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixels, bits = pixelisation(self.order).vec2pix(vectors), self._bits
        index = self.rows.take(pixels >> bits).astype(np.intp) << bits | pixels & (2**bits - 1)
        return self.weight.take(index), self.region.take(index)

    @property
    def _bits(self) -> int:
        return 2 * max(self.order - PATCH_ORDER, 0)

    def around(self, vectors: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """EMPTY or FLAT if the sky is certainly so within `angle` of each vector, else MIXED."""
        top = min(self.order, PATCH_ORDER)
        # A pixel's neighbours make a ring that is nowhere thinner than 0.6 / Nside.
        order = np.minimum(np.frexp(0.6 / angle)[1] - 1, top)
        usable = np.maximum(order, 0)
        pixels = pixelisation(top).vec2pix(vectors) >> 2 * (top - usable)
        return np.where(order < 0, MIXED, self.texture.take(4 * (4**usable - 1) + pixels))

    def totals(self, regions: int) -> np.ndarray:
        """The integral of the weight over each region's solid angle."""
        sums = np.zeros(regions)
        for region in range(regions):
            sums[region] = self.weight.sum(dtype=float, where=self.region == region)
        return sums * math.pi / (3 * 4**self.order)

    def outline(self) -> tuple[np.ndarray, float]:
        """Directions, and an angle from them within which all weight lies."""
        top = min(self.order, PATCH_ORDER)
        return pixelisation(top).pix2vec(self.patches), 1.1 / 2**top

    def draw(self, count: int, shares: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray]:
        """Random directions and their regions; `shares` multiplies each region's weight."""
        odds = np.abs(self.weight).ravel() * shares.take(self.region.ravel())
        index = np.searchsorted(odds.cumsum(out=odds), rng.random(count) * odds[-1], side="right")
        row, inner = np.divmod(index, self.weight.shape[1])
        pixels = (self.patches[row] << self._bits | inner) * 4**8 + rng.integers(4**8, size=count)
        return pixelisation(self.order + 8).pix2vec(pixels), self.region.take(index)


def _shared(table: np.ndarray) -> np.ndarray:
    """The value that each row has throughout, or NaN."""
    return np.where((table == table[:, :1]).all(axis=1), table[:, 0], np.nan)


def _texture(values: np.ndarray) -> np.ndarray:
    levels = []
    for order in range(round(math.log(len(values) / 12, 4)), -1, -1):
        flat = (values[neighbours(order)] == values[:, None]).all(axis=1)
        levels.append(np.where(flat, np.where(values == 0, EMPTY, FLAT), MIXED))
        values = _shared(values.reshape(-1, 4))
    return np.concatenate(levels[::-1]).astype(np.int8)
