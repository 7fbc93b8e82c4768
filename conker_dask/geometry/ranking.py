"""Cells ranked by their smoothed density, and cut into quantiles of equal weight.

A cell's quantile must not depend on the tiles. So the smoothing is done in real space and in double
precision, where empty space stays exactly empty, and the cuts are exact, not estimated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

SIGMAS = 5
BINS = 2**16
BAND = 32  # outputs per matrix product


def gaussian_taps(sigma: float, steps: Sequence[float]) -> list[np.ndarray]:
    """Along each axis, on the same number of cells."""
    reach = math.ceil(SIGMAS * sigma / min(steps))
    return [np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / sigma) ** 2) for step in steps]


def contrast(n: np.ndarray, r: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """Smoothed N over smoothed R, without the margin that the taps take. Zero where R is."""
    inner = r[(slice(len(taps[0]) // 2, -(len(taps[0]) // 2)),) * 3]
    delta = np.zeros(inner.shape, np.float32)
    if inner.any():
        uniform = r.min() == r.max()
        below = float(r.max()) * math.prod(map(np.sum, taps)) if uniform else _smoothed(r, taps)
        np.divide(
            _smoothed(n, taps),
            below,
            out=delta,
            where=(inner != 0) & (below != 0),
            casting="unsafe",
        )
    return delta


def _smoothed(values: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """Each pass filters the first axis, by banded matrix products, and makes it the last."""
    for weights in taps:
        extra, rows = len(weights) - 1, values.reshape(len(values), -1)
        band = np.array([np.pad(weights, (at, BAND - 1 - at)) for at in range(BAND)]).T
        out = np.empty((rows.shape[1], len(rows) - extra))
        for start in range(0, out.shape[1], BAND):
            part = rows[start : start + BAND + extra].astype(float, copy=False)
            np.matmul(
                part.T, band[: len(part), : len(part) - extra], out=out[:, start : start + BAND]
            )
        values = out.reshape(*values.shape[1:], -1)
    return values


def _keys(bits: np.ndarray) -> np.ndarray:
    """The bits of float32 values as integers in the same order, and back."""
    return bits ^ ((bits >> 31) & np.int32(2**31 - 1))


def histogram(delta: np.ndarray, weight: np.ndarray, within: Sequence[int] = ()) -> np.ndarray:
    """The weight by the values' upper 16 bits, or by the lower 16 `within` each of those bins."""
    sums = np.zeros((len(within) or 1, BINS))
    rows = np.full(BINS, -1, np.int8)
    rows[list(within)] = range(len(within))
    for values, weights in zip(delta, weight, strict=True):
        keys, weights = _keys(values.ravel().view(np.int32)), weights.ravel()
        bins = (keys >> 16) + BINS // 2
        if len(within):
            (inside,) = (rows.take(bins) >= 0).nonzero()
            bins, weights = (
                rows[bins[inside]] * np.int32(BINS) + keys[inside] % BINS,
                weights[inside],
            )
        np.add.at(sums.ravel(), bins, weights.astype(float))
    return sums


@dataclass(frozen=True)
class Cuts:
    """Quantile q holds edges[q] <= delta < edges[q + 1], and `shares[q]` of the weight."""

    edges: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, weigh: Callable[..., np.ndarray], count: int) -> Cuts:
        """`weigh` adds up every tile's `histogram`. Tied cells go where most of them belong."""
        before = np.append(0, weigh()[0].cumsum())
        wanted = before[-1] * np.arange(1, count) / count
        coarse = (np.searchsorted(before, wanted, "right") - 1).clip(0, BINS - 1).tolist()
        within = sorted(set(coarse))
        fine, keys, below = weigh(within), [], []
        for target, at in zip(wanted, coarse, strict=True):
            weights = fine[within.index(at)]
            starts = before[at] + np.append(0, weights.cumsum())
            first = int(np.searchsorted(starts[:-1] + weights / 2, target))
            keys.append((at - BINS // 2) * BINS + first)
            below.append(starts[first])
        edges = _keys(np.array(keys, np.int32)).view(np.float32)
        shares = np.diff([0, *below, before[-1]]) / before[-1]
        return cls(np.array([-np.inf, *edges, np.inf], np.float32), shares)


def tracer(delta: np.ndarray, r: np.ndarray, low: float, high: float, share: float) -> np.ndarray:
    """R inside a quantile, scaled to the whole, less R."""
    values = np.multiply(r, (delta >= low) & (delta < high))
    values *= np.float32(1 / share)
    values -= r
    return values
