"""Points fill their periodic box once: none of it twice, and no block of it not at all."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from conker_dask.mapping.audit.evidence import count_of, cubes
from conker_dask.mapping.audit.in_profile import SURE, TOLERATED_GAP


def corner(points: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Where the box starts: at 0 or at minus half a side, along each axis."""
    return np.where(points.min(axis=1) < -sides / 4, -sides / 2, 0)


def uniform(sides: np.ndarray, count: int) -> np.ndarray:
    """A sample that fills the box more evenly than chance would (the R3 sequence)."""
    steps = 1.2207440846057595 ** -np.arange(1.0, 4)
    return np.vstack([np.outer(steps, np.arange(count) + 0.5) % 1 * sides[:, None], np.ones(count)])


def overflows(points: np.ndarray, axis: int, sides: np.ndarray) -> bool:
    """Whether the points go on at full density for more than a side.

    Those that velocities have carried over a face thin out towards their ends.
    """
    along = points[axis]
    layer = (np.ptp(along) - sides[axis]) / 4
    if layer < sides[axis] * TOLERATED_GAP / 8:
        return False
    columns = cubes(points / sides[:, None] * (np.arange(3) != axis)[:, None], 1 / 16)
    return all(
        end.mean() > 0.5 * layer / sides[axis] and count_of(columns[end]) >= SURE / 3
        for end in (along < along.min() + layer, along > along.max() - layer)
    )


def empty_block(points: np.ndarray) -> list[Sequence[float]] | None:
    """The ends of a column or a cube that is empty, as when one file of a snapshot is lost.

    Positions are in units of the sides, from 0 to 1.
    """
    for parts in range(2, 6):
        x, y, z = np.minimum(points * 2 * parts, 2 * parts - 1).astype(int)
        fine = np.bincount((x * 2 * parts + y) * 2 * parts + z, minlength=8 * parts**3)
        fine = fine.reshape((parts, 2) * 3)
        counts = fine.sum(axis=(1, 3, 5))
        if counts.all():
            continue
        filled = fine.transpose(0, 2, 4, 1, 3, 5)[counts > 0]
        # Clustered objects come in groups, whose size is the counts' variance over their mean.
        groups = counts[counts > 0].mean() / max(filled.var() / filled.mean(), 1)
        for whole in (0, 1, 2, ()):  # the axis along which a column runs
            blocks = counts.sum(axis=whole, keepdims=True)
            if not blocks.all() and groups * counts.size / blocks.size > SURE:
                at = np.argwhere(blocks == 0)[0]
                return list(itertools.starmap(_ends, zip(at, blocks.shape, strict=True)))
    return None


def _ends(index: int, parts: int) -> Sequence[float]:
    return index / parts, (index + 1) / parts
