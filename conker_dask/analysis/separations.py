"""The true separations of the pairs that each shell counts, pair by pair."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.shells import Shells

BINS_PER_CELL = 10
BLOCK_PAIRS = 1_000_000
SLACK = 3**0.5
"""Two points are at most this many cells nearer, or farther, than the centres of their cells."""


@dataclass(frozen=True)
class Separations:
    """Lengths are in cells. Each pair counts with the absolute weight that the kernel gives it."""

    edges: np.ndarray
    pairs: np.ndarray  # on (shell, bin)
    mean: np.ndarray
    rms: np.ndarray


def true_separations(points: np.ndarray, shells: Shells, period: np.ndarray | None) -> Separations:
    """`points` are on (point, axis), in cells; within [0, period) if the box is periodic."""
    bins = int(np.ceil((shells.halo + 1 + SLACK) * BINS_PER_CELL))
    pairs, moments = np.zeros((len(shells), bins)), np.zeros((len(shells), 3))
    for offset, separation in _pairs(points, bins / BINS_PER_CELL, period):
        for shell, profile in enumerate(shells.profiles):
            weights = profile.weights(*offset)
            inside = np.flatnonzero(weights)
            weight, s = np.abs(weights[inside].astype(float)), separation[inside]
            index = np.minimum((s * BINS_PER_CELL).astype(int), bins - 1)
            pairs[shell] += np.bincount(index, weight, bins)
            moments[shell] += weight.sum(), (weight * s).sum(), (weight * s * s).sum()
    with np.errstate(invalid="ignore"):
        mean, square = moments[:, 1:].T / moments[:, 0]
    rms = np.sqrt(np.maximum(square - mean**2, 0))
    return Separations(np.arange(bins + 1) / BINS_PER_CELL, pairs, mean, rms)


def _pairs(
    points: np.ndarray, reach: float, period: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the pairs within `reach`: their absolute cell offsets, and their separations."""
    from scipy.spatial import KDTree

    tree = KDTree(points, boxsize=period)
    cells = np.floor(points).astype(np.int32).T.copy()
    running = tree.query_ball_point(points, reach, return_length=True).cumsum()
    cuts = np.flatnonzero(np.diff(running // BLOCK_PAIRS)) + 1
    for rows in np.split(np.arange(len(points)), cuts):
        block = KDTree(points[rows], boxsize=period)
        found = block.sparse_distance_matrix(tree, reach, output_type="ndarray")
        found = found[rows[found["i"]] < found["j"]]
        offset = np.abs(cells[:, rows[found["i"]]] - cells[:, found["j"]])
        if period is not None:
            offset = np.minimum(offset, period[:, None].astype(np.int32) - offset)
        yield offset, found["v"]
