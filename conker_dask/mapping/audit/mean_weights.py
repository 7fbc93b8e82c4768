"""The mean weight changes with distance alike in data and randoms, or brings the two closer."""

from __future__ import annotations

import numpy as np

from conker_dask.mapping.audit.evidence import View, patches, ranks

BINS = 8
TOLERATED = 0.03  # the root mean square of the ratio; xi2 gains its square
SIGMAS = 3.5  # for the root mean square over the bins, so far beyond chance


def ratio_range(data: View, randoms: View) -> float:
    """The factor by which the ratio of mean weights changes with distance; 0 if harmless."""
    views = data, randoms
    cells = [
        BINS * patch + ranks(view.along, randoms.along, BINS)
        for view, patch in zip(views, patches(data.across, randoms.across), strict=True)
    ]
    # On (data or randoms, rows or weight, patch, bin).
    tables = np.array(
        [
            [np.bincount(cell, w, 16 * BINS).reshape(16, BINS) for w in (None, view.weight)]
            for cell, view in zip(cells, views, strict=True)
        ]
    )
    whole = tables.sum(axis=2, keepdims=True)
    # The whole sample, and then without each patch in turn: weights may be clustered too.
    sums = np.concatenate([whole, whole - tables], axis=2)
    sums = sums[..., (sums > 0).all(axis=(0, 1, 2))]
    if sums.shape[-1] < 2:
        return 0.0
    ratios = np.log(sums[0] / sums[1])
    counted, weighted = ratios - ratios.mean(axis=-1, keepdims=True)
    ratio = weighted - counted
    noise = np.sqrt(15 * ratio[1:].var(axis=0).mean())
    if ratio[0].std() < max(TOLERATED, SIGMAS * noise) or weighted[0].std() < counted[0].std():
        return 0.0
    return float(np.exp(np.ptp(ratio[0])))
