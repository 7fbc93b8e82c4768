"""Where a tile, its halo and the padding lie within the array that is transformed."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from ducc0.fft import good_size

from conker_dask.geometry.grid import Box, Shape

Segment = tuple[range, int]
"""Cells of the source along one axis, and the index in the frame at which they start."""


@dataclass(frozen=True)
class Frame:
    shape: Shape  # of the transform
    tile: Box  # where the wanted cells lie in it
    reach: Shape  # the largest offset that matters, per axis


def frame_of(
    tile: Box, source: Shape, halo: int, periodic: bool
) -> tuple[Frame, list[tuple[Box, Shape]]]:
    """The frame of `tile`, and each box of the source that goes into it with its corner there.

    The tile is in the source's indices, and may reach outside it.
    """
    along = _wrapped if periodic else _padded
    lengths, wanted, reach, segments = zip(
        *(along(side, n, halo) for side, n in zip(tile, source, strict=True)), strict=True
    )
    parts = [tuple(zip(*part, strict=True)) for part in itertools.product(*segments)]
    return Frame(lengths, wanted, reach), [(box, corner) for box, corner in parts]


def _padded(side: range, n: int, halo: int) -> tuple[int, range, int, list[Segment]]:
    window = range(max(side.start - halo, 0), min(side.stop + halo, n))
    if not window:
        return len(side), range(len(side)), 0, []
    start = min(window.start, side.start)
    # No offset between the window and the tile may wrap around to within the kernel's reach.
    farthest = max(side.stop - window.start, window.stop - side.start) - 1
    reach = min(halo, farthest)
    length = good_size(max(farthest + reach + 1, max(window.stop, side.stop) - start))
    wanted = range(side.start - start, side.stop - start)
    return length, wanted, reach, [(window, window.start - start)]


def _wrapped(side: range, n: int, halo: int) -> tuple[int, range, int, list[Segment]]:
    if len(side) + 2 * halo >= n:
        start, count, length, wanted = side.start, n, n, range(len(side))
    else:
        start, count = side.start - halo, len(side) + 2 * halo
        length, wanted = good_size(count), range(halo, halo + len(side))
    first = range(start % n, min(start % n + count, n))
    segments = [(first, 0), (range(count - len(first)), len(first))]
    return length, wanted, halo, [segment for segment in segments if segment[0]]
