"""Weight on NESTED HEALPix pixels smaller than a cell, from rows or from a footprint."""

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
BYTES_PER_PIXEL = 32  # of the tables and their temporaries, at the peak
BYTES_KEPT = 5  # per pixel, while the cells are integrated


def pixelisation(order: int) -> Any:
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(2**order, "NEST")


def order_for(far: float, cell_size: float) -> int:
    nside = math.sqrt(math.pi / 3) * far / (PIXEL_IN_CELLS * cell_size)
    return min(max(math.ceil(math.log2(max(nside, 1))), 3), MAX_ORDER)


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


def centres(patches: np.ndarray, size: int, order: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A few patches at a time, and the directions of the `size` pixels of `order` in each."""
    step = max(1, BATCH // size)
    for start in range(0, len(patches), step):
        rows = slice(start, start + step)
        pixels = patches[rows, None] * size + np.arange(size)
        yield rows, pixelisation(order).pix2vec(pixels.ravel())


def pixels_near(vectors: np.ndarray, order: int) -> int:
    """About how many pixels the tables get for a catalog of which `vectors` are a sample."""
    coarse = min(order, 5)  # so coarse that the sample misses hardly any
    return len(np.unique(pixelisation(coarse).vec2pix(vectors))) * 4 ** (order - coarse)


def solid_angle(vectors: np.ndarray) -> float:
    """The sky that a sample covers, from how often two of its directions share a pixel."""
    pixels = pixelisation(MAX_ORDER).vec2pix(vectors)
    for order in range(MAX_ORDER, -1, -1):
        counts = np.unique(pixels >> 2 * (MAX_ORDER - order), return_counts=True)[1]
        if (pairs := counts @ (counts - 1)) >= len(vectors):
            return math.pi / (3 * 4**order) * len(vectors) * (len(vectors) - 1) / pairs
    return 4 * math.pi


def resample(footprint: SkyMap, cut: Cut, order: int, approve: Callable[[int], Any]) -> Counts:
    """The mean completeness, within the cut, in each pixel of `order`.

    `approve` is told the number of pixels before they are made.
    """
    if (bad := (footprint.values < 0) | np.isinf(footprint.values)).any():
        raise ConkerError(
            f"{footprint.label}: {bad.sum():,} pixels hold values such as "
            f"{footprint.values[bad][0]:g}; a completeness is finite and not negative.\n"
            "Set pixels outside the survey to 0 or UNSEEN."
        )
    own = (footprint.nside - 1).bit_length()
    patches, size = _patches_near(footprint, own, min(order, PATCH_ORDER)), _patch_size(order)
    approve(len(patches) * size)
    finer = max(own - order, 0)
    weights = np.empty((len(patches), size), np.float32)
    for rows, vectors in centres(patches, size * 4**finer, order + finer):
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
    touched |= touched[neighbours(coarse)].any(axis=1)
    return np.flatnonzero(touched.repeat(4 ** (order - coarse)))


def neighbours(order: int) -> np.ndarray:
    pixels = np.arange(12 * 4**order)
    around = pixelisation(order).neighbors(pixels)
    return np.where(around < 0, pixels[:, None], around)
