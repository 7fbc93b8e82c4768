"""Data and randoms agree along one coordinate: the distance, an angle or an axis."""

from __future__ import annotations

import math

import numpy as np

from conker_dask.mapping.audit.evidence import View, count_of, cubes, patches, ranks

TOLERATED_GAP = 0.005  # an empty region adds about its share to xi2
SURE = 30  # this many independent objects are not absent by chance
TOLERATED_SHIFT = 0.03
SIGMAS = 5
LEAST_PATCHES = 7  # of 16 must show a shift; a few large clumps do not
STEEPEST = 5  # the most that the power rises, from a cell of a quarter of a side to the whole


def gap(ours: View, theirs: View, *, radial: bool) -> tuple[float, float, float] | None:
    """The ends of the largest stretch that only `theirs` fills, and their share in it."""
    order = ours.along.argsort()
    ends = np.concatenate([[-np.inf], ours.along[order], [np.inf]])
    others = np.sort(theirs.along)
    first, last = np.searchsorted(others, ends[:-1], "right"), np.searchsorted(others, ends[1:])
    shares = (last - first) / len(others)
    largest = np.argsort(shares)[::-1][:8]
    # Voids along a pencil beam, and the planes of a lattice, leave many gaps alike.
    least = max(TOLERATED_GAP, SURE / min(len(order), len(others)), 3 * shares[largest[-1]])
    for at in largest[shares[largest] > least]:
        low, high = others[first[at]], others[last[at] - 1]
        edges = [edge for edge in ends[at : at + 2] if np.isfinite(edge)]
        if all(_is_sharp(ours, edge, high - low, radial=radial) for edge in edges):
            return float(low), float(high), float(shares[at])
    return None


def _is_sharp(view: View, edge: float, width: float, *, radial: bool) -> bool:
    """Whether objects reach an edge all over its face, where a void has only a few around it."""
    face = view.across * edge if radial else view.across
    # In a wrong unit, the face is minute beside the gap.
    for size in width / 2.0 ** np.arange(40) if width and face.any() else ():
        columns = cubes(face, size)
        if count_of(columns) >= 2 * SURE:
            return count_of(columns[np.abs(view.along - edge) < size]) >= SURE
    return False


def shift(data: View, randoms: View) -> float:
    """The most by which the two cumulative weights differ, or 0 if clustering could do that."""
    bins = 32
    cells = (
        16 * ranks(view.along, randoms.along, bins) + patch
        for view, patch in zip((data, randoms), patches(data.across, randoms.across), strict=True)
    )
    ours, theirs = (
        np.bincount(cell, view.weight, bins * 16).reshape(bins, 16)
        for cell, view in zip(cells, (data, randoms), strict=True)
    )
    profile = (ours - theirs).sum(axis=1)
    shot = np.sum(data.weight**2) + np.sum(randoms.weight**2)
    # The variance is measured where a fault of the profile does not show: in how the patches
    # differ, and, as those of a narrow beam share their structures, from one bin to the next.
    scatter = _scatter(*(table.reshape(4, -1, 16).sum(axis=1) for table in (ours, theirs)))
    roughness = bins / 2 * (np.median(np.abs(np.diff(profile))) / 0.6745) ** 2
    variance = shot + STEEPEST * max(scatter - shot, roughness / 2 - shot, 0)
    below = np.abs(profile.cumsum()).argmax() + 1
    found = abs(float(profile[:below].sum()))
    votes = (ours - _matched(theirs, ours, 0))[:below].sum(axis=0)
    widespread = votes.sum() ** 2 > LEAST_PATCHES * np.sum(votes**2)
    return found * (widespread and found > max(TOLERATED_SHIFT, SIGMAS * math.sqrt(variance) / 2))


def _scatter(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The variance of the whole weight, from what is left when rows and columns are matched."""
    expected = _matched(_matched(theirs, ours, 0), ours, 1)
    return float(np.sum((ours - expected) ** 2)) * 4 / 3 * 16 / 15


def _matched(table: np.ndarray, model: np.ndarray, axis: int) -> np.ndarray:
    """`table`, scaled to have the sums of `model` along an axis."""
    have = table.sum(axis=axis, keepdims=True)
    return table * model.sum(axis=axis, keepdims=True) / np.where(have > 0, have, 1)
