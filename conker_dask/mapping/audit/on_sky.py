"""Data and randoms agree on the sky.

Clustering shifts the counts in a pixel, but it does so at each distance anew. What a pixel lacks
or has in excess at every distance is a pattern of the selection.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conker_dask.mapping.audit.evidence import Evidence, View, count_of, cubes, ranks
from conker_dask.mapping.audit.in_profile import shift

SLABS, FAR_APART = 8, 3  # in distance; clustering hardly links slabs this far apart
LEAST_APART = 30.0  # Mpc/h between those slabs, for that to hold
FILLED = 25  # rows in a pixel, so that none is empty by chance
TOLERATED = 0.02  # of the rows outside the other's sky; as much in xi2
SIGMAS, HINT = 4.5, 2.5


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels of one size that hold anything. Arrays are on (data or randoms, pixel, slab)."""

    angle: float
    rows: np.ndarray
    weight: np.ndarray
    parent: np.ndarray  # the pixel of twice the size in which each lies


def disagreement(data: Evidence, randoms: Evidence, unit: str, *, thorough: bool) -> str | None:
    """What differs, in a sentence. All the rows that were drawn are used only upon a hint."""
    hint = thorough or _in_pixels(data.sample, randoms.sample, unit, HINT)
    found = _in_pixels(data.drawn, randoms.drawn, unit, SIGMAS) if hint else None
    return found or _in_angles(data.sample, randoms.sample)


def _in_angles(*samples: np.ndarray) -> str | None:
    """A gradient, which takes fewer rows to see in a profile than in pixels."""
    x, y, _ = samples[1][:3].mean(axis=1)
    middle, depth = np.arctan2(y, x), View.of(samples[1]).along.mean()
    views: dict[str, list[View]] = {"Dec": [], "RA": []}
    for sample in samples:
        seen = View.of(sample)
        x, y, z = seen.across
        ra = np.arctan2(y, x) - middle
        ra -= 2 * np.pi * np.round(ra / (2 * np.pi))
        views["Dec"].append(View(z, np.array([ra * depth, seen.along]), seen.weight))
        views["RA"].append(
            View(ra, np.array([np.arcsin(z.clip(-1, 1)) * depth, seen.along]), seen.weight)
        )
    for name, pair in views.items():
        if found := shift(*pair):
            return (
                "The distributions on the sky disagree: the shares of the data's and the randoms' "
                f"weight below a given {name} differ by up to {found:.0%}."
            )
    return None


def _in_pixels(ours: np.ndarray, theirs: np.ndarray, unit: str, sigmas: float) -> str | None:
    data, randoms = View.of(ours), View.of(theirs)
    slabs = [ranks(view.along, randoms.along, SLABS) for view in (data, randoms)]
    levels = list(_levels(data, randoms, slabs))
    outside = [_share_outside(levels, side) for side in (0, 1)]
    if max(outside) > TOLERATED:
        return (
            f"The footprints disagree: {outside[1]:.0%} of the randoms lie where there is no data, "
            f"and {outside[0]:.0%} of the data where there are no randoms."
        )
    depths = np.quantile(randoms.along[::8], (np.arange(SLABS) + 0.5) / SLABS)
    if np.mean(depths[FAR_APART:] - depths[:-FAR_APART]) < LEAST_APART:
        return None
    excess, noise, allowed = np.transpose([_pattern(level) for level in levels])
    if not (excess > np.maximum(allowed, sigmas * noise)).any():
        return None
    finest, *coarser = np.flatnonzero(excess > HINT * noise)
    sizes = [0.75 * level.angle * depths.mean() for level in levels]  # the pairs' separation
    added = [f"{excess[i]:.1g} at {float(f'{sizes[i]:.1g}'):g}" for i in [finest, *coarser[-1:]]]
    return (
        "The footprints disagree: near and far data share a pattern on the sky that the randoms "
        f"lack, as if {excess[finest] / (1 + excess[finest]):.0%} or more of the randoms lay in "
        f"holes. It raises xi2 by roughly {' and '.join(added)} {unit}."
    )


def _levels(data: View, randoms: View, slabs: list[np.ndarray]) -> Iterator[Pixels]:
    """From fine to coarse. A pixel is where a cube of a grid meets the unit sphere."""
    directions = np.hstack([data.across, randoms.across])
    slab = np.concatenate([slabs[0], SLABS + slabs[1]])
    angle = 2.0**-5
    while angle > 1e-5 and 3 * count_of(cubes(data.across, angle)) < len(data.along):
        angle /= 2
    _, first, pixel = np.unique(cubes(directions, angle), return_index=True, return_inverse=True)
    directions, weight = directions[:, first], np.concatenate([data.weight, randoms.weight])
    while angle <= 1:
        rows, sums = (
            np.bincount(pixel * 2 * SLABS + slab, w, len(first) * 2 * SLABS)
            .reshape(-1, 2, SLABS)
            .swapaxes(0, 1)
            for w in (None, weight)
        )
        keys = cubes(directions, 2 * angle)
        _, first, parent = np.unique(keys, return_index=True, return_inverse=True)
        yield Pixels(angle, rows, sums, parent)
        angle, directions, pixel = 2 * angle, directions[:, first], parent[pixel]


def _share_outside(levels: list[Pixels], side: int) -> float:
    """The share of one side's rows in the finest pixels that the other fills, where it has none."""
    for level in levels:
        ours, theirs = level.rows[side], level.rows[1 - side]
        held = theirs.sum(axis=1)
        # Clumps can fill pixels too, but not at every distance.
        deep = np.count_nonzero(theirs[held > 0], axis=1) >= 0.75 * theirs.any(axis=0).sum()
        if np.median(held[held > 0]) >= FILLED and deep.mean() > 0.5:
            return float(ours[held == 0].sum() / ours.sum())
    return 0.0


def _pattern(level: Pixels) -> tuple[float, float, float]:
    """The Landy-Szalay xi between distant slabs of a pixel, its error, and what is allowed."""
    data, randoms = level.weight
    totals = randoms.sum(axis=0)
    expected = randoms * (data.sum(axis=0) / np.where(totals > 0, totals, 1))
    apart = np.abs(np.subtract.outer(range(SLABS), range(SLABS)))

    def products(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return np.einsum("ps,ps->p", values @ pairs, values)

    kinds = apart >= FAR_APART, apart == FAR_APART - 1
    far, near = (products(data - expected, pairs) for pairs in kinds)
    norms = [products(expected, pairs).sum() for pairs in kinds]
    if not all(norms):
        return 0, 0, 0
    excess, nearby = far.sum() / norms[0], near.sum() / norms[1]
    noise = np.linalg.norm(np.bincount(level.parent, far)) / norms[0]
    # Clustering falls with distance, so what is left of it is less than its last fall.
    return excess, noise, max(nearby - excess, TOLERATED)
