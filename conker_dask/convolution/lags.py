"""Sums over pairs for every radius at once, from one map of lags and no inverse transform."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from conker_dask.convolution.chunks import value_range
from conker_dask.convolution.transforms import ROUND_OFF, Spectrum, forward, waves
from conker_dask.geometry.kernels import Kernel, mirrors
from conker_dask.runtime.blas import single_threaded_blas


def lag_map(spectrum: Spectrum, centres: np.ndarray, odd: Sequence[bool]) -> np.ndarray:
    """sum_x centres(x) field(x + d) on an octant, with each d's mirror images, signed if `odd`."""
    low, high = value_range(centres)
    frame, scale = spectrum.frame, max(high, -low)
    if spectrum.values is None or not scale:
        weight = spectrum.constant and spectrum.constant * centres.sum(dtype=np.float64)
        return weight * (not any(odd)) * np.einsum("i,j,k", *(mirrors(n + 1) for n in frame.reach))
    corner = tuple(side.start for side in frame.tile)
    other = forward(frame, [corner], centres, slots=spectrum.slots, clean=any(spectrum.norms))
    with single_threaded_blas():
        lags = _lags(spectrum.values, other, scale, odd) * scale
    lags[np.abs(lags) <= ROUND_OFF * spectrum.norms[1] * other.norms[1]] = 0
    return lags


def pair_sums(lags: np.ndarray, kernels: Sequence[Kernel]) -> np.ndarray:
    """sum_x centres(x) W(x) for each kernel."""
    with single_threaded_blas():
        octants = (kernel.octant(tuple(n - 1 for n in lags.shape)) for kernel in kernels)
        return np.array([np.sum(k * lags[tuple(map(slice, k.shape))]) for k in octants])


def _lags(values: np.ndarray, other: Spectrum, scale: float, odd: Sequence[bool]) -> np.ndarray:
    """The cross-correlation over `scale`, summed with signs over each offset's mirror images."""
    (nx, ny, nz), reach = other.frame.shape, other.frame.reach
    to_x, to_y, to_z = (
        waves(n, count, most + 1, sine)
        for n, count, most, sine in zip(
            (nx, ny, nz), (nx, ny, nz // 2 + 1), reach, odd, strict=True
        )
    )
    if other.values is None:  # uniform centres: only the mean of the field matters
        mean = float(values[0, 0, 0].real) * other.constant / scale
        return mean * np.einsum("i,j,k->ijk", to_x[0], to_y[0], to_z[0])
    to_y *= (-1) ** (sum(odd) // 2) / (nx * ny * nz)
    to_z[1 : (nz + 1) // 2] *= 2  # the half of the spectrum that is not stored
    to_z = np.repeat(to_z, 2, axis=0).astype(np.float32)
    lags = np.empty((ny, reach[0] + 1, reach[2] + 1))
    planes = zip(lags, values.view(np.float32), other.values.view(np.float32), strict=True)
    for plane, field, product in planes:
        product *= np.float32(1 / scale)
        product *= field
        np.matmul(to_x.T, product @ to_z, out=plane)
    return np.tensordot(to_y, lags, (0, 0)).transpose(1, 0, 2)
