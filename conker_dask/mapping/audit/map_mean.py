"""A map's mean is near 0, or its total near that of the expected map."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from conker_dask.geometry.grid import Box, Shape
from conker_dask.mapping.audit.evidence import Flag

PROBE = 32
TOLERATED = 0.05  # xi2 gains its square
SIGMAS = 7  # of Student's t, from as few as eight blocks


def probes(shape: Shape) -> list[Box]:
    """Up to eight boxes, which stand for the map. They are all of a small one."""
    sides = [
        [range(n)]
        if n <= 2 * PROBE
        else [range(at - PROBE // 2, at + PROBE // 2) for at in (n // 4, 3 * n // 4)]
        for n in shape
    ]
    return list(itertools.product(*sides))


def doubts(
    boxes: Iterable[tuple[np.ndarray, np.ndarray]], label: str, expected: str | None, flag: Flag
) -> list[str]:
    """`boxes` holds delta, and the weight of each cell: the mask times the expected map."""
    blocks = []
    for delta, weight in boxes:
        halves = [(slice(n // 2), slice(n // 2, n)) for n in delta.shape]
        for key in itertools.product(*halves):
            w, d = weight[key], delta[key]
            if w.any():
                blocks.append([w.sum(), (w * d).sum(), (w * d * d).sum(), d[w > 0].min()])
    if len(blocks) < 4:
        return []
    weights, sums, squares, lowest = np.transpose(blocks)
    mean = sums.sum() / weights.sum()
    spread = math.sqrt(max(squares.sum() / weights.sum() - mean**2, 0))
    error = np.linalg.norm(sums - mean * weights) / weights.sum() / math.sqrt(1 - 1 / len(blocks))
    # However clustered it is, a contrast is negative somewhere. With an expected map, no
    # clustering puts half as much in the whole of it, or twice as much.
    certain = not 0.5 < 1 + mean < 2 if expected else lowest.min() >= 0
    if abs(mean) <= min(TOLERATED, spread) or not (certain or abs(mean) > SIGMAS * error):
        return []
    if expected:
        ratio = 1 + mean
        factor = f"{1 / ratio:.3g} times lower" if 0 < ratio < 1 else f"{ratio:.3g} times higher"
        return [
            f"The total of {label} is {factor} than that of the expected map ({expected}), which "
            f"adds {mean**2:.2g} to xi2.\nScale {flag('expected')} to the map's total; it is not "
            "done for you."
        ]
    return [
        f"{label} has a mean of {mean:.3g}, and is taken as a contrast delta, whose mean is 0. "
        f"That adds {mean**2:.3g} to xi2.\nIf it holds 1 + delta, a density or counts, give "
        f"map / mean - 1, or a map of its mean as {flag('expected')}."
    ]
