"""Sums over pairs for every radius at once, from one map of lags and no inverse transform."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.fft import c2c

from conker_dask.convolution.chunks import span, value_range
from conker_dask.convolution.transforms import (
    ROUND_OFF,
    Patch,
    Spectrum,
    along_yz,
    squared_length,
    waves,
)
from conker_dask.geometry.grid import Shape
from conker_dask.geometry.harmonics import Harmonic, evaluate
from conker_dask.geometry.kernels import Kernel, mirrors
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
                held = plane != 0
                if rows := span(held.any(axis=1)):
                    columns, squares = span(held.any(axis=0)), squares + squared_length(plane)
                    part = plane[rows.start : rows.stop, columns.start : columns.stop]
                    patches.append((x, rows.start, columns.start, part))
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
    with spectrum.pool.borrow(2 * values.size) as buffer, single_threaded_blas():
        other = buffer.view(np.complex64).reshape(values.shape)
        along_yz(centres.seen(sight, tuple(s.start for s in frame.tile)), frame.shape[2], other)
        lags = _lags(spectrum, other, odd) * centres.scale
    if spectrum.norms[1] and not sight:
        lags[np.abs(lags) <= ROUND_OFF * spectrum.norms[1] * centres.length] = 0
    return lags


def pair_sums(lags: np.ndarray, kernels: Sequence[Kernel]) -> np.ndarray:
    """sum_x centres(x) W(x) for each kernel."""
    with single_threaded_blas():
        octants = (kernel.octant(tuple(n - 1 for n in lags.shape)) for kernel in kernels)
        return np.array([np.sum(k * lags[tuple(map(slice, k.shape))]) for k in octants])


def _lags(spectrum: Spectrum, other: np.ndarray, odd: Sequence[bool]) -> np.ndarray:
    """The cross-correlation with `other`, which is still to be transformed along X."""
    (nx, ny, nz), reach, values = spectrum.frame.shape, spectrum.frame.reach, spectrum.values
    assert values is not None
    to_x, to_y, to_z = (
        waves(n, n // 2 + 1, most + 1, sine)
        for n, most, sine in zip((nx, ny, nz), reach, odd, strict=True)
    )
    to_y *= (-1) ** (sum(odd) // 2) / (nx * ny * nz)
    to_z[1 : (nz + 1) // 2] *= 2  # the half of the spectrum that is not stored
    to_z = np.repeat(to_z, 2, axis=0).astype(np.float32)
    fold_x, fold_y = (np.subtract if sine else np.add for sine in odd[:2])

    def product(ky: int) -> np.ndarray:
        plane = c2c(other[ky], axes=(0,), out=other[ky]).view(np.float32)
        return np.multiply(plane, values[ky].view(np.float32), out=plane)

    lags = np.empty((len(to_y), reach[0] + 1, reach[2] + 1))
    for ky, lag in enumerate(lags):  # k and -k meet the same wave, but for its sign
        plane = product(ky)
        if 0 < 2 * ky < ny:
            fold_y(plane, product(ny - ky), out=plane)
        paired = plane[1 : (nx + 1) // 2]
        fold_x(paired, plane[: nx // 2 : -1], out=paired)
        np.matmul(to_x.T, plane[: len(to_x)] @ to_z, out=lag)
    return np.tensordot(to_y, lags, (0, 0)).transpose(1, 0, 2)
