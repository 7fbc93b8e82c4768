"""Sums over pairs for every radius at once, from one map of lags and no inverse transform."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.convolution.chunks import value_range
from conker_dask.convolution.passes import Patch, along_yz, folded_powers
from conker_dask.convolution.transforms import ROUND_OFF, Spectrum, patch_of, squared_length, waves
from conker_dask.geometry.grid import Shape
from conker_dask.geometry.harmonics import Harmonic, evaluate
from conker_dask.geometry.kernels import Kernel, mirrors
from conker_dask.geometry.padding import Frame
from conker_dask.runtime.blas import single_threaded_blas


@dataclass(frozen=True)
class Weights:
    """The centres of a tile, as a patch per plane. `axes` are the tile's coordinates."""

    patches: list[Patch]
    axes: list[np.ndarray]
    scale: float
    length: float

    @classmethod
    def of(cls, tile: np.ndarray, axes: Sequence[np.ndarray]) -> Weights:
        low, high = value_range(tile)
        patches: list[Patch] = []
        squares = 0.0
        with single_threaded_blas():
            for x, plane in enumerate(np.asarray(tile, np.float32)):
                if patch := patch_of(x, plane):
                    patches.append(patch)
                    squares += squared_length(plane)
        return cls(patches, [a.astype(np.float32) for a in axes], max(high, -low), squares**0.5)

    def __sizeof__(self) -> int:
        return 4 * math.prod(map(len, self.axes))

    def seen(self, sight: Harmonic | None, corner: Shape = (0, 0, 0)) -> Iterator[Patch]:
        """Over `scale`, times the harmonic in the direction of each centre, and from `corner`."""
        xs, ys, zs = self.axes
        for x, y, z, patch in self.patches:
            values = patch * np.float32(1 / self.scale)
            if sight:
                ny, nz = patch.shape
                values *= evaluate(sight, xs[x], ys[y : y + ny, None], zs[z : z + nz])
            yield x + corner[0], y + corner[1], z + corner[2], values


def lag_map(
    spectrum: Spectrum, centres: Weights, sight: Harmonic | None, odd: Sequence[bool]
) -> np.ndarray:
    """sum_x centres(x) field(x + d) on an octant, with each d's mirror images, signed if `odd`."""
    frame, values = spectrum.frame, spectrum.values
    if values is None or not centres.scale:
        parts = centres.seen(sight) if spectrum.constant and not any(odd) else ()
        weight = spectrum.constant * centres.scale * sum(p.sum(dtype=float) for *_, p in parts)
        return weight * np.einsum("i,j,k", *(mirrors(n + 1) for n in frame.reach))
    with spectrum.pool.borrow(values.size) as other, single_threaded_blas():
        corner = tuple(side.start for side in frame.tile)
        along_yz(centres.seen(sight, corner), frame.shape, other)
        lags = _lags(folded_powers(values, other, frame.shape, odd), frame, odd) * centres.scale
    if spectrum.norms[1] and not sight:
        lags[np.abs(lags) <= ROUND_OFF * spectrum.norms[1] * centres.length] = 0
    return lags


def pair_sums(lags: np.ndarray, kernels: Sequence[Kernel]) -> np.ndarray:
    """sum_x centres(x) W(x) for each kernel."""
    with single_threaded_blas():
        octants = (kernel.octant(tuple(n - 1 for n in lags.shape)) for kernel in kernels)
        return np.array([np.sum(k * lags[tuple(map(slice, k.shape))]) for k in octants])


def _lags(powers: Iterable[np.ndarray], frame: Frame, odd: Sequence[bool]) -> np.ndarray:
    """The cross-correlation on an octant, from the `folded_powers`."""
    octant = tuple(most + 1 for most in frame.reach)
    to_x, to_y, to_z = waves(frame.shape, octant, odd)
    to_y.reshape(-1, octant[1])[1 : (frame.shape[1] + 1) // 2] *= 2  # -ky is not stored
    from_z, lags = to_z.T.astype(np.float32), np.zeros((octant[2], octant[0], octant[1]))
    for power, group in zip(powers, to_y, strict=True):
        along_z = np.dot(from_z, power.reshape(len(power), -1)).reshape(-1, *power.shape[1:])
        lags += to_x.T @ along_z @ group
    return lags.transpose(1, 2, 0)
