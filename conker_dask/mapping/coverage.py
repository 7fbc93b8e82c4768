"""Whether data and randoms cover the same sky and distances, judged on samples of both."""

from __future__ import annotations

import math

import numpy as np

from conker_dask.geometry.coordinates import to_sky

LEAST_ROWS = 1000
ROWS_PER_PIXEL = 25
TOLERATED = 0.02
TOLERATED_SHIFT = 0.1


def mismatches(data: np.ndarray, randoms: np.ndarray, unit: str) -> list[str]:
    """A sentence for each way in which two samples of (x, y, z, weight) disagree."""
    if min(data.shape[1], randoms.shape[1]) < LEAST_ROWS:
        return []
    found = [_on_sky(data[:3].T, randoms[:3].T), _in_distance(data, randoms, unit)]
    advice = " Give both the same cut, or the result will be biased."
    return [sentence + advice for sentence in found if sentence]


def _on_sky(data: np.ndarray, randoms: np.ndarray) -> str | None:
    from ducc0.healpix import Healpix_Base

    finest = 10
    sky = Healpix_Base(2**finest, "NEST")
    pixels = [sky.vec2pix(np.ascontiguousarray(v[v.any(axis=1)])) for v in (data, randoms)]
    shares = [_share_outside(a, b, finest) for a, b in (pixels, pixels[::-1])]
    if max(shares) <= TOLERATED:
        return None
    return (
        f"The footprints disagree: {shares[1]:.0%} of the randoms lie where there is no data, "
        f"and {shares[0]:.0%} of the data where there are no randoms."
    )


def _share_outside(pixels: np.ndarray, others: np.ndarray, levels: int) -> float:
    """The share of `pixels` that `others` miss, at the finest scale that they fill well."""
    for level in range(levels + 1):
        filled = np.unique(others >> 2 * level)
        if len(others) >= ROWS_PER_PIXEL * len(filled):
            break
    return float(np.isin(pixels >> 2 * level, filled, invert=True).mean())


def _in_distance(data: np.ndarray, randoms: np.ndarray, unit: str) -> str | None:
    a, b = (np.sort(to_sky(*sample[:3])[2]) for sample in (data, randoms))
    outside = max(np.mean((p < q[0]) | (p > q[-1])) for p, q in ((a, b), (b, a)))
    if outside > TOLERATED:
        return (
            f"The ranges of redshift or distance disagree: the data lie at {a[0]:.0f} to "
            f"{a[-1]:.0f} {unit} and the randoms at {b[0]:.0f} to {b[-1]:.0f}, so {outside:.0%} "
            "of one miss the other."
        )
    marks = a[:: max(1, len(a) // 200)]
    shift = np.abs(_share_below(data, marks) - _share_below(randoms, marks)).max()
    if shift > TOLERATED_SHIFT + 2 / math.sqrt(min(len(a), len(b))):
        return (
            "The distributions in redshift or distance disagree: the shares of the data's and the "
            f"randoms' weight within a given distance differ by up to {shift:.0%}."
        )
    return None


def _share_below(sample: np.ndarray, marks: np.ndarray) -> np.ndarray:
    bins = np.searchsorted(marks, np.linalg.norm(sample[:3], axis=0))
    weights = np.bincount(bins, np.abs(sample[3]), len(marks) + 1).cumsum()
    return weights[:-1] / weights[-1]
