"""The angular factor of smooth randoms, on NESTED HEALPix pixels smaller than a cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.geometry.coordinates import to_sky
from conker_dask.inputs.maps.healpix import SkyMap
from conker_dask.selection.cuts import Cut

PATCH_ORDER, MAX_ORDER = 7, 15
PIXEL_IN_CELLS = 0.75  # at most, at the far end of the survey
BATCH = 2**18
EMPTY, FLAT, MIXED = range(3)


def pixelisation(order: int) -> Any:
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(2**order, "NEST")


def order_for(far: float, cell_size: float) -> int:
    nside = math.sqrt(math.pi / 3) * far / (PIXEL_IN_CELLS * cell_size)
    return min(max(math.ceil(math.log2(max(nside, 1))), 3), MAX_ORDER)


@dataclass(frozen=True, eq=False)
class Regions:
    """Parts of the sky, numbered from 0 in the order of their labels. No map: one region."""

    map: SkyMap | None
    labels: np.ndarray

    @classmethod
    def of(cls, labelled: SkyMap | None) -> Regions:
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


@dataclass(frozen=True, eq=False)
class Counts:
    """Weight per pixel, kept for the patches (coarse pixels) that hold any."""

    order: int
    patches: np.ndarray
    weights: np.ndarray  # on (patch, pixel in it)

    @classmethod
    def of(cls, vectors: np.ndarray, weights: np.ndarray, order: int) -> Counts:
        size = _patch_size(order)
        patch, inner = np.divmod(pixelisation(order).vec2pix(vectors), size)
        used = np.bincount(patch) > 0
        rows = (used.cumsum() - 1)[patch]
        sums = np.bincount(rows * size + inner, weights, used.sum() * size)
        return cls(order, np.flatnonzero(used), sums.reshape(-1, size))

    def __add__(self, other: Counts) -> Counts:
        patches = np.union1d(self.patches, other.patches)
        weights = np.zeros((len(patches), self.weights.shape[1]))
        for part in (self, other):
            weights[np.searchsorted(patches, part.patches)] += part.weights
        return Counts(self.order, patches, weights)


def _patch_size(order: int) -> int:
    return 4 ** max(order - PATCH_ORDER, 0)


def _centres(patches: np.ndarray, size: int, order: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A few patches at a time, and the directions of the `size` pixels of `order` in each."""
    step = max(1, BATCH // size)
    for start in range(0, len(patches), step):
        rows = slice(start, start + step)
        pixels = patches[rows, None] * size + np.arange(size)
        yield rows, pixelisation(order).pix2vec(pixels.ravel())


def resample(footprint: SkyMap, cut: Cut, order: int) -> Counts:
    """The mean completeness, within the cut, in each pixel of `order`."""
    if (bad := (footprint.values < 0) | np.isinf(footprint.values)).any():
        raise ConkerError(
            f"{footprint.label}: {bad.sum():,} pixels hold values such as "
            f"{footprint.values[bad][0]:g}; a completeness is finite and not negative.\n"
            "Set pixels outside the survey to 0 or UNSEEN."
        )
    own = (footprint.nside - 1).bit_length()
    patches, size = _patches_near(footprint, own, min(order, PATCH_ORDER)), _patch_size(order)
    finer = max(own - order, 0)
    weights = np.empty((len(patches), size), np.float32)
    for rows, vectors in _centres(patches, size * 4**finer, order + finer):
        values = np.nan_to_num(footprint.at(*vectors.T))
        if cut.conditions:
            ra, dec, _ = to_sky(*vectors.T)
            values *= cut(ra=ra, dec=dec)
        weights[rows] = values.reshape(-1, size, 4**finer).mean(axis=2)
    used = weights.any(axis=1)
    if not used.any():
        within = "".join(f" where {text}" for text in cut.identity())
        raise ConkerError(
            f"{footprint.label} has no pixel above zero{within}. Check the footprint."
        )
    return Counts(order, patches[used], weights[used])


def _patches_near(footprint: SkyMap, own: int, order: int) -> np.ndarray:
    coarse = min(max(own - 1, 0), order)
    base, touched = pixelisation(coarse), np.zeros(12 * 4**coarse, bool)
    for start in range(0, len(footprint.values), BATCH):
        rows = start + np.flatnonzero(footprint.values[start : start + BATCH] > 0)
        if len(rows):
            touched[base.vec2pix(footprint.directions(rows).T)] = True
    touched |= touched[_neighbours(coarse)].any(axis=1)
    return np.flatnonzero(touched.repeat(4 ** (order - coarse)))


def _neighbours(order: int) -> np.ndarray:
    pixels = np.arange(12 * 4**order)
    around = pixelisation(order).neighbors(pixels)
    return np.where(around < 0, pixels[:, None], around)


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
    def of(cls, counts: Counts, regions: Regions, check: Callable[[np.ndarray], Any]) -> Angular:
        """`check` sees the directions that have weight and no region, which are left out."""
        order, patches, size = counts.order, counts.patches, counts.weights.shape[1]
        weight = np.zeros((len(patches) + 1, size), np.float32)
        weight[:-1] = counts.weights / np.abs(counts.weights).max()
        region = np.zeros(weight.shape, np.uint8)
        for part, vectors in _centres(patches, size, order) if regions.map else ():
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
        flat = (values[_neighbours(order)] == values[:, None]).all(axis=1)
        levels.append(np.where(flat, np.where(values == 0, EMPTY, FLAT), MIXED))
        values = _shared(values.reshape(-1, 4))
    return np.concatenate(levels[::-1]).astype(np.int8)
